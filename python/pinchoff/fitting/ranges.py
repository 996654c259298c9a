"""How far, and how readily, the fit moves each parameter."""

from collections.abc import Mapping
from dataclasses import replace

from pinchoff.fitting.search import Range, Values
from pinchoff.reference.scaling import ADDITIVE

BULK_MOBILITY = {1: 0.14, -1: 0.048}  # m²/Vs, of electrons and holes in pure silicon at 27 C

_TERM_STEPS = {"nweak": 0.12, "nstrong": 0.3, "gamma": 0.7, "mu0": 1.0, "vsat": 0.8, "kvdsat": 0.4}
_LOGARITHMS = "xpy"  # the shapes that span several units


def _terms(shapes: Mapping[str, str]) -> dict[str, Range]:
    """Return the ranges of each quantity's weights, from their suffixes."""
    ranges = {}
    for quantity, suffixes in shapes.items():
        usual = 0.15 if quantity in ADDITIVE else _TERM_STEPS.get(quantity, 1.5)
        for suffix in suffixes.split():
            step = usual / 3 ** sum(letter in _LOGARITHMS for letter in suffix)
            ranges[f"{quantity}_{suffix}"] = Range(step=step)
    return ranges


# These ends also hold each quantity as it is scaled, at every size of the card's range.
CHANNEL = {
    "vt0": Range(-5.0, 5.0, step=0.3),
    "gamma": Range(0.02, 3.0, factor=2.5),
    "kretro": Range(0.0, 5.0, factor=4.0),
    "xj": Range(2e-9, 1e-6, factor=3.0),
    "kbody": Range(-0.1, 0.3, step=0.03),
    "nweak": Range(1.0, 2.5, step=0.08),
    "nstrong": Range(0.7, 2.5, factor=1.25),
    "nmoderate": Range(3.0, 14.0, factor=1.5, drift=1.0),
    "tsat": Range(10.0, 200.0, factor=1.6),
    "dibl": Range(0.0, 0.5, factor=4.0),
    "diblbody": Range(0.0, 2.0, step=0.5),
    "rolloff": Range(0.0, 0.5, step=0.02),
    "dibltail": Range(0.0, 0.3, factor=4.0),
    "dibltailbody": Range(0.0, 2.0, step=0.5),
    "diblinv": Range(-0.8, 5.0, step=0.7),
    "dweak": Range(0.0, 0.5, step=0.02),
    "vweak": Range(0.05, 5.0, factor=2.5),
    "dits": Range(0.0, 0.5, step=0.04),
    "kpocket": Range(0.0, 100.0, step=3.0, drift=2.0),
    "vdits": Range(0.2, 10.0, factor=2.5),
    "vpocket": Range(0.01, 0.5, factor=2.5),
    "mu0": Range(1e-5, BULK_MOBILITY[1], factor=3.0, drift=2.5),
    "theta1": Range(0.0, 10.0, factor=4.0, drift=2.5),
    "theta2": Range(0.0, 10.0, factor=4.0, drift=2.5),
    "eta": Range(0.2, 2.0, factor=1.8),
    "coulomb": Range(0.0, 1.5, factor=4.0, drift=3.0),
    "vscreen": Range(0.005, 0.2, factor=2.5),
    "rsd": Range(0.0, 0.1, factor=2.7),
    "vsat": Range(2e4, 3e5, factor=2.0, drift=0.5),
    "nsat": Range(1.0, 30.0, factor=1.6, drift=1.0),
    "kvdsat": Range(0.5, 1.5, factor=1.25),
    "knee": Range(0.0, 10.0, step=1.5),
    "kneetail": Range(0.0, 30.0, step=3.0),
    "lambda": Range(0.0, 2.0, factor=4.0),
    "clm": Range(0.0, 2.0, factor=4.0),
    "kclm": Range(0.1, 3.0, factor=2.5),
    "lshort": Range(5e-9, 2e-6, factor=2.0),
    "lpocket": Range(1e-7, 2e-4, factor=4.0),
    "wedge": Range(1e-7, 2e-5, factor=2.5),
    "saref": Range(1e-7, 2e-5, factor=2.5),
}
# The weights that most processes need. All are freed at once, and then have to earn their place.
USUAL_TERMS = _terms(
    {
        "vt0": "l s p w n lw t tt a wa",
        "gamma": "l s w lw ln t",
        "kretro": "l x w",
        "nweak": "l s t",
        "nstrong": "l",
        "dibl": "s w n",
        "rolloff": "w",
        "dibltail": "x",
        "dits": "l w",
        "kpocket": "x",
        "mu0": "l s w n ln t wt tt a la wa",
        "theta1": "n t",
        "coulomb": "l t",
        "rsd": "n",
        "vsat": "l ln t a",
        "nsat": "x",
        "lambda": "x",
        "clm": "x l",
    }
)
# These are freed only once they promise to earn a place.
_FURTHER_TERMS = _terms(
    {
        "vt0": "ll y ww ln ly sw sn xw lt wt la f",
        "gamma": "p n y sw xw a",
        "kretro": "s n",
        "nweak": "w n lw tt lt",
        "nstrong": "s x w n lw t tt",
        "nmoderate": "l x w t",
        "dibl": "t a",
        "diblbody": "s w",
        "dibltailbody": "l x",
        "kbody": "l w",
        "dibltail": "l w n t a",
        "diblinv": "l w",
        "dweak": "l x w",
        "dits": "x n t",
        "kpocket": "l w n t",
        "vdits": "l",
        "vpocket": "l x t",
        "mu0": "x ll y ww lw ly sw sn xw lt f",
        "theta1": "l x w lw tt",
        "theta2": "l x w n t",
        "eta": "l w t",
        "coulomb": "w n tt",
        "vscreen": "t",
        "rsd": "w y t",
        "vsat": "s x w n lw la wa lt tt",
        "nsat": "l w t",
        "kvdsat": "l x w t",
        "knee": "l x w t",
        "lambda": "l s w n t",
        "clm": "s w n t",
        "kclm": "l x w t",
    }
)
DC = CHANNEL | USUAL_TERMS | _FURTHER_TERMS
# The named effects. They stay free whatever they save, so that no weight stands in for one.
NAMED = ("vt0", "mu0", "gamma", "vsat", "theta1", "dibl", "clm", "xj", "tsat")
# The skeleton of any card: a first fit of these alone cannot bend to follow a faulty device.
FIRST = (
    *NAMED,
    *("vt0_l", "vt0_p", "vt0_w", "vt0_t", "gamma_l", "nweak", "dibltail"),
    *("mu0_l", "mu0_w", "mu0_t", "theta2", "coulomb", "rsd", "vt0_a", "mu0_a"),
)


def dc(start: Values) -> dict[str, Range]:
    """Return `DC` with the carriers' mobility. Data that need more than silicon's may have it."""
    bulk = BULK_MOBILITY[int(start["type"])]
    most = bulk if start["mu0"] < 0.8 * bulk else 3 * start["mu0"]
    return DC | {"mu0": replace(DC["mu0"], high=most)}


SUBSTRATE = {
    "impact": Range(1e-4, 1e3, factor=10.0),
    "vimpact": Range(factor=2.0),
    "kimpact": Range(step=0.4),
} | _terms({"impact": "l t", "vimpact": "l"})
# How the drain bias moves the channel's charge, which decides the sign of Cgd in saturation.
DRAIN_CHARGE = {"kdrain": Range(0.0, 3.0, step=0.5), "dvtcd": Range(0.0, 0.05, step=0.01)}
GATE = {
    **DRAIN_CHARGE,
    "ncharge": Range(0.7, 4.0, factor=1.4),
    "tox": Range(5e-10, 5e-7, factor=1.3),
    "dlc": Range(step=5e-8),
    "dwc": Range(step=5e-8),
    "dvtc": Range(-0.2, 0.2, step=0.08),
    "dvfb": Range(step=0.3),
    "vacc": Range(0.05, 2.0, factor=2.5),
    "kdep": Range(0.2, 5.0, factor=1.8),
    "cfringe": Range(1e-13, 1e-8, factor=4.0),
    "cov": Range(1e-13, 1e-8, factor=4.0),
    "vov": Range(-4.0, 2.0, step=1.0),
    "dvov": Range(0.2, 10.0, factor=2.5),
} | _terms(dict.fromkeys(("dvtc", "dvfb", "vacc", "kdep"), "l"))
JUNCTION_CAPACITANCE = {
    "cj": Range(1e-9, 0.1, factor=5.0),
    "cjsw": Range(1e-16, 1e-7, factor=5.0),
    "mj": Range(step=0.2),
    "mjsw": Range(step=0.2),
    "pb": Range(0.3, 2.0, factor=1.6),
} | _terms(dict.fromkeys(("cj", "cjsw", "pb"), "t"))
JUNCTION_CURRENT = {
    "js": Range(1e-14, 1.0, factor=30.0),
    "jsw": Range(1e-22, 1e-6, factor=30.0),
    "nj": Range(0.9, 2.0, step=0.1),
    "eg": Range(0.6, 1.5, step=0.15),
    "jgen": Range(1e-12, 1.0, factor=30.0),
    "jgensw": Range(1e-20, 1e-6, factor=30.0),
    "egen": Range(0.2, 1.3, step=0.3),
}
# Each mechanism by the parameter that sets its level, which starts from the data.
LEAKAGE = {
    "jgate": {
        "jgate": Range(factor=30.0),
        "bgate": Range(0.1, 20.0, factor=2.0),
        "kgate": Range(-3.0, 6.0, step=1.0),
    }
    | _terms({"jgate": "l x w n t", "bgate": "l t"}),
    "jov": {
        "jov": Range(factor=30.0),
        "bov": Range(0.1, 20.0, factor=2.0),
        "aov": Range(-5.0, 5.0, step=1.0),
    }
    | _terms({"jov": "l w n t", "bov": "w t"}),
    "gidl": {
        "gidl": Range(factor=100.0),
        "vgidl": Range(3.0, 300.0, factor=2.5),
        "kgidl": Range(0.0, 2.0, step=0.4),
        "dvgidl": Range(-1.5, 2.0, step=0.5),
    }
    | _terms({"gidl": "l w n t", "vgidl": "t"}),
}
# With no drain bias a channel is a resistor, so `qa` lets `knoise` stray little from 1.
THERMAL_NOISE = {
    "knoise": Range(0.88, 1.12, factor=1.15),
    "knoisesat": Range(0.2, 20.0, factor=1.5),
    "khot": Range(step=2.0),
} | _terms({"knoisesat": "x l t", "khot": "x"})
FLICKER_NOISE = {
    "kf": Range(1e-30, 1e-16, factor=100.0),
    "kfmu": Range(step=3.0),
    "kfinv": Range(0.02, 100.0, factor=2.5),
    "vkf": Range(0.01, 5.0, factor=2.5),
} | _terms({"kf": "l x w t", "kfinv": "x"})
FLICKER_EXPONENT = {"ef": Range(step=0.1)}
FITTED = frozenset().union(
    *(DC, SUBSTRATE, GATE, JUNCTION_CAPACITANCE, JUNCTION_CURRENT, *LEAKAGE.values()),
    *(THERMAL_NOISE, FLICKER_NOISE, FLICKER_EXPONENT),
)
