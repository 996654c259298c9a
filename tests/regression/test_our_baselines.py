"""The shipped cards and testbenches have not moved. `make baselines` accepts a change."""

from pathlib import Path

import pinchoff
import pytest
from pinchoff.models.card_file import shipped_cards
from pinchoff.regression.store import read_baseline
from pinchoff.regression.suite import INVARIANTS
from pinchoff.report.regression import as_text

ROOT = Path(__file__).parents[2]
BASELINES = ROOT / "tests" / "baselines"


@pytest.mark.parametrize("name", [*shipped_cards(), "testbenches"])
def test_nothing_moved(name):
    result = pinchoff.check(BASELINES / name, jobs=1)
    assert result.passed, as_text(name, result)
    assert not result.notes
    assert name == "testbenches" or set(INVARIANTS.values()) <= set(result.unchanged)


def test_they_cover_what_is_shipped():
    assert {p.name for p in BASELINES.iterdir() if p.is_dir()} == {*shipped_cards(), "testbenches"}
    for name in shipped_cards():
        assert read_baseline(BASELINES / name).origin == {"name": name, "shipped": True}
    circuits = read_baseline(BASELINES / "testbenches").suites[""].circuits
    assert {c.file.resolve() for c in circuits} == set(ROOT.resolve().glob("testbenches/*.cir"))


def test_a_baseline_of_the_first_release_still_passes():
    """Never record this one again: it stands for the baselines in users' repositories."""
    result = pinchoff.check(Path(__file__).with_name("format1"), jobs=1)
    assert result.passed, as_text("format1", result)
    assert {"threshold", "flicker exponent", "circuit diode"} <= set(result.unchanged)
