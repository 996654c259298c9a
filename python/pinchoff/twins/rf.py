"""The resistors and the channel's lag of pinchoff_rf, fitted to a kit's two-port admittances."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.stats import qmc

from pinchoff.engines.bench import Bench, Copy
from pinchoff.fitting.search import Values
from pinchoff.models.card import Card
from pinchoff.models.card_file import MODULE
from pinchoff.models.model import Model
from pinchoff.models.points import Array
from pinchoff.twins.sampling import ROOM, as_taken

_DEVICES = 24
_HERTZ = 1e8 * 10 ** (np.arange(13) / 4)
_CONTACTS = 2  # ngcon: both ends of a finger, as a twin's subcircuit has it
_FACTORS = {"rshg": 10.0, "rgint": 1e-11, "rgcon": 20.0, "rsub": 2e-3, "knqs": 1.0}
_WEIGHTS = {"rgcon_f": 0.0, "rsub_f": -1.0, "rsub_x": 0.0, "rsub_y": 0.0}
_PULL = 0.15
NAMES = (*_FACTORS, *_WEIGHTS)

TwoPorts = NDArray[np.complex128]  # by output, input, device and frequency


def fit_rf(
    kit: Model, settings: Mapping[str, float], values: Values, timeout: float
) -> dict[str, float]:
    """Return the values of `NAMES` that give the kit's power gain and losses."""
    stages = _stages(kit, values, seed=1)
    ports = _two_ports(kit, settings, stages, timeout)
    wanted, counts = _losses(ports), _is_useful(ports)

    def at(x: Array) -> dict[str, float]:
        factors = np.array(list(_FACTORS.values())) * np.exp(x[: len(_FACTORS)])
        weights = np.array(list(_WEIGHTS.values())) + 0.3 * x[len(_FACTORS) :]
        return dict(zip(NAMES, np.append(factors, weights).tolist(), strict=True))

    def residuals(x: Array) -> Array:
        found = _losses(_own_two_ports(kit, {**values, **at(x)}, stages, timeout))
        return np.append((found - wanted)[:, counts], _PULL * x)

    start = np.full(len(NAMES), 0.3)
    best = least_squares(
        residuals, start, bounds=(-6, 4), loss="soft_l1", f_scale=0.2, diff_step=1e-3, max_nfev=12
    )
    return at(best.x)


def rf_errors(
    kit: Model, settings: Mapping[str, float], values: Values, timeout: float
) -> dict[str, Array]:
    """Return |ln(twin/kit)| of fT and fmax, extrapolated from the gains of other transistors."""
    stages = _stages(kit, values, seed=2)
    theirs = _two_ports(kit, settings, stages, timeout)
    ours = _own_two_ports(kit, values, stages, timeout)
    ratios = {
        "ft": _current_gain(ours) / _current_gain(theirs),
        "fmax": np.sqrt(_power_gain(ours) / _power_gain(theirs)),
    }
    return {name: np.abs(np.log(ratio[_is_useful(theirs)])) for name, ratio in ratios.items()}


def _stages(kit: Model, values: Values, seed: int) -> list[Copy]:
    """Return common-source transistors in saturation."""
    stages = []
    for width, length, count, gate, drain in qmc.Halton(5, seed=seed).random(_DEVICES):
        fingers = round(20**count) if kit.placement.fingers else 1
        finger = kit.nearest_valid("w", round(1e-6 * 10**width, 8))
        l = kit.nearest_valid("l", round(values["lmin"] * 4 ** max(2 * length - 1, 0), 9))
        shares = np.array([[0.6 + 0.4 * drain], [0.5 + 0.5 * gate], [0], [0]])
        device = {"w": finger * fingers, "l": l, "nf": fingers, "temp": ROOM}
        stages.append(Copy(device, np.arange(1), kit.polarity * kit.supply * shares))
    return stages


def _own_two_ports(kit: Model, values: Values, stages: Sequence[Copy], timeout: float) -> TwoPorts:
    plain = Model.of_card(Card("twin", {**values, "type": kit.polarity}))
    model = plain.with_sources(text=plain.sources.text.replace(MODULE, f"{MODULE}_rf", 1))
    placement = replace(model.placement, diffusion=kit.placement.diffusion)
    return _two_ports(replace(model, placement=placement), {"ngcon": _CONTACTS}, stages, timeout)


def _two_ports(
    model: Model, settings: Mapping[str, float], stages: Sequence[Copy], timeout: float
) -> TwoPorts:
    bench = Bench(
        [replace(one, device={**as_taken(model, one.device), **settings}) for one in stages]
    )
    sweep, columns = f"ac dec 4 {_HERTZ[0]} {1.001 * _HERTZ[-1]}", []
    with model.loaded(bench.lines(model, by_frequency=False), timeout) as circuit:
        for port in "gd":
            commands = [f"alter vall_{port} acmag = 1", sweep, f"alter vall_{port} acmag = 0"]
            found = bench.currents(circuit, commands, "gd")
            columns.append(np.array([found["g"], found["d"]]))
    return np.stack(columns, axis=1)


def _current_gain(y: TwoPorts) -> Any:
    return np.abs(y[1, 0] / y[0, 0])


def _power_gain(y: TwoPorts) -> Any:
    """Mason's unilateral gain."""
    lost = y[0, 0].real * y[1, 1].real - y[0, 1].real * y[1, 0].real
    return np.abs(y[1, 0] - y[0, 1]) ** 2 / (4 * np.abs(lost))


def _is_useful(y: TwoPorts) -> Any:
    """Say which frequencies are in the range where a transistor is used for radio."""
    return (_current_gain(y) > 0.7) & (_current_gain(y) < 30)


def _losses(y: TwoPorts) -> Array:
    """Return the logarithms that are fitted; the power gain matters most."""
    parts = np.log(np.abs([y[0, 0].real, y[1, 1].real]) + 1e-30)
    return np.array([np.log(_power_gain(y)), *(0.5 * parts), np.angle(y[1, 0])])
