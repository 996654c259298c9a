"""What the data say before any fit: supply, range, starting values and what can be determined."""

from collections.abc import Sequence

import numpy as np

from pinchoff.base.constants import ZERO_CELSIUS
from pinchoff.base.numbers import significant
from pinchoff.data.records import GateCapacitance
from pinchoff.fitting import ranges
from pinchoff.fitting.biases import instances
from pinchoff.fitting.drain_current import Samples
from pinchoff.fitting.points import Points
from pinchoff.fitting.search import FitParameter, Values
from pinchoff.models.card import OXIDE_FIELD, USUAL_SUPPLIES
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import Array
from pinchoff.reference.numerics import EPS_OXIDE
from pinchoff.reference.scaling import shapes, term_shape, with_defaults

# The model's defaults suit a 1.2 V process. These follow the supply to the given power.
_SUPPLY_POWERS = {"theta1": -1, "theta2": -2, "lambda": -1, "vdits": 1, "rsd": 1}
RANGE_PARAMETERS = {"l": ("lmin", "lmax"), "w": ("wmin", "wmax"), "temp": ("tmin", "tmax")}
COLD = 200.0  # K; below it the swing saturates, and silicon's gm can turn negative
# As phonons freeze out, dopants and the surface take a larger share of the scattering.
_COLD_START = {"tsat": 50.0, "coulomb_t": -1.5, "theta2_t": -1.3}
_THINNEST_OXIDE = 8e-10  # m
_NEED_TWO_LENGTHS = ("xj", "lshort", "lpocket", "dibltail", "dibltailbody")
_NEED_BODY_BIAS = ("kretro", "kbody", "rolloff", "diblbody", "dibltailbody")
_LEAST_BODY_BIAS = 0.05  # V


def valid_range(devices: Sequence[Points]) -> dict[str, tuple[float, float]]:
    """Return the span of the measurements, as a card's header holds it."""
    spans = {
        "w": [d.transistor.w / d.transistor.nf for d in devices],
        "l": [d.transistor.l for d in devices],
        "temp": [d.transistor.temp for d in devices],
        "vgs": [0.0, *(np.abs(d.vg - d.vs).max() for d in devices)],
        "vds": [0.0, *(np.abs(d.vd - d.vs).max() for d in devices)],
        "vsb": [0.0, *(np.abs(d.vs).max() for d in devices)],
    }
    return {k: (significant(min(v), 9), significant(max(v), 9)) for k, v in spans.items()}


def find_supply(devices: Sequence[Points]) -> float:
    """Return the usual supply that the sweeps reach, or overshoot by up to 15%."""
    reaches = [np.max([d.vg - np.minimum(d.vs, d.vd), np.abs(d.vd - d.vs)]) for d in devices]
    reach = float(np.quantile(reaches, 0.9, method="higher"))
    usual = [volts for volts in USUAL_SUPPLIES if 0.99 * volts <= reach <= 1.15 * volts]
    return usual[-1] if usual else max(round(reach, 2), 0.1)


def supply_ratio(devices: Sequence[Points]) -> float:
    """Return by how much the supply exceeds the one that the model's defaults suit."""
    return max(find_supply(devices) / 1.2, 1.0)


def starting_values(
    devices: Sequence[Points], gates: Sequence[GateCapacitance], given: Values
) -> dict[str, float]:
    """Return every parameter: as `given`, else as the data suggest, else at its default."""
    table, supply, valid = parameter_table(), find_supply(devices), valid_range(devices)
    values = {
        name: p.default
        for name, p in table.items()
        if not p.is_instance and ("_" not in name or name in ranges.FITTED)
    }
    ratio = supply_ratio(devices)
    values |= {name: values[name] * ratio**power for name, power in _SUPPLY_POWERS.items()}
    for name, ends in RANGE_PARAMETERS.items():
        values |= zip(ends, valid[name], strict=True)
    values["tox"] = _oxide(gates, supply)
    # The defaults of the short-channel effects are for their own lmin, not for a long device.
    shortness = min(1.0, ratio * 1.3 * table["lmin"].default / values["lmin"])
    values |= {name: values[name] * shortness for name in ("dibl", "dibltail", "lambda", "clm")}
    values["lshort"] *= max(1.0, ratio, min(values["lmin"] / table["lmin"].default, 3 * ratio))
    if valid["l"][1] > valid["l"][0]:
        values["xj"] = float(np.clip(values["lmin"] / 4, 2e-8, 3e-7))
    if distances := [d for one in devices for d in (one.transistor.sa, one.transistor.sb) if d]:
        values |= {"samin": min(distances), "saref": float(np.median(distances))}
    if valid["temp"][0] + ZERO_CELSIUS < COLD:
        values |= _COLD_START
    wider = {"lmax": max, "wmax": max, "tmin": min, "tmax": max}
    given = {**given, **{k: wider[k](given[k], values[k]) for k in wider if k in given}}
    values |= given
    values |= _threshold_and_gain(devices, values)
    # The current tells only mu0/tox, so an oxide that is a guess gives way to silicon's mobility.
    excess = values["mu0"] / (ranges.BULK_MOBILITY[int(values["type"])] / 2)
    if excess > 1 and not gates and not {"tox", "mu0"} & given.keys():
        thinner = max(1 / excess, _THINNEST_OXIDE / values["tox"])
        values |= {name: values[name] * thinner for name in ("tox", "mu0")}
    return values | dict(given)


def distinguishable(
    knobs: Sequence[FitParameter], devices: Sequence[Points], values: Values
) -> list[FitParameter]:
    """Drop the terms whose shape, over these devices, earlier terms of the quantity can mimic.

    Also drop the quantities that only other lengths, biases, temperatures or layouts would show.
    """
    size = {name: column[:, 0] for name, column in instances(devices).items()}
    kelvin, card = size["temp"] + ZERO_CELSIUS, with_defaults({**values, **size})
    by = shapes(card, size["w"] / size["nf"], size["l"], kelvin)
    bases: dict[str, list[Array]] = {}
    dependent = set() if np.ptp(size["l"]) else set(_NEED_TWO_LENGTHS)
    dependent |= (
        set() if valid_range(devices)["vsb"][1] > _LEAST_BODY_BIAS else set(_NEED_BODY_BIAS)
    )
    dependent |= {"tsat"} if kelvin.min() >= COLD else set()
    dependent |= {"saref"} if size["sa"].all() or not size["sa"].any() else set()
    for name in (knob.name for knob in knobs if "_" in knob.name):
        basis = bases.setdefault(name.partition("_")[0], [np.ones(len(devices))])
        shape = term_shape(name, by) * basis[0]
        mimic = np.array(basis).T @ np.linalg.lstsq(np.array(basis).T, shape)[0]
        if np.ptp(shape - mimic) < 0.04:
            dependent.add(name)
        else:
            basis.append(shape)
    return [knob for knob in knobs if not {knob.name, knob.name.split("_")[0]} & dependent]


def _oxide(gates: Sequence[GateCapacitance], supply: float) -> float:
    if gates and (longest := max(gates, key=lambda gate: gate.l)).l >= 1e-6:
        peak = max(gate.capacitance.max() / gate.w for gate in gates if gate.l == longest.l)
        if peak > 0:
            return float(np.clip(0.97 * EPS_OXIDE * longest.l / peak, 5e-10, 5e-7))
    return max(supply, 0.8) / OXIDE_FIELD


def _threshold_and_gain(devices: Sequence[Points], values: Values) -> dict[str, float]:
    """Scan the threshold for the curve of the right shape, whatever its height."""
    samples = Samples(devices, density=0.3)
    currents = slice(samples.widths[:2].sum())
    top = max(float((d.vg - d.vs).max()) for d in devices)
    thresholds = np.linspace(-0.6, min(max(top, 0.5), 3.0), 21)
    scan = samples.biases.flows({**values, "vt0": thresholds.reshape(-1, 1, 1)})["id"]
    errors = np.ma.masked_equal(samples.errors(scan)[..., currents], 0.0)
    levels = np.ma.median(errors, axis=-1, keepdims=True)
    best = np.ma.median(np.abs(errors - levels).mean(axis=-1), axis=-1).argmin()
    vt0, level = float(thresholds[best]), float(np.ma.median(levels[best]))
    return {"vt0": round(vt0, 3), "mu0": float(np.clip(values["mu0"] * np.exp(-level), 1e-4, 1.0))}
