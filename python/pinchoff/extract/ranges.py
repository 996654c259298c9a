"""How far, and how readily, the fit moves each parameter."""

from pinchoff.extract.search import Range
from pinchoff.models.parameters import parameter_table
from pinchoff.reference.scaling import ADDITIVE

_TERMS = """
vt0_l vt0_s vt0_p vt0_w vt0_n vt0_lw vt0_t gamma_l gamma_s gamma_w gamma_lw gamma_ln gamma_t
kretro_l kretro_x kretro_w nweak_l nweak_s nweak_t nstrong_l dibl_s dibl_w dibl_n rolloff_w
dibltail_x dits_l dits_w kpocket_x mu0_l mu0_s mu0_w mu0_n mu0_ln mu0_t mu0_wt theta1_n
coulomb_l rsd_n vsat_l vsat_ln vsat_t nsat_x lambda_x clm_x clm_l impact_l impact_t vimpact_l
dvtc_l dvfb_l vacc_l kdep_l cj_t cjsw_t pb_t khot_x kf_l
"""


def _with_terms(quantities: dict[str, Range]) -> dict[str, Range]:
    """Add each quantity's scaling terms, in the order in which they are declared."""
    ranges = dict(quantities)
    for name in parameter_table():
        quantity, _, suffix = name.partition("_")
        if name in _TERMS.split() and quantity in quantities:
            ranges[name] = Range(step=_term_step(quantity, suffix))
    return ranges


def _term_step(quantity: str, suffix: str) -> float:
    step = 0.15 if quantity in ADDITIVE else _TERM_STEPS.get(quantity, 1.5)
    return step / 3 if suffix in ("x", "p") else step


_TERM_STEPS = {"nweak": 0.12, "nstrong": 0.3, "gamma": 0.7, "mu0": 1.0, "vsat": 0.8, "coulomb": 3.0}

DC = _with_terms(
    {
        "vt0": Range(step=0.3),
        "gamma": Range(0.02, 3.0, factor=2.5),
        "kretro": Range(1e-3, 5.0, factor=4.0),
        "nweak": Range(1.0, 2.5, step=0.08),
        "nstrong": Range(0.7, 2.5, factor=1.25),
        "nmoderate": Range(4.0, 14.0, factor=1.5),
        "dibl": Range(1e-5, 0.5, factor=4.0),
        "diblbody": Range(step=0.5),
        "rolloff": Range(step=0.02),
        "dibltail": Range(1e-5, 0.3, factor=4.0),
        "dibltailbody": Range(step=0.5),
        "dits": Range(step=0.04),
        "kpocket": Range(step=3.0),
        "vdits": Range(0.2, 10.0, factor=2.5),
        "vpocket": Range(0.01, 0.5, factor=2.5),
        "mu0": Range(1e-4, 5.0, factor=3.0),
        "theta1": Range(1e-3, 20.0, factor=4.0),
        "theta2": Range(1e-3, 20.0, factor=4.0),
        "eta": Range(0.2, 2.0, factor=1.8),
        "coulomb": Range(1e-3, 50.0, factor=6.0),
        "vscreen": Range(0.005, 0.5, factor=2.5),
        "rsd": Range(1e-6, 0.1, factor=2.7),
        "vsat": Range(1e4, 1e6, factor=2.0),
        "nsat": Range(1.5, 8.0, factor=1.6),
        "lambda": Range(1e-5, 2.0, factor=4.0),
        "clm": Range(1e-5, 2.0, factor=4.0),
        "kclm": Range(0.1, 3.0, factor=2.5),
        "lshort": Range(5e-9, 2e-6, factor=2.0),
        "lpocket": Range(1e-7, 2e-4, factor=4.0),
        "wedge": Range(1e-7, 2e-5, factor=2.5),
    }
)
# The skeleton of any card: a first fit of these alone cannot bend to follow a faulty device.
FIRST = (
    *("vt0", "vt0_l", "vt0_p", "vt0_w", "vt0_t", "gamma", "gamma_l", "nweak", "dibl", "dibltail"),
    *("mu0", "mu0_l", "mu0_w", "mu0_t", "theta1", "theta2", "coulomb", "rsd", "vsat", "clm"),
)
SUBSTRATE = _with_terms(
    {
        "impact": Range(1e-4, 1e3, factor=10.0),
        "vimpact": Range(factor=2.0),
        "kimpact": Range(step=0.4),
    }
)
GATE = _with_terms(
    {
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
    }
)
JUNCTION_CAPACITANCE = _with_terms(
    {
        "cj": Range(1e-9, 0.1, factor=5.0),
        "cjsw": Range(1e-16, 1e-7, factor=5.0),
        "mj": Range(step=0.2),
        "mjsw": Range(step=0.2),
        "pb": Range(0.3, 2.0, factor=1.6),
    }
)
JUNCTION_CURRENT = {
    "js": Range(1e-14, 1.0, factor=30.0),
    "jsw": Range(1e-22, 1e-6, factor=30.0),
    "nj": Range(0.9, 2.0, step=0.1),
    "eg": Range(0.6, 1.5, step=0.15),
    "jgen": Range(1e-12, 1.0, factor=30.0),
    "jgensw": Range(1e-20, 1e-6, factor=30.0),
    "egen": Range(0.2, 1.3, step=0.3),
}
THERMAL_NOISE = _with_terms({"khot": Range(step=2.0)})
FLICKER_NOISE = _with_terms({"kf": Range(1e-30, 1e-16, factor=100.0), "kfmu": Range(step=3.0)})
FITTED = frozenset().union(
    DC, SUBSTRATE, GATE, JUNCTION_CAPACITANCE, JUNCTION_CURRENT, THERMAL_NOISE, FLICKER_NOISE
)
