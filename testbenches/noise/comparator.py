"""A comparator's input noise, from how often it decides high: `python comparator.py`."""

import matplotlib.pyplot as plt
import numpy as np
from on_twin import save, simulate
from scipy.optimize import curve_fit
from scipy.stats import norm

(time, count, volts, output), plot = simulate("comparator")

# The decision is the output's sign where it is largest in each cycle.
starts = np.flatnonzero(np.diff(count) > 0.5) + 1
cycles = np.split(np.arange(time.size), starts)[1:-1]
inputs = np.array([round(1e3 * volts[cycle[cycle.size // 2]], 6) for cycle in cycles])
is_high = np.array([output[cycle[np.abs(output[cycle]).argmax()]] > 0 for cycle in cycles])
levels, trials = np.unique(inputs, return_counts=True)
share = np.array([is_high[inputs == level].mean() for level in levels])

# With Gaussian noise that share is the normal distribution of the input, and its width the noise.
rough, _ = curve_fit(norm.cdf, levels, share, [0, levels.std()])
expected = norm.cdf(levels, *rough).clip(1 / trials, 1 - 1 / trials)
scatter = np.sqrt(expected * (1 - expected) / trials)
(offset, noise), spread = curve_fit(norm.cdf, levels, share, rough, scatter, absolute_sigma=True)
result = f"{noise:.2f} ± {1.96 * spread[1, 1] ** 0.5:.2f} mV rms"
print(f"input noise: {result} (95%), from {len(cycles)} decisions")

figure, (waves, curve) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
for index in np.flatnonzero(inputs == 0)[:60]:
    cycle = cycles[index]
    since = 1e9 * (time[cycle] - time[cycle[0]])
    waves.plot(since, output[cycle], color="C0" if is_high[index] else "C1", lw=0.7, alpha=0.6)
waves.set(title="With no input, noise decides", xlabel="Time (ns)", ylabel="Output (V)")
waves.set_xlim(since[-1] / 2, since[-1])
fine = np.linspace(levels[0], levels[-1], 200)
curve.plot(fine, norm.cdf(fine, offset, noise), color="grey", label="Gaussian fit")
curve.errorbar(levels, share, 1.96 * scatter, fmt="o", label=f"{trials.max()} decisions each")
curve.set(title=f"Input noise: {result}", xlabel="Input (mV)", ylabel="Share of high decisions")
curve.legend(frameon=False)
save(figure, plot)
