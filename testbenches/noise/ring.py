"""A ring oscillator's jitter and phase noise, from the times of its edges: `python ring.py`."""

import matplotlib.pyplot as plt
import numpy as np
from on_twin import save, simulate
from scipy.signal import welch

(time, volts), plot = simulate("ring")

# Rising edges through half the supply, once the ring has started.
above = volts - 0.6
at = np.flatnonzero((above[:-1] < 0) & (above[1:] >= 0))[10:]
edges = time[at] - above[at] * (time[at + 1] - time[at]) / (above[at + 1] - above[at])
periods = np.diff(edges)
carrier = 1 / periods.mean()
counts = np.unique(np.geomspace(1, periods.size / 20, 12).astype(int))
jitter = np.array([np.std(edges[n:] - edges[:-n]) for n in counts])

# The phase is the running sum of the periods' errors, and L(f) is half of its spectrum.
offsets, density = (x[1:] for x in welch(periods, carrier, nperseg=periods.size // 8))
phase = density * (np.pi * carrier / np.sin(np.pi * offsets / carrier)) ** 2
near = (offsets > 70e6) & (offsets < 140e6)
level = 10 * np.log10(np.mean(phase[near] / 2 * (offsets[near] / 100e6) ** 2))
print(f"frequency: {carrier / 1e9:.3f} GHz, over {periods.size} periods")
print(f"period jitter: {1e12 * jitter[0]:.3f} ps rms")
print(f"phase noise: {level:.1f} dBc/Hz at 100 MHz")

figure, (growth, spectrum) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
growth.loglog(counts, 1e12 * jitter, "o", label="Simulated")
growth.loglog(counts, 1e12 * jitter[0] * counts**0.5, color="grey", label="√N, as for white noise")
growth.set(title="Accumulated jitter", xlabel="Periods, N", ylabel="Jitter (ps rms)")
growth.legend(frameon=False)
spectrum.semilogx(offsets, 10 * np.log10(phase / 2))
spectrum.set(title=f"Phase noise of the {carrier / 1e9:.2f} GHz ring")
spectrum.set(xlabel="Offset (Hz)", ylabel="L(f) (dBc/Hz)")
save(figure, plot)
