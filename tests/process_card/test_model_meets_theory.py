"""The compiled model, in ngspice, against the classical models wherever the two must meet.

The model is charge-based, so it is a different formula: each tolerance is the size of what the
classical model leaves out.
"""

import numpy as np
import pytest
from pinchoff import Card, derive_card, sweep, theory
from pinchoff.data import merit
from pinchoff.models.parameters import EFFECTS

PROCESS = theory.Process(tox=8e-9, doping=3e23, xj=1e-7, kelvin=300.15)
UT = PROCESS.thermal_voltage
VT = float(theory.threshold_voltage(PROCESS))
DERIVED = derive_card(tox=8e-9, doping=3e17, xj=1e-7, vfb=-1.0)
W = LONG = 1e-5


def only(*effects, **changes):
    """The derived card with just these effects, and the theory's constant mobility."""
    off = {k: v for name, how in EFFECTS.items() if name not in effects for k, v in how.items()}
    off |= {"jsw": 0, "jgensw": 0}
    return Card("tied", {**DERIVED.parameters, **off, "mu0": PROCESS.mobility, **changes})


def simulate(card, output="id", l=LONG, **axes):
    return sweep(card, w=W, l=l, outputs=output, **axes)[output].to_numpy()


def threshold(card, l=LONG, vd=0.05, **axes):
    """Constant-current threshold, from simulated transfer curves."""
    vg = np.linspace(-0.2, 1.8, 201)
    current = sweep(card, w=W, l=l, vg=vg, vd=vd, outputs="id", **axes)["id"].transpose(..., "vg")
    length = current["l"].broadcast_like(current.isel(vg=0)).to_numpy()
    return merit.threshold(vg, current.to_numpy(), W, length)


def dibl(card, l, low=0.5, high=1.5):
    """Drain-induced shift per volt. Both biases are saturated, and clear of the rounding at 0."""
    at_low, at_high = threshold(card, l=l, vd=[low, high]).T
    return (at_low - at_high) / (high - low)


def diffusion_allowance(pinch_off):
    """Twice the share of the pinch-off voltage that 2q + ln q = v spends on the logarithm.

    The classical models pin the surface potential, so their charge is too large by that share.
    """
    return 2 * UT * np.log(pinch_off / (2 * UT)) / pinch_off


@pytest.mark.parametrize("polarity", [1, -1])
def test_square_law(polarity):
    vg, vd = VT + np.array([1.0, 2.0, 4.0]), np.array([0.05, 0.3, 1.0, 2.0, 5.0])
    found = polarity * simulate(only(type=polarity), vg=polarity * vg, vd=polarity * vd)
    law = theory.square_law_current(PROCESS, w=W, l=LONG, vgs=vg[:, None], vds=vd, vt=VT)
    shortfall = 1 - found / law
    assert (shortfall > 0).all()
    assert (shortfall < diffusion_allowance(vg - VT)[:, None]).all()
    assert shortfall[-1].max() < 0.05


def test_square_law_transconductance_in_a_linear_channel():
    found = simulate(only(), "gm", vg=VT + 3, vd=0.05)
    # dq/dv is 1/(2 + 1/q), short of a half by UT/Vov.
    beta = theory.gain_factor(PROCESS, w=W, l=LONG)
    assert found == pytest.approx(beta * 0.05 * (1 - UT / 3), rel=2e-3)


@pytest.mark.parametrize("vs", [0.0, 1.0])
def test_bulk_charge_current(vs):
    vg, vd = vs + np.array([2.5, 3.5, 5.0]), vs + np.array([0.05, 0.5, 1.5, 5.0])
    found = simulate(only("Body effect"), vg=vg, vd=vd, vs=vs)
    bulk = theory.bulk_charge_current(PROCESS, w=W, l=LONG, vg=vg[:, None], vd=vd, vs=vs)
    allowed = diffusion_allowance(theory.pinch_off_voltage(PROCESS, vg=vg) - vs)[:, None]
    assert (np.abs(found / bulk - 1) < allowed).all()
    vt = theory.threshold_voltage(PROCESS, vsb=vs)
    square = theory.square_law_current(PROCESS, w=W, l=LONG, vgs=vg - vs, vds=5.0, vt=vt)
    assert (1 - found[:, -1] / square > allowed[:, 0]).all(), "the square law would pass too"


@pytest.mark.parametrize(("tox", "doping"), [(8e-9, 3e17), (2e-9, 3e18), (2.5e-8, 5e16)])
@pytest.mark.parametrize("temp", [27, 125])
def test_swing(tox, doping, temp):
    card = derive_card(tox=tox, doping=doping, xj=1e-7, vt0=0.7).with_parameters(vt0_t=0, ldiff=0)
    nominal = theory.Process(tox=tox, doping=doping * 1e6, kelvin=300.15)
    psis = 2 * nominal.fermi_potential - 0.25
    gate = 0.7 - theory.threshold_voltage(nominal) + nominal.vfb + psis
    gate += nominal.body_factor * np.sqrt(psis)
    gm_id = simulate(card, "gm_id", l=card.info.valid["l"][1], vg=gate, vd=0.5, temp=temp)
    expected = theory.subthreshold_swing(nominal, psis=psis) * (temp + 273.15) / 300.15
    # The formula ignores how the depletion capacitance varies, which is worth 2%.
    assert np.log(10) / gm_id == pytest.approx(expected, rel=0.02)


def test_swing_without_body_effect_is_the_thermal_limit():
    # The corner at flat band, 0.5 V away, is rounded over 0.05 V: (0.05/(2 * 0.5))^2 of the slope.
    assert simulate(only(), "gm_id", vg=0.25, vd=0.5) == pytest.approx(1 / UT, rel=2.5e-3)


def test_body_effect():
    vsb = np.array([0.0, 0.5, 1.0, 2.0, 3.0])
    card, expected = only("Body effect"), theory.threshold_voltage(PROCESS, vsb=vsb)
    # The root of phi + Vsb is rounded over 0.1 V, which adds 1 mV.
    assert simulate(card, "vth", vg=1, vd=0, vb=-vsb) == pytest.approx(expected, abs=1.5e-3)
    # At a fixed current the gate is a few n UT below threshold, and n falls by 0.2.
    found = threshold(card, vb=-vsb)
    assert found - found[0] == pytest.approx(expected - expected[0], abs=2 * 0.2 * UT)


@pytest.mark.parametrize("vsb", [0.0, 1.0])
def test_yau_shift(vsb):
    l = np.array([0.3e-6, 0.5e-6, 1e-6, 3e-6])
    sharing, plain = only("Body effect", "Charge sharing"), only("Body effect")
    found = threshold(sharing, l=l, vb=-vsb) - threshold(plain, l=l, vb=-vsb)
    # Sharing lowers n too, which moves a constant-current threshold by up to UT/phi of the shift.
    # Under body bias, the model follows the growth of the share only to first order.
    tolerance = 0.1 if vsb else 2 * UT / (2 * PROCESS.fermi_potential)
    assert found == pytest.approx(theory.yau_threshold_shift(PROCESS, l=l, vsb=vsb), rel=tolerance)


def test_dibl_is_fjeldly_and_shurs_exponential():
    l = np.array([0.21e-6, 0.25e-6, 0.29e-6, 0.33e-6])
    model = theory.FjeldlyShur(PROCESS, eta=theory.slope_factor(PROCESS))
    found = dibl(only("Body effect", "DIBL"), l) - dibl(only("Body effect", "DIBL", dibl=0), l)
    # The card holds the formula's asymptote, which leaves out its pole: 4% at 0.21 um.
    assert found == pytest.approx(model.dibl(l=l, vds=1.0), rel=0.04)
    assert -np.diff(l) / np.diff(np.log(found)) == pytest.approx(model.decay_length(), rel=1e-3)


def test_a_fitted_card_holds_the_published_dibl():
    """Two parameters fitted to two points: this shows what a card holds, and predicts nothing."""
    l, published = np.array([0.21e-6, 0.25e-6]), np.array([0.056, 0.038])
    decay = (l[1] - l[0]) / np.log(published[0] / published[1])
    start = Card("fitted", DERIVED.parameters).with_parameters(lmin=l[0], dibl=0.056, lshort=decay)
    # Length modulation adds to the shift of a curve, so refit once to what was measured.
    sigma = 2 * published - dibl(start, l)
    fitted = start.with_parameters(
        dibl=sigma[0], lshort=np.diff(l)[0] / np.log(sigma[0] / sigma[1])
    )
    # Two digits are published.
    assert dibl(fitted, l) == pytest.approx(published, rel=0.02)
    predicted = dibl(Card("predicted", DERIVED.parameters), l) / published
    # Unfitted, the card misses, though by less than the factor that its header admits to.
    assert np.log(1.25) < np.abs(np.log(predicted)).max() < np.log(2.5)


def test_velocity_saturated_current():
    l, vg = np.array([2e-8, 1e-7, 2e-7, 5e-7, 1e-6]), VT + np.array([1.0, 2.0, 4.0])
    found = simulate(only("Velocity saturation"), l=l, vg=vg, vd=5.0)
    bias = {"w": W, "l": l[:, None], "vgs": vg, "vds": 5.0, "vt": VT}
    smooth, two_piece = (
        theory.velocity_saturation_current(PROCESS, form=form, **bias)
        for form in ("smooth", "two-piece")
    )
    # The model has its own velocity-field law. The two classical ones differ by up to a third,
    # so staying within half of their widest gap is what it means to follow the smooth one.
    assert found == pytest.approx(smooth, rel=(two_piece / smooth - 1).max() / 2)
    assert (found < two_piece).all()


def test_current_tends_to_the_velocity_limit():
    l, overdrive = np.array([1e-6, 1e-7, 2e-8, 1e-8]), np.array([2.0, 4.0])
    found = simulate(only("Velocity saturation"), l=l, vg=VT + overdrive, vd=5.0)
    share = found / (W * PROCESS.oxide_capacitance * PROCESS.vsat * overdrive)
    assert (np.diff(share, axis=0) > 0).all()
    # The smooth law falls short of the limit by sqrt(2 Vc/Vov); allow twice that. None can pass it.
    shortfall = np.sqrt(2 * l[-1] * PROCESS.vsat / (PROCESS.mobility * overdrive))
    assert (share[-1] > 1 - 2 * shortfall).all()
    assert (share < 1).all()


def test_substrate_current_follows_the_lucky_electron_law():
    reach = 1 / theory.peak_channel_field(PROCESS, vds=1.0, vdsat=0.0)
    card = only("Body effect", impact=2e8 / 1.7e8, vimpact=1.7e8 * reach, nsat=4, nsat_x=0)
    vd = np.array([2.5, 3.0, 4.0])
    found, total = (abs(simulate(card, output, vg=1.5, vd=vd)) for output in ("isub", "id"))
    # The model saturates `nsat` UT past pinch-off, and rounds 0.1 V off the drain bias.
    vdsat = theory.pinch_off_voltage(PROCESS, vg=1.5) + np.array([[4 * UT + 0.1], [0.0]])
    low, high = theory.substrate_current(PROCESS, ids=total - found, vds=vd, vdsat=vdsat)
    assert (low < found).all()
    assert (found < high).all()


@pytest.mark.parametrize("polarity", [1, -1])
def test_hot_electron_drift_moves_the_curve(polarity):
    card, l = Card("aged", {**DERIVED.parameters, "type": polarity}), 0.5e-6

    def dose(time, vds):
        bias = {"l": l, "vg": polarity * 1.5, "vd": polarity * vds}
        ids, vdsat = abs(simulate(card, **bias)), simulate(card, "vdsat", **bias)
        isub = theory.substrate_current(PROCESS, ids=ids, vds=vds, vdsat=vdsat)
        return theory.hot_electron_dose(time=time, ids=ids, isub=isub, w=W)

    drift = theory.hot_electron_threshold_shift(
        dose=dose(np.array([1e5, 1e7]), 3.0), reference_dose=dose(1e3, 4.0), reference_shift=0.01
    )
    vg = np.linspace(0, 1.5, 151)
    bias = {"l": l, "vg": polarity * vg, "vd": polarity * 0.05}
    curves = [polarity * simulate(card, instance={"dvt": dvt}, **bias) for dvt in (0.0, *drift)]
    fresh, *aged = merit.threshold(vg, curves, W, l)
    # Trapped charge shifts the curve rigidly, and a hundred times the time gives ten times as much.
    assert aged - fresh == pytest.approx(drift[0] * np.array([1, 10]), rel=1e-3)
    assert drift[0] > 0.01
