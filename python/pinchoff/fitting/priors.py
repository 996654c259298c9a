"""What a fit assumes before it sees the currents: each parameter's start, spread and range.

The starts come from the oxide, the supply and the shortest length, by the laws that `pinchoff card`
uses. A spread is one standard deviation. Where the data cannot decide a value, its start stands.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pinchoff import theory
from pinchoff.base.numbers import ZERO_CELSIUS, significant
from pinchoff.data.records import GateCapacitance
from pinchoff.fitting.biases import instances, quantity_of, scaled, shapes_at
from pinchoff.fitting.drain_current import DeviceSamples
from pinchoff.fitting.points import Device
from pinchoff.fitting.search import FitParameter, Values
from pinchoff.models.card import OXIDE_FIELD
from pinchoff.models.parameters import Range, parameter_table, search_ranges
from pinchoff.process_card.technology import CARRIERS
from pinchoff.reference.numerics import CHARGE, EPS_OXIDE, EPS_SILICON

BULK_MOBILITY = {1: 0.14, -1: 0.048}  # m²/Vs, of electrons and holes in pure silicon at 27 C
RANGE_PARAMETERS = {"l": ("lmin", "lmax"), "w": ("wmin", "wmax"), "temp": ("tmin", "tmax")}
COLD = 200.0  # K; below it the swing saturates, and silicon's gm can turn negative
_GATE_OVER_OXIDE = 50  # about the shortest gate that an oxide controls, in its thicknesses
_THINNEST_OXIDE = 8e-10  # m
_OVERSHOOT = 1.15  # the most by which a lab sweeps past the supply
# Of the universal mobility's fall, the shares that are linear and quadratic in the field.
_FIELD_SHARES = {1: (0.4, 0.4), -1: (0.9, 0.05)}
# As phonons freeze out, dopants and the surface take a larger share of the scattering.
_COLD_START = {"tsat": 50.0, "coulomb_t": -1.5, "theta2_t": -1.3}
_NEED_TWO_LENGTHS = ("lshort", "lpocket", "dibltail", "dibltailbody")
_NEED_BODY_BIAS = ("kretro", "rolloff", "diblbody", "dibltailbody")
_LEAST_BODY_BIAS = 0.05  # V
_WEIGHT_STEPS = {"nweak": 0.12, "nstrong": 0.3, "kvdsat": 0.4, "gamma": 0.7, "vsat": 0.8, "mu0": 1}


def _weights(shapes: Mapping[str, str], share: float = 1.0) -> dict[str, Range]:
    """Return the ranges of each quantity's weights, from their suffixes.

    Those after a semicolon are ones that a process needs less of.
    """
    ranges: dict[str, Range] = {}
    for quantity, groups in shapes.items():
        is_term = parameter_table()[quantity].scaling == "term"
        usual = share * (0.15 if is_term else _WEIGHT_STEPS.get(quantity, 1.5))
        for step, suffixes in zip((usual, 0.4 * usual), groups.split(";"), strict=False):
            # The logarithms x and p span several units.
            steps = {k: step / {"x": 2, "p": 3}.get(k, 1) for k in suffixes.split()}
            ranges |= {f"{quantity}_{k}": Range(step=one) for k, one in steps.items()}
    return ranges


def _declared(names: str) -> dict[str, Range]:
    """Return the ranges that the Verilog-A gives."""
    return {name: parameter_table()[name].search or Range() for name in names.split()}


# These ends also hold each quantity as it is scaled, at every size of the card's range.
CHANNEL = {
    **_declared("vt0 gamma kretro tsat dibl diblbody dibltail dibltailbody vweak vdits vpocket"),
    **_declared("nsat lambda clm kclm vscreen rsd saref"),
    "phi": Range(0.5, 1.2, step=0.04),
    "xj": Range(5e-9, 2e-6, factor=2.0),
    "nweak": Range(1.0, 2.5, step=0.08),
    "nstrong": Range(0.7, 2.5, factor=1.25),
    "nmoderate": Range(3.0, 14.0, factor=1.5),
    "rolloff": Range(0.0, 0.5, step=0.02),
    "dweak": Range(0.0, 0.5, step=0.01),
    "dits": Range(0.0, 0.5, step=0.03),
    "kpocket": Range(0.0, 100.0, step=4.0),
    "mu0": Range(1e-5, BULK_MOBILITY[1], factor=1.2),
    "theta1": Range(0.0, 10.0, factor=2.0),
    "theta2": Range(0.0, 10.0, factor=2.5),
    "eta": Range(0.2, 2.0, factor=1.3),
    "coulomb": Range(0.0, 3.0, factor=2.0),
    "vsat": Range(2e4, 3e5, factor=1.15),
    "kvdsat": Range(0.5, 1.5, factor=1.1),
    "knee": Range(0.0, 10.0, step=1.0),
    "lshort": Range(5e-9, 2e-6, factor=1.3),
    "lpocket": Range(1e-7, 2e-4, factor=4.0),
    "wedge": Range(1e-7, 2e-5, factor=2.5),
}
# Those whose ends move outward away from 27 C.
DRIFTING = ("mu0", "theta1", "theta2", "coulomb", "vsat", "nsat", "nmoderate", "kpocket")
WEIGHTS = _weights(
    {
        "vt0": "l p w lw ll t tt a wa; s n ww lt wt la f",
        "gamma": "l t; s p w lw ln a",
        "kretro": "l w",
        "nweak": "l s t; lt",
        "nstrong": "l; x t",
        "nmoderate": "; x t",
        "dibl": "w; s n t a",
        "rolloff": "w",
        "dibltail": "x; t",
        "dibltailbody": "; l",
        "dits": "; l w t",
        "kpocket": "x; t",
        "vdits": "l",
        "vpocket": "l t",
        "mu0": "l w n lw ln ww t wt tt a la wa; s x lt f",
        "theta1": "n t; l w",
        "theta2": "; l n t",
        "eta": "; l w t",
        "coulomb": "t; l",
        "rsd": "n; w t",
        "vsat": "l ln t a; w n",
        "nsat": "x; t",
        "kvdsat": "x l; w t",
        "knee": "x",
        "lambda": "x; l t",
        "clm": "x l; w t",
        "kclm": "x",
    },
    share=0.3,
)
# In the cold the usual laws of temperature bend, each in its own way.
_COLD_WEIGHTS = _weights(
    dict.fromkeys(("nweak", "nstrong", "mu0", "vt0"), "t tt lt")
    | dict.fromkeys(("nmoderate", "coulomb", "vscreen", "dibl", "dibltail", "nsat"), "t")
)
# The named effects, which stay free whatever they save.
NAMED = ("vt0", "mu0", "gamma", "vsat", "theta1", "dibl", "clm", "xj", "tsat")
# The skeleton of any card: a first fit of these alone cannot bend to follow a faulty device.
SKELETON = (
    *NAMED,
    *("vt0_l", "vt0_p", "vt0_w", "vt0_t", "gamma_l", "nweak", "dibltail"),
    *("mu0_l", "mu0_w", "mu0_t", "theta2", "coulomb", "rsd", "vt0_a", "mu0_a"),
)
SUBSTRATE = search_ranges("substrate") | _weights({"impact": "l t", "vimpact": "l"})
# How the drain bias moves the channel's charge, which decides the sign of Cgd in saturation.
DRAIN_CHARGE = {"kdrain": Range(0.0, 3.0, step=0.5), "dvtcd": Range(0.0, 0.05, step=0.01)}
GATE = {
    **DRAIN_CHARGE,
    **_declared("tox ncharge dlc dwc dvtc dvfb vacc kdep cfringe cov vov dvov"),
    **_weights(dict.fromkeys(("dvtc", "dvfb", "vacc", "kdep"), "l")),
}
JUNCTION_CAPACITANCE = _declared("cj cjsw mj mjsw pb") | _weights(
    {"cj": "t", "cjsw": "t", "pb": "t"}
)
JUNCTION_CURRENT = _declared("js jsw nj eg jgen jgensw egen")
# Each mechanism by the parameter that sets its level, which starts from the data.
LEAKAGE = {
    "jgate": search_ranges("jgate") | _weights({"jgate": "l x w n t", "bgate": "l t"}),
    "jov": search_ranges("jov") | _weights({"jov": "l w n t", "bov": "w t"}),
    "gidl": search_ranges("gidl") | _weights({"gidl": "l w n t", "vgidl": "t"}),
}
NOISES = {
    "sid_thermal": _declared("knoisesat khot") | _weights({"knoisesat": "x l t", "khot": "x"}),
    "sid_flicker": {"kf": Range(1e-30, 1e-16, factor=100.0), "kfmu": Range(step=3.0)}
    | _declared("kfinv vkf")
    | _weights({"kf": "l x w t", "kfinv": "x"}),
}
FLICKER_EXPONENT = _declared("ef")
FITTED = frozenset().union(
    *(CHANNEL, WEIGHTS, _COLD_WEIGHTS, SUBSTRATE, GATE, JUNCTION_CAPACITANCE, JUNCTION_CURRENT),
    *(*LEAKAGE.values(), *NOISES.values(), FLICKER_EXPONENT),
)


def junction_depth(tox: float, lmin: float) -> float:
    """Return the usual junction depth: a third of the shortest gate that the process can make."""
    return min(lmin, _GATE_OVER_OXIDE * tox) / 3


def surface_potential(gamma: float, tox: float) -> float:
    """Return twice the Fermi potential of the uniform doping that has this body factor."""
    doping = (gamma * EPS_OXIDE / tox) ** 2 / (2 * CHARGE * EPS_SILICON)
    process = theory.Process(tox=tox, doping=float(np.clip(doping, 1e21, 1e25)))
    return significant(float(2 * process.fermi_potential), 3)


def valid_range(devices: Sequence[Device]) -> dict[str, tuple[float, float]]:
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


def find_supply(devices: Sequence[Device]) -> float:
    """Return the voltage that the data were swept to.

    A lab may sweep both gate and drain a little past the supply, to see the margin. It still holds
    the drain at the supply itself for its gate sweeps, so that bias is then taken.
    """
    reaches = []
    for device in devices:
        vgs, vds = device.vg - np.minimum(device.vs, device.vd), np.abs(device.vd - device.vs)
        reaches.append([vgs.max(), vds.max(), vds[device.is_swept("vg")].max(initial=0.0)])
    gate, drain, held = np.quantile(reaches, 0.9, axis=0, method="higher").round(2).tolist()
    reach = max(gate, drain, 0.1)
    return float(held if held < min(gate, drain) and reach <= _OVERSHOOT * held else reach)


def supply_ratio(supply: float) -> float:
    """Return by how much a supply exceeds the one that the model's defaults suit."""
    return max(supply / 1.2, 1.0)


def channel_ranges(start: Values, supply: float, *, guessed: bool) -> dict[str, Range]:
    """Return the ranges of the drain current's parameters, for an oxide that may be `guessed`."""
    ranges, ratio = CHANNEL | WEIGHTS, math.sqrt(supply_ratio(supply))
    ranges["tox"] = replace(GATE["tox"], factor=1.2 if guessed else 1.03)
    ranges |= {k: Range(step=r.step * ratio) for k, r in WEIGHTS.items() if k.startswith("vt0_")}
    if start["tmin"] + ZERO_CELSIUS < COLD:
        ranges |= _COLD_WEIGHTS
    bulk = BULK_MOBILITY[int(start["type"])]
    # Data that need more than silicon's mobility may have it.
    most = bulk if start["mu0"] < 0.8 * bulk else 3 * start["mu0"]
    return ranges | {"mu0": replace(CHANNEL["mu0"], high=most)}


def starting_values(
    devices: Sequence[Device], gates: Sequence[GateCapacitance], supply: float, given: Values
) -> dict[str, float]:
    """Return every parameter: as `given`, else as the process suggests, else at its default."""
    table, valid, ratio = parameter_table(), valid_range(devices), supply_ratio(supply)
    values = {
        name: p.default
        for name, p in table.items()
        if not p.is_instance and ("_" not in name or name in FITTED)
    }
    for name, ends in RANGE_PARAMETERS.items():
        values |= zip(ends, valid[name], strict=True)
    # The defaults of the short-channel effects are for their own lmin, not for a long device.
    shortness = min(1.0, ratio * 1.3 * table["lmin"].default / values["lmin"])
    values |= {name: values[name] * shortness for name in ("dibl", "dibltail", "lambda", "clm")}
    values["lshort"] *= max(1.0, ratio, min(values["lmin"] / table["lmin"].default, 3 * ratio))
    values |= {"lambda": values["lambda"] / ratio, "rsd": values["rsd"] * ratio, "vdits": ratio}
    if distances := [d for one in devices for d in (one.transistor.sa, one.transistor.sb) if d]:
        values |= {"samin": min(distances), "saref": float(np.median(distances))}
    if valid["temp"][0] + ZERO_CELSIUS < COLD:
        values |= _COLD_START
    wider = {"lmax": max, "wmax": max, "tmin": min, "tmax": max}
    given = {**given, **{k: wider[k](given[k], values[k]) for k in wider if k in given}}
    tox = given.get("tox") or _oxide(gates, supply)
    values |= _process(int(given["type"]), tox, values["lmin"]) | given
    values["vt0"], gain = _threshold_and_gain(devices, values)
    needed = values["mu0"] * gain
    if needed > BULK_MOBILITY[int(values["type"])] and "mu0" not in given:
        # The current tells only mu0/tox, so an oxide that is a guess gives way to the mobility.
        thinner = 1.0 if gates or "tox" in given else max(1 / gain, _THINNEST_OXIDE / tox)
        values |= {"tox": tox * thinner, "mu0": min(needed * thinner, 1.0)}
    return values | given


def _process(polarity: int, tox: float, lmin: float) -> dict[str, float]:
    """Return the universal mobility and the saturation velocity of the carriers, and so on."""
    carrier, (linear, quadratic) = CARRIERS[polarity], _FIELD_SHARES[polarity]
    field = EPS_OXIDE / (tox * EPS_SILICON * carrier.field)  # per volt of charge
    return {
        **{"tox": tox, "xj": junction_depth(tox, lmin), "vsat": carrier.vsat},
        **{"mu0": carrier.mobility, "eta": carrier.eta, "coulomb": 0.7, "vscreen": 0.05},
        **{"theta1": linear * field, "theta2": quadratic * field**2},
    }


def distinguishable(
    params: Sequence[FitParameter], devices: Sequence[Device], values: Values
) -> list[FitParameter]:
    """Drop what only other sizes, biases, temperatures or layouts than these would show."""
    size = instances(devices)
    by = shapes_at(values, size)
    blind = set() if np.ptp(size["l"]) else set(_NEED_TWO_LENGTHS)
    blind |= set() if valid_range(devices)["vsb"][1] > _LEAST_BODY_BIAS else set(_NEED_BODY_BIAS)
    blind |= {"tsat"} if size["temp"].min() + ZERO_CELSIUS >= COLD else set()
    blind |= {"saref"} if size["sa"].all() or not size["sa"].any() else set()
    weights = (param.name for param in params if "_" in param.name)
    # A product of two shapes needs both to vary.
    flat = {letter for letter, shape in by.items() if np.ptp(shape) < 0.04}
    blind |= {name for name in weights if flat & set(name.partition("_")[2])}
    return [param for param in params if not {param.name, quantity_of(param.name)} & blind]


def _oxide(gates: Sequence[GateCapacitance], supply: float) -> float:
    if gates and (longest := max(gates, key=lambda gate: gate.l)).l >= 1e-6:
        peak = max(gate.capacitance.max() / gate.w for gate in gates if gate.l == longest.l)
        if peak > 0:
            return float(np.clip(0.97 * EPS_OXIDE * longest.l / peak, 5e-10, 5e-7))
    return max(supply, 0.8) / OXIDE_FIELD


def _threshold_and_gain(devices: Sequence[Device], values: Values) -> tuple[float, float]:
    """Scan for each device's curve of the right shape: its threshold, and the data over it."""
    samples = DeviceSamples(devices, density=0.3)
    currents = slice(samples.widths[:2].sum())
    top = max(float((d.vg - d.vs).max()) for d in devices)
    thresholds = np.linspace(-0.6, min(max(top, 0.5), 3.0), 21)
    x = scaled({**values, "vt0": thresholds.reshape(-1, 1, 1)}, samples.biases.instance)
    scan = samples.errors(samples.biases.channel_current(x))
    errors = np.ma.masked_equal(scan[..., currents], 0.0)
    levels = np.ma.median(errors, axis=-1, keepdims=True)
    best = np.abs(errors - levels).mean(axis=-1).argmin(axis=0)
    level = np.ma.median(levels[best, np.arange(len(devices))])
    return round(float(np.median(thresholds[best])), 3), math.exp(-float(level))
