"""Eq. 9.1 to 9.4: the admittances and noise of pinchoff_rf, for an n-channel device.

The plugin adds nodes and lets the simulator solve them. Here each lag is a closed form in
frequency, and the two resistors are eliminated from the matrix.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pinchoff.reference.gate_charge import channel_capacitance, chord, inversion_charges
from pinchoff.reference.numerics import BOLTZMANN, Quantities, Value
from pinchoff.reference.terminals import STEP, noise, terminals

Matrix = NDArray[np.complex128]


class SmallSignal(NamedTuple):
    """Both matrices are over the gate, drain, source and bulk, in that order."""

    admittance: Matrix
    correlation: Matrix  # of the thermal noise of channel and resistors, in the shorted terminals


def small_signal(x: Quantities, vg: float, vd: float, vs: float, hertz: float) -> SmallSignal:
    """Evaluate one transistor, at the voltages that it has behind its resistors."""
    inner = _intrinsic(x, np.array([vg, vd, vs]), 2j * np.pi * hertz)
    finger = x["rshg"] * x["w"] / x["nf"] / x["l"] / (3 * x["ngcon"] ** 2)
    gate = finger / x["nf"] + x["rgint"] / (x["w"] * x["l"]) + x["rgcon"]
    ohms = np.diag([gate, 0.0, 0.0, x["rsub"] / x["w"]])
    through = np.linalg.inv(np.eye(4) + inner.admittance @ ohms)
    admittance = through @ inner.admittance
    of_resistors = admittance @ (4 * BOLTZMANN * x["kelvin"] * ohms) @ admittance.conj().T
    return SmallSignal(admittance, through @ inner.correlation @ through.conj().T + of_resistors)


def _intrinsic(x: Quantities, bias: Value, s: complex) -> SmallSignal:
    def flows(volts: Value) -> list[Value]:
        point = terminals(x, *volts)
        f, held = point.flows, inversion_charges(x, point.state)
        currents = [f["ig"], f["id"], -f["ig"] - f["id"] - f["ib"], f["ib"]]
        return [*currents, f["qg"], f["qd"], f["qs"], f["qb"], *held, point.state.current]

    slopes = np.imag([flows(bias + 1j * STEP * moved) for moved in np.eye(3)]).T / STEP
    slopes = np.column_stack([slopes, -slopes.sum(axis=1)])
    point = terminals(x, *bias)
    state = point.state

    # Eq. 9.2, 9.3. A late charge leaves its own terminal, and faces the gate and the bulk.
    u, drift = state.delta_qi / (2 * state.qi_eff), state.qi_mid / state.qi_eff
    transit = channel_capacitance(x) * state.n / (state.beta_eff * state.qi_eff)
    lags = x["knqs"] * transit * (1 + np.array([u, -u]) / 4 - 3 * u**2 / 20) / 12
    imaged = 1 / chord(x, state)
    late = np.array([[imaged, imaged], [-1, 0], [0, -1], [1 - imaged, 1 - imaged]])
    late = s * late / (1 + s * lags)
    admittance = slopes[:4] + s * slopes[4:8] - late * (s * lags) @ slopes[8:10]

    # Eq. 9.4.
    current, both = drift + u**2 / 3, u * (1 - u**2 / 3) / 6
    charge = (drift / 3 - u**2 / 45 - u**2 * drift / 9 + u**4 / 27) / 4
    moved = late * transit * (x["knqs"] > 0)
    together = np.array([0, 1, -1, 0]) + moved.sum(axis=1) * both / (2 * current)
    apart = moved @ moved.conj().T * (charge / current - (both / current) ** 2) / 2
    thermal = noise(x, point, slopes[10, 0])["sid_thermal"]
    return SmallSignal(admittance, thermal * (np.outer(together, together.conj()) + apart))
