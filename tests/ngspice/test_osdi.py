"""A plugin rewritten as OSDI 0.3 holds every module, and gives the same results."""

import ctypes
import warnings

import pytest
from pinchoff import PinchoffWarning, ToolError, build_plugin
from pinchoff.ngspice.program import run_deck
from pinchoff.toolchain.compiler import compile_plugin
from pinchoff.toolchain.osdi import as_osdi_03, loadable

MODULES = """`include "disciplines.vams"
module first(a, b); inout a, b; electrical a, b;
    parameter real g = 1; analog I(a, b) <+ g * V(a, b);
endmodule
module second(a, b); inout a, b; electrical a, b, inner;
    parameter real k = 1;
    analog begin I(a, inner) <+ k * V(a, inner); I(inner, b) <+ V(inner, b); end
endmodule
module third(a, b); inout a, b; electrical a, b;
    parameter real c = 1; analog I(a, b) <+ c * V(a, b) * V(a, b);
endmodule
"""
DECK = """*
.model m1 first g=2
.model m2 second k=3
.model m3 third c=5
v1 a 0 2
v2 b 0 2
v3 c 0 2
n1 a 0 m1
n2 b 0 m2
n3 c 0 m3
.control
op
let i1=-i(v1)
let i2=-i(v2)
let i3=-i(v3)
print i1 i2 i3
quit
.endc
.end
"""


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    (folder / "pinchoff.va").write_text(MODULES)
    compile_plugin(folder / "three.osdi", folder)
    return folder / "three.osdi"


def test_every_module_runs_in_the_loader_of_osdi_03(three, tmp_path):
    old = as_osdi_03(three)
    library = ctypes.CDLL(str(old))
    assert ctypes.c_uint32.in_dll(library, "OSDI_VERSION_MINOR").value == 3
    assert not hasattr(library, "OSDI_DESCRIPTOR_SIZE")
    (tmp_path / "deck.cir").write_text(DECK)
    currents = run_deck(tmp_path / "deck.cir", [old]).measures
    assert currents == pytest.approx({"i1": 4, "i2": 1.5, "i3": 20}, rel=1e-6)


def test_only_an_old_ngspice_gets_a_copy_and_only_one(three):
    assert loadable(three, 44) == three
    old = loadable(three, 43)
    assert old != three and loadable(old, 42) == old == loadable(three, 42)


def test_a_plugin_that_cannot_be_rewritten_is_named(three, tmp_path):
    cut = tmp_path / "cut.osdi"
    cut.write_bytes(three.read_bytes()[:-3000])
    with pytest.raises(ToolError, match=r"cut\.osdi does not load"):
        as_osdi_03(cut)


def test_step_limiting_is_taken_out_of_our_model_and_reported_in_others(tmp_path):
    limited = MODULES.replace("c * V(a, b) *", 'c * $limit(V(a, b), "limvds") *')
    (tmp_path / "pinchoff.va").write_text(limited)
    compile_plugin(tmp_path / "limited.osdi", tmp_path)
    with pytest.warns(PinchoffWarning, match="limited.osdi uses .limit"):
        as_osdi_03(tmp_path / "limited.osdi")
    with warnings.catch_warnings(action="error"):
        as_osdi_03(build_plugin())


def test_build_writes_osdi_03_when_asked_or_when_ngspice_needs_it(cli, tmp_path, monkeypatch):
    old = as_osdi_03(build_plugin()).read_bytes()
    assert cli("build", "-o", "asked.osdi", "--osdi", "0.3").status == 0
    assert (tmp_path / "asked.osdi").read_bytes() == old
    (tmp_path / "ngspice").write_text("#!/bin/sh\necho ngspice-42\n")
    (tmp_path / "ngspice").chmod(0o755)
    monkeypatch.setenv("PINCHOFF_NGSPICE", str(tmp_path / "ngspice"))
    assert cli("build", "-o", "needed.osdi").status == 0
    assert (tmp_path / "needed.osdi").read_bytes() == old
    assert cli("build", "-o", "new.osdi", "--osdi", "latest").status == 0
    assert b"OSDI_DESCRIPTOR_SIZE" in (tmp_path / "new.osdi").read_bytes()
