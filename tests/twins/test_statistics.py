"""What a kit's random draws do to its transistors."""

import pytest
from pinchoff.models.kit import read_kit
from pinchoff.twins.statistics import measure_statistics

LIBRARY = """.lib typical
.param mm=0 pr=0
.param dvg='pr*limit(0,0.03)'
.subckt nch d g s b w=1u l=1u
.param dvl='mm*agauss(0,1,1)*4e-9/sqrt(w*l)'
m1 d g s b nm w=w l=l delvto='dvl+dvg'
.model nm nmos level=14 version=4.8 vth0=0.4 toxe=3e-9
.ends
.endl
"""
KIT = """format = 1
library = "corners.lib"
corners = { tt = "typical" }
statistics.mismatch.params = { mm = 1 }
statistics.global.params = { pr = 1 }
devices.nch = { polarity = "n", supply = 1.2, w = ["1u", "10u"], l = ["0.5u", "2u"] }
"""


def test_only_what_falls_with_the_area_is_fitted_so(tmp_path):
    (tmp_path / "corners.lib").write_text(LIBRARY)
    (tmp_path / "mine.toml").write_text(KIT)
    mismatch, process = measure_statistics(read_kit(tmp_path / "mine.toml"))
    assert (mismatch.distribution, process.distribution) == ("gauss", "limit")
    assert mismatch.dvt == pytest.approx({"a": 4e-3 / 0.5**0.5}, rel=0.03)
    assert process.dvt == pytest.approx({"": 0.03}, rel=0.03)
