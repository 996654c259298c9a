"""Fitting what a transistor's curves hold beside the channel's current: leakages and noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pinchoff import reference
from pinchoff.fitting import priors
from pinchoff.fitting.biases import Biases, scaled, spread_over
from pinchoff.fitting.points import LEAST_VDS, Device, Index, Mask, column
from pinchoff.fitting.priors import NOISES, distinguishable, supply_ratio
from pinchoff.fitting.search import UNDETERMINED, Constraints, Outcome, Values, faded, fit_group
from pinchoff.models.points import Array
from pinchoff.reference.ekv_core import channel
from pinchoff.reference.numerics import Quantities, Value
from pinchoff.reference.parasitics.leakage import ionising_voltage

# By its level: the current that shows it, its steepness, and how that follows the supply.
_MECHANISMS = {"jgate": ("ig", "bgate", -1), "jov": ("ig", "bov", -1), "gidl": ("id", "vgidl", 1)}
_LEAK_SAMPLES = {"ig": 50, "id": 30}  # of the currents that stand clear of the noise
_FAINT_SAMPLES = 10  # of the others, which only limit the model
_FEWEST_POINTS = 5
_OFF_DRAIN = 0.5  # V, or half of the highest drain bias if that is less
_LEAK_CORNER = 0.2  # the error beyond which a point's pull fades
_LEAST_SAVING = 0.03  # of the cost, for a mechanism to stay on
_OFF_NOMINAL_WEIGHT = 0.6
_ION_SAMPLES = 30
_NOISE_SAMPLES = 40
_UNIT_ERROR = 0.01
_NOISE_CORNER = 0.5  # the error beyond which a point's pull fades


class Leak:
    """A device's gate current (`ig`) from zero gate bias up, or its drain's (`id`) from 0 down.

    Beyond zero, a test structure's protection diode adds to the gate's current.
    """

    def __init__(self, device: Device, output: str) -> None:
        vgs, vds = device.vg - device.vs, np.abs(device.vd - device.vs)
        self.measured: Array = getattr(device, output)
        off = (vgs < 1e-6) & (vds >= max(min(_OFF_DRAIN, vds.max() / 2), 0.2))
        region = (off if output == "id" else vgs > -1e-6) & np.isfinite(self.measured)
        if (along_gate := region & device.is_swept("vg")).any():
            region = along_gate
        self.least = max(device.faintest, 10 * self._scatter(region))
        clear = region & (np.abs(self.measured) >= self.least)
        self.clear: Index = np.flatnonzero(clear & (clear.sum() >= _FEWEST_POINTS))
        self.faint: Index = np.flatnonzero(region & ~clear)

    def errors(self, simulated: Array) -> Array:
        """Return ln(simulated/measured) at the clear points, kept finite where the sign turns."""
        return np.asarray(
            _leak_error(simulated[self.clear], self.measured[self.clear], self.least / 10)
        )

    def _scatter(self, region: Mask) -> float:
        """Return the noise, from the smaller third differences, where the signal adds least."""
        jitter = np.abs(np.diff(self.measured[region], 3))
        return float(np.quantile(jitter, 0.25) / 1.4) if jitter.size else 0.0


def _leak_error(simulated: Value, measured: Array, knee: Array | float) -> Value:
    return np.arcsinh(simulated / knee) - np.arcsinh(measured / knee)


def fit_leakage(
    devices: Sequence[Device], supply: float, start: Values, constraints: Constraints
) -> Outcome:
    """Fit each mechanism of `priors.LEAKAGE` that the data show; the others stay off."""
    table = _LeakTable(devices)
    values, shown = dict(start), []
    for level, (output, slope, power) in _MECHANISMS.items():
        if start[level]:
            shown.append(level)
        elif level not in constraints.fixed:
            is_ruled = slope in constraints.fixed or slope in constraints.bounds
            seeds = {slope: start[slope] * (1 if is_ruled else supply_ratio(supply) ** power)}
            if seed := table.level(level, output, {**start, **seeds}):
                values |= seeds | {level: seed}
                shown.append(level)
    shown = shown if table.has_data else []
    while shown:
        searched = {name: r for level in shown for name, r in priors.LEAKAGE[level].items()}
        params = distinguishable(constraints.params(searched, values), devices, values)
        outcome = fit_group(table.residuals, values, params, keep=shown)
        worthwhile = (1 + _LEAST_SAVING) * table.cost(outcome.values) + len(params)
        optional = [level for level in shown if not start[level]]
        without = {level: table.cost(outcome.values | {level: 0.0}) for level in optional}
        if not (idle := [k for k, cost in without.items() if cost < worthwhile]):
            return outcome
        shown.remove(weakest := min(idle, key=without.__getitem__))
        values |= {name: start[name] for name in priors.LEAKAGE[weakest]}
    return Outcome(values)


class _LeakTable:
    """Samples of both leakages of every device."""

    def __init__(self, devices: Sequence[Device]) -> None:
        picks, knees, outputs, clear = [], [], [], []
        for output, count in _LEAK_SAMPLES.items():
            leaks = [Leak(device, output) for device in devices]
            picks += [spread_over([leak.clear for leak in leaks], count)]
            picks += [spread_over([leak.faint for leak in leaks], _FAINT_SAMPLES)]
            shares = [0.1] * count + [1] * _FAINT_SAMPLES
            knees += [np.outer([leak.least for leak in leaks], shares)]
            outputs += [output] * (count + _FAINT_SAMPLES)
            clear += [True] * count + [False] * _FAINT_SAMPLES
        at, self._knee, self._output = np.hstack(picks), np.hstack(knees), np.array(outputs)
        self._biases, self._clear = Biases.of(devices, list(at)), (at >= 0) & clear
        rows = zip(devices, at, strict=True)
        measured = [np.where(self._output == "ig", d.ig[row], d.id[row]) for d, row in rows]
        self._measured = np.where(at >= 0, measured, 0.0)
        self.has_data = bool(self._clear.any())
        nominal = np.abs(self._biases.instance["temp"] - 27) < 10
        weight = (at >= 0) * np.where(nominal, 1.0, _OFF_NOMINAL_WEIGHT)
        self._weight = weight * np.sqrt(400 / max(self._clear.sum(), 1))

    def residuals(self, values: Quantities) -> Value:
        error = _leak_error(self._simulated(values), self._measured, self._knee)
        return self._weight * faded(error / _LEAK_CORNER)

    def cost(self, values: Values) -> float:
        return float(np.sum(self.residuals(values) ** 2))

    def level(self, name: str, output: str, values: Values) -> float:
        """Return the `name` that explains the data where it acts most; 0 if they need none."""
        off = {**values, **dict.fromkeys(_MECHANISMS, 0.0)}
        rest = self._simulated(off)
        unit = self._simulated({**off, name: 1.0}) - rest
        excess = self._measured - rest
        needed = self._clear & (self._output == output) & (np.abs(excess) > np.abs(rest))
        needed &= excess * unit > 0
        if needed.sum() < _FEWEST_POINTS:
            return 0.0
        strongest = needed & (np.abs(unit) >= np.quantile(np.abs(unit[needed]), 0.8))
        return float(np.median(excess[strongest] / unit[strongest]))

    def _simulated(self, values: Quantities) -> Value:
        flows = self._biases.flows(values)
        return np.where(self._output == "ig", flows["ig"], flows["id"])


def ionising_points(device: Device) -> Index:
    """Return the points whose bulk current stands well clear of noise and of gate leakage.

    Neither of those needs a high drain bias, so the lower half of the sweeps gives their level.
    """
    vds = device.vd - device.vs
    quiet = np.abs(device.ib[np.isfinite(device.ib) & (np.abs(vds) <= vds.max() / 2)])
    level = max(10 * np.quantile(quiet, 0.98) if quiet.size else 0.0, device.floor / 10)
    on = device.scored["on"]
    found = on[(-device.ib[on] > level) & (vds[on] > 0)]
    return found if found.size >= _FEWEST_POINTS else found[:0]


def fit_substrate(devices: Sequence[Device], start: Values, constraints: Constraints) -> Outcome:
    """Fit the ratio of bulk to drain current, which a wrong drain current then cannot disturb."""
    found = {device: at for device in devices if (at := ionising_points(device)).size}
    if not found:
        return Outcome(dict(start))
    picks = [at[np.linspace(0, at.size - 1, _ION_SAMPLES).astype(int)] for at in found.values()]
    biases = Biases.of(list(found), picks)
    measured = np.log(
        [-d.ib[at] / (d.id[at] + d.ib[at]) for d, at in zip(found, picks, strict=True)]
    )
    state = channel(scaled(start, biases.instance), biases.vg, biases.vd, biases.vs)

    def residuals(values: Quantities) -> Value:
        x = scaled(values, biases.instance)
        # Past the model's cut-off its logarithm has no slope to follow; the law's still has.
        volts = ionising_voltage(x, state) + 1e-3
        ratio = np.log(x["impact"] * volts) - x["vimpact"] / volts
        return np.arcsinh((ratio - measured) / 0.5) * np.sqrt(200 / measured.size)

    seeded = constraints.seeded(start, {"impact": 1.0})
    if not seeded["impact"]:
        return Outcome(dict(start))
    params = constraints.params(priors.SUBSTRATE, seeded)
    return fit_group(residuals, seeded, distinguishable(params, list(found), start))


def noisy_points(device: Device, name: str) -> Index:
    """Return the points that have one of `NOISES`, at any inversion level, and are not leakage."""
    leaking = np.abs(device.id) < 10 * np.fmax(np.abs(device.ig), np.abs(device.ib))
    driven = np.abs(device.vd - device.vs) >= LEAST_VDS
    # With no current there is no flicker noise, and what is measured is the instrument's.
    wanted = np.where(driven, ~leaking, name == "sid_thermal")
    return np.flatnonzero(wanted & (column(device.transistor, name) > 0))


def fit_noise(
    name: str, devices: Sequence[Device], start: Values, constraints: Constraints
) -> Outcome:
    """Fit one of `NOISES`, if the data have it."""
    found = {device: at for device in devices if (at := noisy_points(device, name)).size}
    if not found:
        return Outcome(dict(start))
    picks = spread_over(list(found.values()), _NOISE_SAMPLES)
    biases, present = Biases.of(list(found), list(picks)), picks >= 0
    densities = [column(d.transistor, name)[at] for d, at in zip(found, picks, strict=True)]
    measured = np.where(present, densities, 1.0)
    weight = present / (_UNIT_ERROR * np.sqrt(present.sum()))
    where = {key: biases.instance[key] for key in ("w", "l", "temp")}
    where |= {"vg": biases.vg, "vd": biases.vd, "vs": biases.vs, "vb": np.zeros(1)}

    def residuals(values: Quantities) -> Value:
        card = {**values, **biases.instance, "type": 1}
        density = reference.evaluate(card, **where, outputs=[name])[name]
        return weight * _NOISE_CORNER * faded(np.log(density / measured + 1e-30) / _NOISE_CORNER)

    params = distinguishable(constraints.params(NOISES[name], start), list(found), start)
    outcome = fit_group(residuals, start, params, keep=[next(iter(NOISES[name]))])
    return _with_exponent(outcome, found, constraints) if name == "sid_flicker" else outcome


def _with_exponent(
    outcome: Outcome, found: dict[Device, Index], constraints: Constraints
) -> Outcome:
    """Add `ef`, the median of the exponents of frequency, if the data state any."""
    stated = np.hstack([column(d.transistor, "flicker_exponent")[at] for d, at in found.items()])
    if not (params := constraints.params(priors.FLICKER_EXPONENT, outcome.values)):
        return outcome
    if not np.any(stated > 0):
        return replace(outcome, held={**outcome.held, "ef": UNDETERMINED})
    exponent = float(np.clip(np.median(stated[stated > 0]), params[0].low, params[0].high))
    return replace(outcome, values=outcome.values | {"ef": exponent}, free=[*outcome.free, *params])
