"""Cards and shorthands for testing the compiled model."""

from types import SimpleNamespace

import numpy as np
import pytest
from pinchoff import Card
from pinchoff.engines import evaluate
from pinchoff.models.card_file import model_text
from pinchoff.models.parameters import EFFECTS, output_table, parameter_table
from pinchoff.models.points import AXES, Points
from pinchoff.ngspice.simulator import simulate
from pinchoff.reference.parasitics.rf import small_signal
from pinchoff.reference.scaling import scale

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
    "kfmod": 0.7,
    "kfsat": 1.4,
    "knoiseweak": 1.2,
    "knoisesat": 1.3,
    "vgsmax": 1.0,
    "vdsmax": 1.1,
    "vbsmax": 1.6,
    "rshg": 5.0,
    "rgint": 1e-11,
    "rgcon": 10.0,
    "rsub": 1e-3,
    "kdeep": -0.05,
    "koff": 0.1,
    "kcreep": 0.9,
    "dvtcknee": 0.05,
    "kplain": 0.5,
    "kacctail": 0.1,
    "kdrop": 1.1,
    "xpart": 0.3,
    "xnweak": -0.3,
    "xnmod": 0.5,
    "xnstrong": 0.2,
    "xndrain": 0.2,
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
    """A card with every effect on, and every quantity off its default.

    Each scaled quantity follows one shape, and the threshold and the mobility follow them all.
    """
    values = {}
    for name, parameter in parameter_table().items():
        if "_" in name:
            quantity, shape = name.split("_")
            if parameter.is_instance:
                continue
            if quantity in ("vt0", "mu0") or shape == "l" or name in ("cj_t", "cjsw_t", "pb_t"):
                values[name] = parameter.default + (2e-3 if set(shape) <= set("xy") else 0.02)
        elif not parameter.is_instance and not parameter.is_integer:
            values[name] = VISIBLE.get(name, 1.03 * parameter.default or 1e-3 * parameter.high)
    return Card("full", values | {"mu0_tt": 0.2})


@pytest.fixture(scope="session")
def channel_only(full):
    """The `full` card without its junctions and tunnelling."""
    return full.with_parameters(**EFFECTS["Junctions"], **EFFECTS["Gate tunnelling"], gidl=0)


@pytest.fixture(scope="session")
def ideal():
    """A card with every effect off and nothing that scales: the textbook's transistor."""
    values = {name: 0.0 for name, p in parameter_table().items() if "_" in name and p.default}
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
        return SimpleNamespace(**evaluate(changed, Points(instance, **points), output_table()))

    return run


@pytest.fixture(scope="session")
def rf_error():
    """`rf_error(card, plugin)`: how far pinchoff_rf's admittances and noise are from the reference.

    Nothing but the channel conducts or makes noise, so no resistor drops a steady voltage.
    """

    def worst(card, plugin, vd=0.6, hertz=2e10):
        quiet = EFFECTS["Gate tunnelling"] | dict.fromkeys(["gidl", "impact", "kf"], 0)
        card = card.with_parameters(**quiet, js=0, jsw=0, jgen=0, jgensw=0, jgengate=0)
        volts = card.polarity * np.array([1.0, vd, 0.1, 0])
        lines = ["rf", model_text(card).replace(" pinchoff", " pinchoff_rf")]
        lines += [f"v{t} {t} 0 {v} ac {int(t == 'g')}" for t, v in zip("gdsb", volts, strict=True)]
        lines += [f"n1 d g s b {card.name} w=8u l=0.5u nf=2 ngcon=2", ".save all @n1[rg]"]
        lines += ["fg 0 out vg 1", "fd 0 out vd 1", "gout out 0 out 0 1"]
        lines += [".options gmin=0 reltol=1e-9 abstol=1e-16 vntol=1e-12"]

        def run(analysis):
            return simulate("\n".join(lines), [analysis], None, plugins=[plugin]).vectors

        ac = run(f"ac lin 1 {hertz} {hertz}")
        noise = run(f"noise v(out) vg lin 1 {hertz} {hertz}")["onoise_spectrum"] ** 2
        x = scale({**card.parameters, "nf": 2, "ngcon": 2}, 8e-6, 5e-7, 27)
        exact = small_signal(x, 1.0, vd, 0.1, hertz)
        ohms = x["rshg"] * 8 / 24 + x["rgint"] / 4e-12 + x["rgcon"]
        ratios = [-ac[f"v{t}#branch"][0] for t in "gdsb"] / exact.admittance[:, 0]
        ratios = [*ratios, *noise / exact.correlation[:2, :2].sum(), *run("op")["@n1[rg]"] / ohms]
        return np.abs(np.array(ratios) - 1).max()

    return worst


@pytest.fixture(scope="session")
def si():
    """Constants at 27 C, with the oxide capacitance and gain of the square `ideal` device."""
    k, q, cox = 1.380649e-23, 1.602176634e-19, 3.9 * 8.8541878128e-12 / 3e-9
    return SimpleNamespace(k=k, q=q, kt=k * 300.15, ut=k * 300.15 / q, cox=cox, beta=0.04 * cox)
