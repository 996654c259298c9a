"""A warning points at the user's line."""

import pinchoff
import pytest


@pytest.mark.parametrize(
    "job",
    [
        lambda: pinchoff.sweep("sg13g2_lv_n", l=5e-8, vg=1, engine="reference"),
        lambda: pinchoff.size("sg13g2_lv_n", l=5e-5, w=1e-6, gm_id=10),
        lambda: pinchoff.table("sg13g2_lv_n", l=5e-8, vgs=1, vds=1, vsb=0, jobs=1),
        lambda: pinchoff.derive_card(tox=8e-9, doping=3e17, xj=1e-7, vt0=0.05),
    ],
)
def test_a_warning_names_the_line_of_the_call(job):
    with pytest.warns(pinchoff.PinchoffWarning) as caught:
        job()
    assert {(w.filename, w.lineno) for w in caught} == {(__file__, job.__code__.co_firstlineno)}
