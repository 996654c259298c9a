"""The real xschem netlists the example, ngspice runs it, and the symbols show the result."""

import math
import re
import shutil
import subprocess

import pytest
from pinchoff.base.resources import cache_dir
from pinchoff.ngspice.output import measurements
from pinchoff.toolchain.fetch import Program, fetch_program
from pinchoff.toolchain.locate import find_program

LAUNCHER = """\
#!/bin/sh
root=$(dirname "$(readlink -f "$0")")
for folder in "$root"/usr/lib/*-linux-* "$root"/lib/*-linux-*; do
    LD_LIBRARY_PATH="$folder${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
done
for folder in "$root"/usr/share/tcltk/tcl?.?; do
    [ -d "$folder" ] && export TCL_LIBRARY="$folder"
done
export LD_LIBRARY_PATH XSCHEM_SHAREDIR="$root/usr/share/xschem"
exec "$root/usr/bin/xschem" --rcfile "$root/rc" "$@"
"""
# xschem 2 takes its folder from no variable of the environment.
RC = "set XSCHEM_SHAREDIR $env(XSCHEM_SHAREDIR)\nsource [pwd]/xschemrc\n"
# xschem 2 reads no results, so this hands them to the symbols' code as xschem 3 does.
ANNOTATE = """
namespace eval ngspice {{ array set ngspice_data {{ {data} }} }}
proc to_eng value {{ return $value }}
set path {{{path}}}
set file [open shown w]; puts $file [pinchoff::annotation Nin1]; close $file; exit
"""


def add_launcher(root):
    (root / "xschem").write_text(LAUNCHER)
    (root / "rc").write_text(RC)
    (root / "xschem").chmod(0o755)


@pytest.fixture(scope="module")
def xschem():
    """The one on the PATH, or else the system's, fetched once into the cache."""
    fetched = cache_dir() / "xschem" / "xschem"
    if not (found := shutil.which("xschem")) and not fetched.exists():
        advice = "Install xschem, and put it on the PATH."
        fetch_program(Program("xschem", ["xschem"], advice, add_launcher), fetched.parent)
    return found or fetched


def test_the_example_runs_and_is_annotated(cli, xschem, tmp_path, monkeypatch):
    folder = tmp_path / "design"
    assert cli("build", "--xschem", folder).out.endswith("design/pinchoff.osdi\n")
    ngspice = find_program().path
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PWD", str(folder))
    monkeypatch.setenv("SPICE_ASCIIRAWFILE", "1")

    def run(*command, script=""):
        options = {"capture_output": True, "text": True, "timeout": 60}
        return subprocess.run(command, cwd=folder, input=script, **options).stdout

    run(xschem, "--no_x", "--no_readline", "--quit", "--netlist", "--spice", "example.sch")
    netlist = (folder / "example.spice").read_text()
    assert "Nin1 mirror inp tail 0 sg13g2_lv_n w=8u l=1u nf=2 m=1" in netlist
    assert "Nload2 out mirror vdd vdd sg13g2_lv_p w=8u l=1u nf=2 m=1" in netlist
    log = [f"stdout {line}" for line in run(ngspice, "-n", "-b", "example.spice").splitlines()]
    head, values = (folder / "example.raw").read_text().split("Values:")
    point = dict(zip(re.findall(r"(?m)^\t\d+\t(\S+)", head), values.split()[1:], strict=True))
    assert float(point["v(out)"]) == pytest.approx(0.7, abs=0.01)
    gm = float(point["@nin1[gm]"])
    assert measurements(log)["bandwidth"] == pytest.approx(gm / (2 * math.pi * 1e-12), rel=0.15)

    for path, prefix in ("", "@"), ("x1.x2.", "@n.x1.x2."):
        data = " ".join(f"{{{name.replace('@', prefix)}}} {value}" for name, value in point.items())
        run(xschem, "--no_x", "--no_readline", script=ANNOTATE.format(data=data, path=path))
        shown = dict(re.findall(r"(\S+) = ([-+.\de]+)", (folder / "shown").read_text()))
        assert list(shown) == ["id", "gm", "gds", "gm/id", "vth", "vdsat", "ic"]
        assert float(shown["gm"]) == pytest.approx(gm, rel=0.01)
        (folder / "shown").unlink()


def test_an_edited_example_is_kept(cli, tmp_path):
    assert cli("build", "--xschem", ".").status == 0
    (tmp_path / "example.sch").write_text("mine")
    assert "example.sch differs" in cli("build", "--xschem", ".").err
    assert (tmp_path / "example.sch").read_text() == "mine"
