"""docs/parameters.md is current, and the traps that it warns of are real."""

import re
import runpy
from pathlib import Path

import pytest
from pinchoff import SimulationError, build_plugin, reference
from pinchoff.ngspice.simulator import simulate
from pinchoff.toolchain.compiler import source_files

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


def test_equations_are_numbered_in_reading_order_and_cited_by_those_numbers():
    page = (DOCS / "equations.md").read_text(encoding="utf-8")
    numbers = re.findall(r"^\| (\d+\.\d+) \|", page, re.MULTILINE)
    order = [tuple(map(int, number.split("."))) for number in numbers]
    assert len(order) > 50 and order == sorted(set(order))
    modules = Path(reference.__file__).parent.rglob("*.py")
    for sources in source_files().values(), map(Path.read_bytes, modules):
        citations = re.findall(
            r"[Ee]q\. ((?:[\d.]+(?:, | to | and )?)+)", b"".join(sources).decode()
        )
        assert {*re.findall(r"\d+(?:\.\d+)?", " ".join(citations))} <= {*numbers, "2.1"}


def test_each_effect_has_a_file_with_its_source_and_a_reference_of_the_same_name():
    files = {
        Path(k).stem: v.decode() for k, v in source_files().items() if k.startswith("effects/")
    }
    modules = Path(reference.__file__).with_name("effects").glob("[a-z]*.py")
    assert files.keys() == {module.stem for module in modules}
    assert files.keys() >= {"dibl", "clm", "mobility", "velocity_saturation", "charge_sharing"}
    core = source_files()["ekv_core.vams"].decode()
    for name, text in files.items():
        assert "// Source: " in text and 'off="' in text, name
        assert all(f"{f}(" in core for f in re.findall(r"analog function real (\w+)", text)), name
