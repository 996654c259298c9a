"""Kits by name, against bare ngspice: our own toy, and the real ones where they are at hand."""

import json
import shutil
import warnings

import pinchoff
import pytest
from pinchoff import InputError, KitDevice, PinchoffWarning
from pinchoff.engines import evaluate
from pinchoff.models.kit import kit_model, read_kit, shipped_kits
from pinchoff.models.points import Grid, Points
from pinchoff.ngspice.program import run_deck


def bare(folder, load, instance, volts):
    """Return the drain's current and capacitance, with gate and drain at `volts`."""
    (folder / "bare.cir").write_text(
        f"bare\n{load}\nx1 d g 0 0 {instance}\nvg g 0 {volts}\nvd d 0 dc {volts} ac 1\n"
        ".option reltol=1e-7\n.control\nset numdgt=12\nop\nlet id = -i(vd)\nprint id\n"
        "ac lin 1 1k 1k\n"
        "let cdd = -imag(i(vd))/(2*pi*1k)\nprint cdd\nquit\n.endc\n.end\n"
    )
    found = run_deck(folder / "bare.cir", measures=["id", "cdd"]).measures
    return pytest.approx([found["id"], found["cdd"]], rel=1e-5, abs=0)


def ours(model, volts, **options):
    found = pinchoff.sweep(model, vg=volts, vd=volts, outputs="id,cdd", **options)
    return [found["id"].item(), found["cdd"].item()]


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("corner", "section"), [("tt", "typical"), ("SF", "slow_fast"), ("fast",) * 2]
)
def test_a_device_is_placed_as_the_kits_symbol_would(toy_kit, corner, section):
    load = f".lib {toy_kit.parent}/models/corners.lib {section}\n.option wnflag=1"
    line = (
        "toy_pfet w=12 l=0.5 nf=4 ad=1.8 as=2.7 pd=13.2 ps=19.8 nrd=0.025 nrs=0.025 sa=0.4 sb=0.5"
    )
    expected = bare(toy_kit.parent, load, line, -1.5)
    model, sizes = KitDevice(toy_kit, "pfet", corner=corner), {"w": "12u", "l": "0.5u"}
    with warnings.catch_warnings(action="error"):
        assert ours(model, -1.5, **sizes, instance={"nf": 4, "sa": "0.4u", "sb": 5e-7}) == expected
    with pytest.warns(PinchoffWarning, match="kit's unit"):
        assert ours(model, -1.5, **sizes, instance={"nf": 4, "sa": 0.4, "sb": 0.5}) == expected


@pytest.mark.parametrize("corner", ["tt", "ss"])
@pytest.mark.parametrize(("device", "volts"), [("nfet_03v3", 2), ("pfet_06v0", -3)])
def test_gf180_agrees_with_bare_ngspice(pdk_root, tmp_path, corner, device, volts):
    folder = pdk_root / "gf180mcuD/libs.tech/ngspice"
    section = corner.replace("tt", "typical")
    load = f".include {folder}/design.ngspice\n.lib {folder}/sm141064.ngspice {section}"
    line = f"{device} w=2u l=1u ad=0.36p as=0.36p pd=4.36u ps=4.36u nrd=0.09 nrs=0.09"
    model = KitDevice("gf180", device, corner=corner, pdk_root=pdk_root)
    assert ours(model, volts, w="2u", l="1u") == bare(tmp_path, load, line, volts)


def test_fingers_too_narrow_for_their_bin_are_refused_with_the_cause(pdk_root):
    grid = {"w": "4u", "l": "0.28u", "vg": "-3:3:0.5", "vd": "0:3:1", "instance": {"nf": 10}}
    with pytest.raises(pinchoff.SimulationError, match=r"total width.*wnflag=1"):
        pinchoff.sweep(KitDevice("gf180", "nfet_03v3", pdk_root=pdk_root), **grid)
    by_finger = KitDevice("gf180", "nfet_03v3", pdk_root=pdk_root, options=["wnflag=1"])
    assert pinchoff.sweep(by_finger, **grid)["id"].notnull().all()


@pytest.mark.parametrize(("device", "volts"), [("nfet_01v8", 1.2), ("pfet_g5v0d10v5", -3)])
def test_sky130_agrees_with_bare_ngspice(pdk_root, tmp_path, device, volts):
    folder, name = pdk_root / "sky130A/libs.tech/combined/continuous", f"sky130_fd_pr__{device}"
    files = ["parameters_fet_ff", "parameters_res_nom", "parameters_cap_nom", "models_global"]
    load = "".join(f".include {folder}/{file}.spice\n" for file in [*files, f"models_fet/{name}"])
    load += (
        ".param mc_mm_switch=0 mc_pr_switch=0 corner_factor=1 process_mc_factor=1 mismatch_factor=1"
    )
    line = f"{name} w=2 l=0.7 ad=0.58 as=0.58 pd=4.58 ps=4.58 nrd=0.145 nrs=0.145"
    model = KitDevice("sky130", name, corner="ff", pdk_root=pdk_root)
    assert ours(model, volts, w="2u", l="0.7u") == bare(tmp_path, load, line, volts)


@pytest.mark.parametrize("kit", ["gf180", "sky130"])
def test_every_device_runs_at_the_ends_of_its_valid_sizes(pdk_root, kit):
    for name, device in read_kit(kit).devices.items():
        on, valid = device.polarity * device.info.supply, device.info.valid
        grid = Grid(w=valid["w"], l=valid["l"], vg=on, vd=on)
        found = evaluate(KitDevice(kit, name, pdk_root=pdk_root), grid, ["id"])["id"]
        assert (device.polarity * found > 1e-7).all(), name


@pytest.mark.parametrize(
    ("switches", "cure"),
    [
        ("sw_mismatch=1 sw_global=0", "give --param sw_mismatch=0, or"),
        ("sw_mismatch=0 sw_global=1", "give --param sw_global=0, or"),
        ("sw_mismatch=1 sw_global=1", "give --param sw_mismatch=0 --param sw_global=0, or"),
    ],
)
def test_statistics_that_are_on_are_refused_by_their_switch(cli, toy_kit, switches, cure):
    edit(toy_kit.with_name("models") / "devices.inc", "sw_mismatch=0 sw_global=0", switches)
    command = ["sweep", "--kit", toy_kit, "--device", "nfet", "--vg", 1, "--outputs", "id"]
    done = cli(*command)
    assert done.status == 2 and cure in done.err and "devices.inc, line 4" in done.err
    assert cli(*command, "--param", "sw_mismatch=0", "--param", "sw_global=0").status == 0


def test_a_real_kits_mismatch_section_is_refused_by_its_switch(pdk_root):
    with pytest.raises(InputError, match=r"section tt_mm .* give --param mc_mm_switch=0, or"):
        pinchoff.sweep(KitDevice("sky130", "nfet_01v8", corner="tt_mm", pdk_root=pdk_root))


def test_monte_carlo_may_draw(toy_kit):
    model = kit_model(KitDevice(toy_kit, "nfet"), ["mismatch"])
    first, second = (
        evaluate(model, Points(w=1e-6, l=1e-6, vg=1, vd=1), ["id"])["id"] for _ in "12"
    )
    assert first != second


def test_defaults_stay_inside_the_valid_sizes_and_others_are_reported(toy_kit):
    edit(toy_kit, 'l = ["0.2u", "4u"]', 'l = ["1.5u", "3u"]')
    with warnings.catch_warnings(action="error"):
        assert pinchoff.sweep(KitDevice(toy_kit, "nfet"), vg=1, outputs="id")["l"] == 1.5e-6
    with pytest.warns(PinchoffWarning, match=r"l = 1 um \(valid 1.5 um to 3 um\)"):
        pinchoff.sweep(KitDevice(toy_kit, "nfet"), l=1e-6, vg=1, outputs="id")


@pytest.mark.parametrize("root", ["$PDK_ROOT", "option", "variant", "ciel"])
def test_a_kit_is_found_where_it_is_installed(cli, toy_kit, tmp_path, monkeypatch, root):
    installed = tmp_path / (".ciel" if root == "ciel" else "pdks")
    installed.mkdir()
    shutil.move(toy_kit.with_name("models"), tmp_path / "version")
    (installed / "toyA").symlink_to(tmp_path / "version")
    edit(toy_kit, '["models"]', '["toyB", "toyA"]')
    monkeypatch.delenv("PDK_ROOT", raising=False)
    assert (
        "set PDK_ROOT or --pdk-root to the folder that holds toyB/corners.lib"
        in cli("kits", toy_kit).out
    )
    if root in ("$PDK_ROOT", "ciel"):
        monkeypatch.setenv(
            *(("HOME", str(tmp_path)) if root == "ciel" else ("PDK_ROOT", str(installed)))
        )
    options = {"option": ["--pdk-root", installed], "variant": ["--pdk-root", installed / "toyA"]}
    (found,) = json.loads(cli("kits", toy_kit, *options.get(root, []), "--json").out)["kits"]
    assert (found["folder"], found["corners"]["ss"]) == (str(installed / "toyA"), "slow")
    assert (
        "pfet    p     1.8 V   200 nm to 4 um  500 nm to 8 um"
        in cli("kits", toy_kit, *options.get(root, [])).out
    )


def test_the_shipped_descriptions_have_every_device():
    assert {kit: len(read_kit(kit).devices) for kit in shipped_kits()} == {
        "gf180": 7,
        "sg13g2": 4,
        "sky130": 9,
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--kit gf18 --device a", "did you mean 'gf180'"),
        ("--kit gf180 --device nfet_03v3 --pdk-root nowhere", "set PDK_ROOT or --pdk-root"),
        ("--kit TOY", "give a --device: nfet, pfet"),
        ("--kit TOY --device nfat", "did you mean 'nfet'"),
        ("--kit TOY --device nfet --corner hot", "no section 'hot'; it has typical, slow"),
        ("--kit TOY --device nfet --set ng=2", "unknown instance parameter 'ng'"),
        ("--kit TOY --device nfet --set nf=1.5", "whole number"),
        ("--kit TOY --device nfet --polarity p", "either --kit or --polarity"),
        ("sg13g2_lv_n --kit TOY --device nfet", "either CARD or --kit"),
        ("--device nfet", "a --kit with its --device"),
    ],
)
def test_what_is_missing_gets_one_message_with_the_cure(cli, toy_kit, words, message):
    done = cli("sweep", *(toy_kit if word == "TOY" else word for word in words.split()))
    assert (done.status, done.err.count("\n")) == (2, 1) and message in done.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "upgrade"),
        ("format = 1", "", "format is missing"),
        ("fingers =", "finger =", "did you mean 'fingers'"),
        ("supply = 1.8", "", r"devices\.nfet: supply is missing"),
        ('"0.5u", "8u"', "0.5, 8", "write 0.5u"),
        ('"um"', '"nm"', "unknown unit"),
        ('"wnflag=1"', '"a\\n.end"', "NAME or NAME=VALUE"),
        ('"toy_"', '"old_"', "has no old_nfet"),
        ("unit =", "plugins = [[]]\nunit =", "at least one place"),
        ("unit =", 'plugins = ["gone.osdi"]\nunit =', r"needs its plugin .*gone\.osdi.* --osdi"),
    ],
)
def test_a_wrong_description_is_refused(toy_kit, old, new, message):
    edit(toy_kit, old, new)
    with pytest.raises(InputError, match=message):
        pinchoff.sweep(KitDevice(toy_kit, "nfet"))


def test_an_older_revisions_name_is_tried_next(toy_kit):
    expected = ours(KitDevice(toy_kit, "nfet"), 1)
    edit(toy_kit.with_name("models") / "devices.inc", "toy_nfet", "nmos_1p8")
    edit(toy_kit, 'polarity = "n"', 'polarity = "n", aliases = ["nmos_1p8"]')
    assert ours(KitDevice(toy_kit, "nfet"), 1) == expected
