"""Reading and running a user's netlist as bare ngspice would, and knowing how the run ended."""

import math
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from pinchoff import InputError, KitDevice, PinchoffWarning, sweep
from pinchoff.base.resources import cache_dir
from pinchoff.engines.decks import run
from pinchoff.models.deck import Condition, read_deck
from pinchoff.models.draws import Draws
from pinchoff.models.kit import find_kit, kit_model, read_kit, stored_kit_device
from pinchoff.models.spice_text import needed, numbered, uncommented
from pinchoff.ngspice.output import Ending
from pinchoff.ngspice.program import run_program
from pinchoff.toolchain.locate import find_program

RC = "rc\nv1 a 0 dc 1 ac 1 pulse 0 1 0 1p 1p 1\nr1 a b 1k\nc1 b 0 1p\n"
BREAKS_OFF = "bx x 0 v = time>1n ? sqrt(1n-time)+1/(v(x)-v(x)) : 0\nrx x 0 1k\n"
HALF = "tran 10p 3n\nmeas tran half when v(b)=0.5"
SOURCE = """a1 %v([in]) src
.model src filesource (file="Data/In.txt" amploffset=[0] amplscale=[1])
r2 in 0 1k
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write files under a folder that is the current one, and holds the home."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PINCHOFF_CACHE", str(cache_dir()))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("SPICE_USERINIT_DIR", raising=False)

    def write(name, text, commands=""):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n.control\n{commands}\n.endc\n.end\n" if commands else text)
        return path

    return write


def bare(netlist, name):
    """Return what the program itself prints for a name, started here as a user would."""
    command = [find_program().path, "-b", netlist]
    printed = subprocess.run(command, capture_output=True, text=True).stdout
    return pytest.approx(float(printed.partition(f"{name} = ")[2].split()[0]), rel=1e-5)


@pytest.mark.parametrize(
    ("circuit", "commands", "ending", "fault"),
    [
        ("", HALF, Ending.FINISHED, ""),
        (BREAKS_OFF, HALF, Ending.ABORTED, "Timestep too small"),
        ("", f"{HALF}\ndc vnone 0 1 1", Ending.ABORTED, "vnone"),
        ("x1 a none\n", HALF, Ending.ABORTED, "none"),
        (
            "",
            "stop when time>0.5n\n" + HALF.replace("3n", "3n\ndelete all\nresume"),
            Ending.FINISHED,
            "",
        ),
        ("", f"stop when v(b)>0.6\n{HALF}", Ending.FINISHED, ""),
        (
            BREAKS_OFF,
            "stop when time>0.5n\ntran 10p 3n\ndelete all\nresume",
            Ending.ABORTED,
            "small",
        ),
        ("", f"{HALF}\nquit 3\n", Ending.FINISHED, ""),
        ("", f"{HALF}\nif 1\nquit 3\nend", Ending.ABORTED, "status 3"),
        ("", f"{HALF}\nmeas tran late when v(b)=2", Ending.NO_VALUE, "no value for late"),
        ("", f"{HALF}\nif 0\nmeas tran never max v(b)\nend", Ending.NO_VALUE, "never"),
        ("", f"{HALF}\nprint v(none)", Ending.NO_VALUE, "none"),
        ("", "repeat\nop\ndestroy all\nend", Ending.KILLED, "stopped after"),
    ],
)
def test_how_a_run_ended(write, circuit, commands, ending, fault):
    deck = read_deck(write("a.cir", RC + circuit, commands))
    found = run(deck, timeout=0.2 if ending is Ending.KILLED else 60)
    assert (found.ending, fault in found.fault, bool(found.fault)) == (ending, True, bool(fault))
    counts = ending in (Ending.FINISHED, Ending.NO_VALUE)
    assert found.values == ({"half": pytest.approx(1e-9 * math.log(2), 2e-3)} if counts else {})


def test_a_killed_run_gives_nothing(write, monkeypatch):
    real = find_program().path
    script = f'#!/bin/sh\n"{real}" "$@"\n[ "$1" = --version ] || kill -9 $$\n'
    (program := write("bin/ngspice", script)).chmod(0o755)
    monkeypatch.setenv("PINCHOFF_NGSPICE", str(program))
    found = run(read_deck(write("a.cir", RC, HALF)), plots=True)
    assert (found.ending, found.values, found.plots) == (Ending.KILLED, {}, ())
    assert "status -9" in found.fault


@pytest.mark.parametrize("setting", ["nopadding", "filetype=ascii", "appendwrite"])
def test_plots_are_read_however_they_are_written(write, setting):
    commands = f"set {setting}\n{HALF}\nlet long=vector(9999)\nac dec 2 1 1g\ndestroy all\nop"
    plots = run(read_deck(write("a.cir", RC, commands)), plots=True).plots
    transient, ac, op = plots
    assert transient.vectors["v(b)"] == pytest.approx(-np.expm1(-transient.axis / 1e-9), abs=2e-3)
    assert ac.vectors["v(b)"] == pytest.approx(1 / (1 + 2e-9j * np.pi * ac.axis))
    assert (op.scale, op.vectors["v(b)"].tolist()) == ("", [1])


@pytest.mark.parametrize(
    "place",
    ["design/.spiceinit", "design/spice.rc", "named/.spiceinit", ".spiceinit", "home/.spiceinit"],
)
def test_the_start_up_file_that_ngspice_reads_holds(write, monkeypatch, tmp_path, place):
    monkeypatch.setenv("SPICE_USERINIT_DIR", str(tmp_path / "named"))
    monkeypatch.setenv("CELLS", str(tmp_path / "Cells"))
    write("home/spice.rc", "option rshunt=1")
    write("Cells/r.inc", "r2 b 0 1k")
    write("Cells/more", "a title\n.control\nset units=degrees\n.endc\n")
    start = "option rshunt=1k ; a comment\nsetcs sourcepath = ( $sourcepath $CELLS )\nsource more"
    write(place, start + "\necho stray = 1.0e+00\n")
    commands = "ac lin 1 1g 1g\nlet angle=ph(v(b))\nprint angle"
    deck = read_deck(netlist := write("design/a.cir", RC + ".include r.inc", commands))
    assert tmp_path / place in deck.files
    expected = -math.degrees(math.atan(2 * math.pi / 3))
    assert run(deck).values == {"angle": pytest.approx(expected, rel=1e-5)}
    assert expected == bare(netlist, "angle")
    plain = write("elsewhere/run.cir", deck.plain("run.cir", Condition()))
    assert run_program(plain).values["angle"] == pytest.approx(expected, rel=1e-5)


def test_the_start_up_file_keys_the_run_but_sets_no_temperature(write):
    netlist = write("a.cir", RC, HALF)
    before = read_deck(netlist).library.digest
    write(".spiceinit", "set enable_noisy_r\noption temp=50\n")
    assert read_deck(netlist).library.digest != before
    deck, temps = read_deck(netlist).without_own_condition()
    assert (temps, run(deck, Condition(temp=85)).temps) == (["50"], {85})


def test_a_netlists_own_option_wins(write):
    write(".spiceinit", "option rshunt=1k")
    netlist = write("a.cir", "t\ni1 0 a 1m\n.option rshunt=2k", "op\nprint a")
    assert run(read_deck(netlist)).values["a"] == bare(netlist, "a") == 2


def test_includes_are_sought_in_ngspices_order(write):
    netlist = write("design/a.cir", RC + ".include r.inc", "op\nprint v(b)")
    write("design/.spiceinit", "set sourcepath = ( cells )")
    for ohms, folder in enumerate(["design", "cells", "."], start=1):
        write(f"{folder}/r.inc", f"r2 b 0 {ohms}k")
        assert run(read_deck(netlist)).values["v(b)"] == bare(netlist, "v(b)")
    assert run(read_deck(netlist)).values["v(b)"] == 0.75


@pytest.mark.parametrize(
    ("start", "load"),
    [
        ("set ngbehavior=ltps", ".include vendor.lib"),
        ("set ngbehavior=ltpsa", ".lib vendor.lib"),
        ("set ngbehavior=lt", ".lib 'vendor.lib'"),
        ("", ".incpslt vendor.lib"),
    ],
)
def test_what_ngspice_translates_from_another_dialect_still_is(write, start, load):
    write(".spiceinit", start)
    write("design/vendor.lib", ".inc inner.lib\n.model ideal d(ron=1k roff=1meg vfwd=0.2)\n")
    inner = write("design/inner.lib", ".subckt load p\nd1 p 0 ideal\n.ends\n")
    netlist = write("design/a.cir", f"{RC}{load}\nx1 b load", "op\nprint v(b)")
    deck = read_deck(netlist)
    assert run(deck).values["v(b)"] == bare(netlist, "v(b)") == 0.5999
    plain = write("elsewhere/run.cir", deck.plain("run.cir", Condition()))
    assert run_program(plain).values == {"v(b)": pytest.approx(0.5999, rel=1e-5)}
    before = deck.library.digest
    inner.write_text(inner.read_text().replace("p 0", "0 p"))
    assert read_deck(netlist).library.digest != before


def test_a_kit_in_pspices_dialect(write):
    # Level 7 is BSIM3 to PSpice, and another model to ngspice.
    write("models/nch.lib", ".model nch nmos level=7 vth0=0.4 tox=4n\n")
    write("models/fets.lib", ".lib nch.lib\n")
    description = """format = 1
    include = "models/fets.lib"
    startup = "ngbehavior=ps"
    instance = "M1 {d} {g} {s} {b} {model} w={w} l={l}"
    devices.nch = { polarity = "n", supply = 1.8, w = ["1u", "9u"], l = ["1u", "9u"] }"""
    kit = write("mine.toml", description)
    circuit = "t\n.lib models/fets.lib\nv1 d 0 1\nm1 d d 0 0 nch w=1u l=1u"
    netlist = write("a.cir", circuit, "op\nlet id=-i(v1)\nprint id")
    found = [sweep(KitDevice(kit, "nch"), w="1u", l="1u", vg=1, vd=1, outputs="id")["id"].item()]
    for start in ("", "set ngbehavior=ps"):
        write(".spiceinit", start)
        found.append(run(read_deck(netlist, read_kit(kit), [kit.parent])).values["id"])
    netlist.write_text(netlist.read_text().replace("fets", "nch"))
    assert found == [bare(netlist, "id")] * 3
    write("models/fets.lib", ".incpslt nch.lib\n")
    with pytest.raises(InputError, match=r"line 1: only a netlist can have \.incpslt"):
        sweep(KitDevice(kit, "nch"))


def test_a_section_may_stand_in_a_file_that_the_library_includes(write):
    write("all.lib", ".include loads.lib\n.lib other\n.endl\n")
    write("loads.lib", ".lib light\nr2 b 0 3k\n.endl\n.lib heavy\nr2 b 0 1k\n.endl\n")
    netlist = write("a.cir", RC + ".lib all.lib light", "op\nprint v(b)")
    assert run(read_deck(netlist)).values["v(b)"] == bare(netlist, "v(b)") == 0.75
    assert run(read_deck(netlist, corner="heavy")).values["v(b)"] == 0.5


def test_a_start_up_files_variables_and_conditions(write):
    write("Cells/r.inc", "r2 b 0 3k")
    start = "setcs cells = Cells\nsetcs sourcepath = ( $sourcepath $cells )\n"
    write(".spiceinit", start)
    netlist = write("a.cir", RC + ".include r.inc", "op\nprint v(b)")
    assert run(read_deck(netlist)).values["v(b)"] == bare(netlist, "v(b)") == 0.75
    write(".spiceinit", f"if $?leaky\n{start}end\n")
    with pytest.raises(InputError, match="sourcepath under a condition"):
        read_deck(netlist)


def test_the_files_that_a_netlist_reads_are_among_its_sources(write, tmp_path):
    data = write("design/Data/In.txt", "0 0\n1e-10 0.5\n1 0.5\n")
    script = write("design/more.sp", "*ng_script\nlet twice = 2 * top\n")
    commands = "tran 0.1n 1n\nmeas tran top max v(in)\nsource $inputdir/more.sp\nprint twice"
    with pytest.warns(PinchoffWarning, match="runs a command"):
        deck = read_deck(write("design/a.cir", RC + SOURCE, commands))
    assert {data, script} <= set(deck.files) and not deck.untracked
    assert run(deck).values == {"top": 0.5, "twice": 1}
    plain = write("elsewhere/run.cir", deck.plain("run.cir", Condition()))
    assert run_program(plain).values == {"top": 0.5, "twice": 1}
    before = deck.library.digest
    data.write_text("0 0\n1e-10 0.25\n1 0.25\n")
    assert (deck.library.digest != before, run(deck).values["top"]) == (True, 0.25)


@pytest.mark.parametrize(
    "named", ["file=in.txt", 'file = "in.txt"', '\n+ FILE="IN.txt"', "file={name}"]
)
def test_a_data_file_is_found_however_it_is_named(write, named):
    data = write("design/in.txt", "0 0.5\n1 0.5\n")
    circuit = RC + SOURCE.replace('file="Data/In.txt"', named)
    circuit += '.param name="in.txt"' if "{" in named else ""
    deck = read_deck(write("design/a.cir", circuit, "tran 0.1n 1n\nmeas tran top max v(in)"))
    assert (data in deck.files, run(deck).values) == (True, {"top": 0.5})


def test_what_a_script_writes_and_reads_back_is_no_source(write):
    stale = write("mine.raw", "from an earlier run")
    deck = read_deck(write("a.cir", RC, "op\nwrite mine.raw\nload mine.raw\nprint v(b)"))
    assert (deck.sources.data, run(deck).values) == ((), {"v(b)": 1})
    assert stale.read_text() == "from an earlier run"
    assert read_deck(write("b.cir", RC, "load run$n.raw")).untracked == ("load run$n.raw",)


def test_a_files_name_stays_text_in_a_plain_deck(write):
    write(".spiceinit", "set units=degrees")
    with pytest.raises(InputError, match="cannot name"):
        read_deck(write("a.cir", RC, HALF)).plain("`touch x`.cir", Condition())


@pytest.mark.parametrize(
    "comment", ["// a", "  // a", "$ a", " $a", "# a", "* a", "", "*# echo a", "; a", " ; a"]
)
def test_a_continuation_stays_with_what_ngspice_gives_it_to(comment):
    library = f".model used r r=1k\n.model unused r r=1k\n{comment}\n+ tc1=1\n"
    library += f".model other r r=1k\n{comment}\n+ tc1=0.5"
    kept = "\n".join(line.text for line in needed(numbered(library), "used other"))
    assert "unused" not in kept
    circuit = "i1 0 a 1m\nr1 a 0 used\ni2 0 b 1m\nr2 b 0 other\n.temp 29"
    commands = ".control\nop\nprint v(a) v(b)\nquit\n.endc\n.end"
    cut, whole = (
        run_program(f"t\n{one}\n{circuit}\n{commands}\n").values for one in (kept, library)
    )
    assert cut == whole == {"v(a)": 1, "v(b)": 1 if ";" in comment else 2}


def test_a_file_that_two_of_a_kits_subcircuits_include_goes_with_the_unused_one(write, toy_kit):
    devices, folder = toy_kit.parent / "models/devices.inc", toy_kit.parent / "models"
    write(folder / "body.inc", "r1 p 0 1k")
    loads = "".join(f".subckt {name} p\n.include body.inc\n.ends\n" for name in ("used", "unused"))
    devices.write_text(devices.read_text() + loads)
    deck = read_deck(
        write("a.cir", "t\n.lib corners.lib fast\nx1 a used"), read_kit(toy_kit), [folder]
    )
    assert deck.sources.text.count("r1 p 0") == 1


def test_a_call_needs_no_model_of_its_subcircuits_name():
    found = numbered(".model a.1 nmos\n.subckt a d\nr1 d 0 1\n.ends a")
    assert [len(needed(found, user)) for user in ("x1 n a", "x1 n a\nm1 n n 0 0 a")] == [3, 4]


def test_quotes_hold_no_comment():
    assert (
        uncommented('.model A table2d file="a;b//c $d" ; e') == '.model a table2d file="a;b//c $d"'
    )
    assert uncommented('echo "A $ b" $c $ d', is_command=True) == 'echo "A $ b" $c'


@pytest.mark.parametrize(
    ("draw", "kind", "sigma"),
    [
        ("agauss(2,0.3,3)", "gauss", 0.1),
        ("gauss(2,0.3,3)", "gauss", 0.2),
        ("aunif(2,0.3)", "unif", 0.3 / 3**0.5),
        ("UNIF (2,0.3)", "unif", 0.6 / 3**0.5),
        ("limit(2,max(0.3,0))", "limit", 0.3),
    ],
)
def test_every_random_function_is_pinned(draw, kind, sigma):
    draws = Draws(numbered(f".param x={{{draw}}}\nv1 a 0 {{x}}"))
    assert (draws.kinds, draws.shared) == ({"x.0": kind}, {"x.0": True})
    texts = (
        f"t\n{draws.pinned(one)}\n.control\nop\nprint a\nquit\n.endc\n" for one in (None, "x.0")
    )
    assert [run_program(one).values["a"] for one in texts] == pytest.approx([2, 2 + sigma], 1e-5)


def test_draws_in_functions():
    library = ".func shift(s) {agauss(0,s,1)}\n.subckt r a\nr1 a 0 {1+shift(0.1)}\n.ends"
    assert Draws(numbered(library)).shared == {"shift.0": False}
    with pytest.raises(InputError, match=r"shift\(\) draws for several"):
        Draws(numbered(library + "\n.param x={shift(1)}"))
    with pytest.raises(InputError, match=r"no twin follows trrandom"):
        Draws(numbered("v1 a 0 trrandom(2 1n)"))


def linked(folder, source):
    folder.mkdir(parents=True)
    for path in source.iterdir():
        (folder / path.name).symlink_to(path)
    return folder


def test_gf180s_files_go_by_either_name(write, pdk_root, tmp_path):
    kit, folder = read_kit("gf180"), tmp_path / "gf180mcuD/libs.tech/ngspice"
    for path in find_kit(kit, pdk_root).glob("*.ngspice"):
        text = path.read_text(errors="replace").replace(".ngspice", ".spice")
        (folder / path.name).symlink_to(write(folder / f"{path.stem}.spice", text))
    circuit = "t\n.include design.{0}\n.lib sm141064.{0} typical\nv1 d 0 1\n"
    circuit += "x1 d d 0 0 nfet_03v3 w=2u l=0.28u"
    currents = []
    for suffix, corner in ("ngspice", "tt"), ("spice", "tt"), ("spice", "ss"):
        netlist = write("a.cir", circuit.format(suffix), "op\nprint i(v1)")
        currents.append(-run(read_deck(netlist, kit, [folder], corner=corner)).values["i(v1)"])
    assert currents[0] == currents[1] == pytest.approx(64.33e-6, rel=1e-3)
    assert currents[2] < 0.8 * currents[1]


def test_sg13cmos5l_has_its_own_other_devices(write, tmp_path, monkeypatch):
    kit, models = read_kit("sg13g2"), "libs.tech/ngspice/models"
    write(f"ihp-sg13g2/{models}/cornerMOSlv.lib", ".lib mos_tt\n.endl")
    write("ihp-sg13g2/libs.tech/ngspice/osdi/psp103.osdi", "")
    monkeypatch.setenv("PDK", "ihp-sg13cmos5l")
    with pytest.raises(InputError, match=r"ihp-sg13cmos5l.*as \$PDK asks"):
        find_kit(kit, tmp_path)
    folder = linked(tmp_path / "ihp-sg13cmos5l" / models, tmp_path / "ihp-sg13g2" / models)
    for variant in ("ihp-sg13g2", "ihp-sg13cmos5l"):
        write(f"{variant}/{models}/cornerCAP.lib", f".lib cap_typ\n.param of={variant}\n.endl")
    netlist = write("a.cir", "t\n.lib cornerMOSlv.lib mos_tt\n.lib cornerCAP.lib cap_typ")
    deck = read_deck(netlist, kit, [find_kit(kit, tmp_path)])
    assert find_kit(kit, tmp_path) == folder
    assert folder / "cornerCAP.lib" in deck.files
    assert [os.path.isfile(one) for one in deck.sources.plugins] == [True]  # noqa: PTH113


def test_gf180s_bins_go_by_total_width_unless_a_baseline_had_them_otherwise(pdk_root):
    def amps(device):
        at = {"w": "4u", "l": "0.28u", "vg": 0.8, "vd": 1.5, "instance": {"nf": 8}}
        return sweep(device, outputs="id", **at)["id"].item()

    device = KitDevice("gf180", "nfet_03v3", pdk_root=pdk_root)
    stored = {"name": "nfet_03v3", "kit": "gf180", "corner": "tt"}
    today = stored | {"options": kit_model(device).origin["options"]}
    found = [device, *(stored_kit_device(one, Path(), pdk_root) for one in (today, stored))]
    assert list(map(amps, found)) == pytest.approx([37e-6, 37e-6, 51e-6], rel=0.03)
