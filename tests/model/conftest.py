"""Cards and shorthands for testing the compiled model."""

from types import SimpleNamespace

import pytest
from pinchoff import Card
from pinchoff.engines.opvars import evaluate_points
from pinchoff.models.effects import EFFECTS
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import AXES

# Values at which the effects that are off or faint by default show clearly.
VISIBLE = {
    "xj": 5e-8,
    "rolloff": 0.01,
    "dits": 0.03,
    "kpocket": 0.5,
    "impact": 2.0,
    "vimpact": 6.0,
    "kimpact": 0.8,
    "dlc": 2e-8,
    "dwc": 1e-8,
    "dvtc": -0.04,
    "dvfb": 0.05,
    "js": 2e-6,
    "jsw": 2e-13,
    "jgen": 1e-3,
    "jgensw": 1e-9,
    "kfmu": 0.5,
    "kfinv": 1.5,
    "knoiseweak": 1.2,
    "knoisesat": 1.3,
    "vgsmax": 1.0,
    "vdsmax": 1.1,
    "vbsmax": 1.6,
    "tsat": 90.0,
    "lmax": 8e-6,
    "wmax": 8e-6,
    "tmin": 0.0,
    "tmax": 100.0,
    "kbody": 0.01,
    "diblinv": 0.3,
    "dweak": 0.01,
    "rsh": 10.0,
    "knee": 0.5,
    "kneetail": 0.5,
    "kvdsat": 0.97,
    "jgate": 10.0,
    "jov": 1e-6,
    "aov": 0.3,
    "gidl": 1e-3,
    "vgidl": 10.0,
    "kgidl": 0.1,
    "dvgidl": 0.1,
    "ncharge": 1.2,
    "dvtcd": 0.01,
    "dvtcsat": 0.1,
    "cfinger": 5e-11,
    "cgbo": 1e-10,
    "cjgate": 4e-11,
    "jgengate": 1e-9,
}


@pytest.fixture(scope="session")
def full():
    """A card with every effect on, and every parameter but the polarity off its default."""
    values = {}
    for name, parameter in parameter_table().items():
        if "_" in name:
            values[name] = parameter.default + (0.02 if len(name.split("_")[1]) == 1 else 1e-3)
        elif not parameter.is_instance and not parameter.is_integer:
            values[name] = VISIBLE.get(name, 1.03 * parameter.default or 1e-3 * parameter.high)
    return Card("full", values)


@pytest.fixture(scope="session")
def channel_only(full):
    """The `full` card without its junctions."""
    return full.with_parameters(**EFFECTS["Junctions"])


@pytest.fixture(scope="session")
def ideal():
    """A card with every effect off and nothing that scales: the textbook's transistor."""
    values = {name: 0.0 for name in parameter_table() if "_" in name}
    values |= {name: value for off in EFFECTS.values() for name, value in off.items()}
    return Card("ideal", values | {"vt0": 0.4, "mu0": 0.04, "tox": 3e-9, "phi": 0.9})


@pytest.fixture(scope="session")
def op():
    """`op(card, vg=..., vd=..., nf=2, xj=0).gm`: the plugin's outputs, with any changes made.

    Axes and instance parameters broadcast. The size is 1 um square unless given.
    """

    def run(card, **given):
        table = parameter_table()
        points = {"w": 1e-6, "l": 1e-6} | {k: given.pop(k) for k in AXES if k in given}
        instance = {k: given.pop(k) for k in list(given) if k == "m" or table[k].is_instance}
        changed = card.with_parameters(**given)
        return SimpleNamespace(**evaluate_points(changed, points, instance=instance))

    return run


@pytest.fixture(scope="session")
def si():
    """Constants at 27 C, with the oxide capacitance and gain of the square `ideal` device."""
    k, q, cox = 1.380649e-23, 1.602176634e-19, 3.9 * 8.8541878128e-12 / 3e-9
    return SimpleNamespace(k=k, q=q, kt=k * 300.15, ut=k * 300.15 / q, cox=cox, beta=0.04 * cox)
