"""docs/parameters.md is current, and the traps that it warns of are real."""

import runpy
from pathlib import Path

import pytest
from pinchoff import SimulationError, build_plugin
from pinchoff.ngspice.simulator import simulate

DOCS = Path(__file__).parents[2] / "docs"


def test_the_tables_are_current():
    updated = runpy.run_path(DOCS / "update_parameters.py")["updated"]
    page = (DOCS / "parameters.md").read_text(encoding="utf-8")
    assert page == updated(page), "run `make docs`"
    assert updated(page.replace("| `vt0` |", "| `vto` |")) == page


def current(*lines):
    deck = "\n".join(["trap", *lines, "vd d 0 1"])
    return simulate(deck, ["op"], ["vd#branch"], plugins=[build_plugin()]).vectors["vd#branch"][0]


@pytest.mark.parametrize(
    "lines",
    [
        [".model x pinchoff(vt0=0.7)", "n1 d d 0 0 x"],
        [".model x pinchoff", ".subckt fet d", "n1 d d 0 0 x", ".ends", "x1 d fet m=3"],
        [".model x pinchoff", ".param temp=85", "n1 d d 0 0 x"],
        [".model x pinchoff", ".option defw=5u defl=3u", "n1 d d 0 0 x"],
    ],
)
def test_what_ngspice_silently_ignores(lines):
    assert current(*lines) == current(".model x pinchoff", "n1 d d 0 0 x")


def test_a_size_that_relies_on_scale_is_refused():
    with pytest.raises(SimulationError, match="out of bounds"):
        current(".model x pinchoff", ".option scale=1u", "n1 d d 0 0 x w=2 l=0.13")
