"""What the public functions return can be pickled, and is brief in a notebook."""

import pickle
from pathlib import Path

import pinchoff

FIRST_BASELINE = Path(__file__).parents[1] / "regression" / "format1"


def test_results_survive_pickling_and_print_briefly(one_device, bsim4):
    fitted = pinchoff.fit(one_device, max_parameters=6)
    shown = {
        "Fit of fitted to one.csv": fitted,
        "<Card fitted: NMOS, 3.3 V": fitted.card,
        "fitted against one.csv": pinchoff.compare_data(fitted.card, one_device),
        "<QualityResult: fitted": pinchoff.qa(fitted.card),
        "Sizing(w=": pinchoff.size(fitted.card, l="1u", w="10u", gm_id=10),
        "<CheckResult: nothing moved": pinchoff.check(FIRST_BASELINE, jobs=1),
        "ForeignModel(instance=": bsim4,
    }
    for start, result in shown.items():
        text = repr(pickle.loads(pickle.dumps(result)))
        assert text == repr(result) and text.startswith(start) and len(text) < 1000


def test_a_failed_quality_result_is_false(bsim4):
    result = pinchoff.qa(bsim4, l="10u")
    assert result.failed and not result


def test_numbers_and_polarity_are_taken_as_on_the_command_line():
    spelt = pinchoff.derive_card(tox="8n", doping="3e17", xj="0.1u", polarity="p", supply="3.3V")
    assert spelt == pinchoff.derive_card(tox=8e-9, doping=3e17, xj=1e-7, polarity=-1, supply=3.3)
