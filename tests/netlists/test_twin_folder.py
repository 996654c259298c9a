"""The shipped twins with no kit installed, and the twin of a user's own kit."""

import json
import re

import numpy as np
import pytest
from pinchoff import InputError, KitDevice, sweep, twin
from pinchoff.base.numbers import parse_number
from pinchoff.base.resources import cache_dir
from pinchoff.models.card_file import model_text
from pinchoff.models.control import user_spiceinit
from pinchoff.models.kit import read_kit
from pinchoff.models.spice_text import assignments
from pinchoff.models.twin import shipped_twin
from pinchoff.twins import folder

SKY = "sky130_fd_pr__nfet_01v8"
LIBRARY = {
    "sg13g2": ".lib cornerMOSlv.lib {0}\n.lib cornerMOShv.lib {0}",
    "sky130": ".lib sky130.lib.spice {0}",
    "gf180": ".include design.ngspice\n.lib sm141064.ngspice {0}",
}
NO_JUNCTIONS = "ad=0 as=0 pd=0 ps=0"
# What a schematic says, and the same for the bare card, worked out by hand.
CALLS = {
    ("sg13g2", "sg13_lv_nmos"): [
        ("", "w=0.35u l=0.34u ad=0.119p as=0.119p pd=1.38u ps=1.38u"),
        ("w=4u l=0.13u ng=4 m=3", "w=4u l=0.13u nf=4 m=3 ad=0.76p as=1.06p pd=5.52u ps=8.12u"),
        ("w=3u l=1u ng=3 trise=40", "w=3u l=1u nf=3 dtemp=40 ad=0.72p as=0.72p pd=5.44u ps=5.44u"),
        ("w=1u l=1u as=1p ad=2p ps=3u pd=4u", "w=1u l=1u as=1p ad=2p ps=3u pd=4u"),
    ],
    ("sky130", "nfet_01v8"): [
        ("", f"w=1u l=1u nrd=0.14 nrs=0.14 {NO_JUNCTIONS}"),
        (
            "L=0.15 W=6 nf=4 ad='int((nf+1)/2) * W/nf * 0.29' pd=7 nrd='0.3 / W' mult=3 m=3",
            "w=6u l=0.15u nf=4 m=3 ad=0.87p as=0 pd=7u ps=0 nrd=0.05 nrs=0.0233333333333",
        ),
        ("sa=0.3 sb=0.5 nrd=0 nrs=0", f"w=1u l=1u sa=0.3u sb=0.5u {NO_JUNCTIONS}"),
        ("sa=0.3 sb=0.5 nf=2 nrd=0 nrs=0", f"w=1u l=1u nf=2 {NO_JUNCTIONS}"),  # It lacks sd.
    ],
    ("gf180", "nfet_03v3"): [
        (call, f"{call} {NO_JUNCTIONS}")
        for call in ("w=1.2u l=0.5u", "w=4u l=0.3u nf=8", "w=90u l=60u nf=70", "w=0.3u l=2u")
    ],
    ("sky130", "pfet_g5v0d10v5"): [
        (f"w={w} l={l} nrd=0 nrs=0", f"w={w}u l={l}u {NO_JUNCTIONS}")
        for w, l in ((3, 0.5), (3.01, 0.55), (0.8, 3), (50, 20))
    ],
    ("gf180", "nfet_06v0"): [
        ("par=4 dtemp=50", f"w=10u l=0.7u {NO_JUNCTIONS}"),
        ("w=2u l=1u nf=2 m=2 ad=1p nrs=3", "w=2u l=1u nf=2 m=2 ad=1p as=0 pd=0 ps=0 nrs=3"),
    ],
}


def terminals(ngspice, made, header, devices):
    """Return each device's drain current, and the admittances that hold its two junctions."""
    lines, currents, admittances = [header], [], []
    for k, device in enumerate(devices):
        lines += [f"vd{k} d{k} 0 1", f"vg{k} g{k} 0 1.1", f"vs{k} s{k} 0 0"]
        lines += [f"vb{k} b{k} 0 -0.3 ac 1", f"{device[0]}{k} d{k} g{k} s{k} b{k}{device[1:]}"]
        currents.append(f"print i(vd{k})")
        admittances += [f"print imag(i(vd{k}))", f"print imag(i(vs{k}))"]
    commands = "\n".join(["op", *currents, "ac lin 1 1g 1g", *admittances])
    values, output = ngspice(made, "\n".join(lines), commands)
    assert len(values) == 3 * len(devices), output
    assert not re.search("(?i)warning|error", output), output
    return values


@pytest.mark.parametrize(("kit", "device"), CALLS)
def test_subcircuits_equal_the_bare_card(written, ngspice, kit, device):
    made, described = written(kit), read_kit(kit)
    name, header = described.device(device).models[0], LIBRARY[kit].format(described.corners["ss"])
    card, _, bins = shipped_twin(kit).of_device("ss", device)

    def bare(call):
        given = {"nf": 1} | {k: parse_number(v) for k, v in re.findall(r"(\w+)=(\S+)", call)}
        offsets = assignments(bins(given["w"], given["l"], given["nf"]))
        return " ".join(["n", device, call, *offsets])

    expected = terminals(
        ngspice, made, model_text(card), [bare(one[1]) for one in CALLS[kit, device]]
    )
    found = terminals(ngspice, made, header, [f"x {name} {one[0]}" for one in CALLS[kit, device]])
    assert found == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("kit", LIBRARY)
def test_every_device_runs_alone_at_every_corner(written, ngspice, kit):
    described, currents = read_kit(kit), {}
    lines = []
    for k, one in enumerate(described.devices.values()):
        w, l = (size / one.placement.unit for size in (2e-6, one.info.valid["l"][0]))
        call = f"x{k} d{k} d{k} 0 0 {one.models[0]} w={w:g} l={l:g}"
        lines.append(f"v{k} d{k} 0 {0.6 * one.polarity * one.info.supply:g}\n{call}")
    circuit = "\n".join(lines)
    commands = "op\n" + "\n".join(f"print abs(i(v{k}))" for k in range(len(lines)))
    for corner, section in described.corners.items():
        found, output = ngspice(
            written(kit), f"{LIBRARY[kit].format(section)}\n{circuit}", commands
        )
        assert len(found) == len(lines), output
        currents[corner] = np.array(found)
    assert all(currents["ss"] < currents["tt"])
    assert all(currents["tt"] < currents["ff"])


def test_ihps_switches_choose_other_cards(written, ngspice):
    settings = ("", "pre_layout=0", "rfmode=1", "rfmode=1 pre_layout=0")
    circuit = ".lib cornerMOSlv.lib mos_tt\nv1 d 0 1\n" + "\n".join(
        f"x{k} d d 0 0 sg13_lv_nmos w=8u l=0.13u ng=4 {one}" for k, one in enumerate(settings)
    )
    names = [f"@n.x{k}.nsg13_lv_nmos[{name}]" for name in ("rg", "cgdol") for k in range(4)]
    values, _ = ngspice(written("sg13g2"), circuit, f"op\nprint {' '.join(names)}")
    assert [value > 0 for value in values[:4]] == [False, False, True, True]
    assert len(set(values[4:])) == 4


def test_gf180s_noise_corner_raises_the_flicker_noise(written, ngspice):
    circuit = LIBRARY["gf180"].format("typical") + "\nv1 d 0 0.8\nx1 d d 0 0 nfet_03v3 l=1u"
    usual, worst = (
        ngspice(written("gf180"), f"{circuit}\n{line}", "op\nprint @n.x1.n0[sfl] i(v1)")[0]
        for line in ("", ".param fnoicor=1")
    )
    assert worst[0] / usual[0] == pytest.approx(3.5e42 / 3.2e41, rel=0.25)
    assert worst[1] == usual[1]


@pytest.mark.parametrize(
    ("kit", "section", "rest", "named"),
    [
        ("sg13g2", "mos_tt", "sg13_lv_nmos rfmode=2", "rfmode"),
        ("sky130", "ss", f"{SKY}\n.param corner_factor=0.5", "corner_factor"),
        ("gf180", "ss", "nfet_03v3\n.param fnoicor=2", "fnoicor"),
    ],
)
def test_a_setting_that_was_not_fitted_stops_the_run(written, ngspice, kit, section, rest, named):
    circuit = f"{LIBRARY[kit].format(section)}\nv1 d 0 1\nx1 d d 0 0 {rest}"
    values, output = ngspice(written(kit), circuit, "op\nprint i(v1)")
    assert not values
    assert f"error: this twin was not fitted for the given {named}" in output


def shifts(ngspice, made, header, call, name, count=400):
    lines = [header, ".option seed=5", "v1 d 0 0.1"]
    lines += [f"x{k} d d 0 0 {call}" for k in range(count)]
    commands = "op\n" + "\n".join(f"print @n.x{k}.{name}[dvt]" for k in range(count))
    values, output = ngspice(made, "\n".join(lines), commands)
    assert len(values) == count, output
    return np.array(values)


# The kits' own coefficients, in V um, over the root of the area that each counts.
@pytest.mark.parametrize(
    ("kit", "section", "call", "sigma"),
    [
        ("sg13g2", "mos_ss_mismatch", "sg13_lv_nmos w=4u l=1u m=4", 3.9e-3 / 4),
        ("sg13g2", "mos_ss_mismatch", "sg13_lv_nmos w=4u l=1u mm_ok=0", 0),
        ("sg13g2", "mos_ss", "sg13_lv_nmos w=4u l=1u", 0),
        ("sky130", "ff_ll_mm", f"{SKY}_lvt w=4 l=1 mult=4", 5.456e-3 / 4),
        ("sky130", "tt\n.param mc_mm_switch=1 mismatch_factor=2", f"{SKY}_lvt w=4 l=1", 5.456e-3),
        ("sky130", "tt", f"{SKY}_lvt w=4 l=1", 0),
        ("gf180", "ff\n.param sw_stat_mismatch=1", "nfet_03v3 w=1.9u l=0.65u par=4", 5.054e-3 / 2),
        ("gf180", "ff", "nfet_03v3", 0),
    ],
)
def test_mismatch_follows_the_kits_switches(written, ngspice, kit, section, call, sigma):
    name = "n0" if kit == "gf180" else "n" + call.split()[0]
    found = shifts(ngspice, written(kit), LIBRARY[kit].format(section), call, name)
    assert found.std() == pytest.approx(sigma, rel=0.1)


def test_a_global_draw_is_shared_and_drawn_anew(written, ngspice):
    circuit = LIBRARY["gf180"].format("statistical") + "\n.param sw_stat_global=1\nv1 d 0 1\n"
    circuit += "x1 d d 0 0 nfet_03v3\nx2 d d 0 0 nfet_03v3"
    commands = "repeat 2\nreset\nop\nprint @n.x1.n0[dvt] @n.x2.n0[dvt]\nend"
    (first, beside, second, _), _ = ngspice(written("gf180"), circuit, commands)
    assert first == beside != second


def test_ihps_annotation_adds_up_to_the_gates_capacitance(written, ngspice, tmp_path):
    names = (
        "ids gm gds vth vgs vdss vds cgg cgsol cgdol gmb fug cgs cgd cgb cdd css cjd cjs sid sfl"
    )
    saved = [f"@n.xm1.nsg13_lv_pmos[{name}]" for name in names.split()]
    circuit = ".lib cornerMOSlv.lib mos_tt\nvd d 0 -1\nvg g 0 -0.8 ac 1\n"
    circuit += f"xm1 d g 0 0 sg13_lv_pmos w=2u l=0.5u\n.save all {' '.join(saved)}"
    commands = f"op\nwrite op.raw\nprint {' '.join(saved[:10])} i(vd)\nac lin 1 1meg 1meg"
    values, _ = ngspice(written("sg13g2"), circuit, f"{commands}\nprint -imag(i(vg))/(2e6*pi)")
    ids, _, _, _, vgs, _, vds, cgg, cgsol, cgdol, current, total = values
    assert (ids, vgs, vds) == pytest.approx((current, 0.8, 1), rel=1e-3)
    assert cgg + cgsol + cgdol == pytest.approx(total, rel=1e-3, abs=0)
    assert all(name.encode() in (tmp_path / "op.raw").read_bytes() for name in saved)


def test_the_command_says_what_to_do_and_loses_nothing(cli, no_kit, tmp_path):
    done = cli("twin", "gf180", "-o", "fast")
    assert done.status == 0
    assert f"export SPICE_USERINIT_DIR={tmp_path / 'fast'}" in done.out
    assert "No kit is installed" in done.out
    (tmp_path / "fast/mine.txt").write_text("kept")
    found = json.loads(cli("twin", "sky130", "-o", "fast", "--json").out)
    assert found["entries"] == [str(tmp_path / "fast/sky130.lib.spice")]
    assert found["licence"] == "Apache-2.0"
    assert not (tmp_path / "fast/sm141064.ngspice").exists()
    assert (tmp_path / "fast/mine.txt").exists()
    (tmp_path / "fast/.spiceinit").write_text("set mine")
    refused = cli("twin", "sky130", "-o", "fast")
    assert (refused.status, (tmp_path / "fast/.spiceinit").read_text()) == (2, "set mine")
    assert ".spiceinit is not as a twin left it" in refused.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sky13 -o x", "did you mean 'sky130'"),
        ("sky130", "give -o DIR"),
        ("sky130 -o x --tolerance 5%", "--tolerance does not go with -o"),
        ("sky130 -o x --refit", "SKY130 is not under"),
        ("sky130 -o x --pdk-root nowhere", "SKY130 is not under"),
        ("sky130 --check a.cir", "SKY130 is not under"),
        ("sky130 --check a.cir --tolerance -1", "must be above 0"),
        ("sky130 --check a.cir --tolerance vos=-1m", "must be above 0"),
        ("sky130 --run", "needs one netlist"),
        ("sky130 --run -- -z a.cir", "option -z not recognized"),
        ("sky130 -o x/`date`", "because of the '`'"),
        ("sky130 -o x/$HOME", "because of the '$'"),
    ],
)
def test_bad_input(cli, no_kit, tmp_path, arguments, message):
    done = cli("twin", *arguments.split())
    assert (done.status, message in done.err) == (2, True), done.err
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize("name", ["twin.json", "cornerMOSlv.lib"])
def test_no_file_of_the_users_is_overwritten(no_kit, tmp_path, name):
    (tmp_path / "mine").write_text(text := '{"files": {"notes.txt": "mine"}}')
    for target in ("mine", "gone"):
        (place := tmp_path / f"to {target}").mkdir()
        (place / name).symlink_to(tmp_path / target)
        with pytest.raises(InputError, match=f"{name} is not a"):
            twin("sg13g2", place)
        assert [path.name for path in place.iterdir()] == [name]
    assert ((tmp_path / "mine").read_text(), (tmp_path / "gone").exists()) == (text, False)


def test_the_users_start_up_file_still_holds(written, ngspice, tmp_path, monkeypatch):
    made = written("gf180")
    (tmp_path / "home").mkdir()
    (tmp_path / "home/.spiceinit").write_text("option rshunt=1k")
    monkeypatch.setenv("PINCHOFF_CACHE", str(cache_dir()))  # It holds ngspice, and follows HOME.
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    circuit = ".include design.spice\n.lib sm141064.spice typical\nv1 d 0 1\nx1 d 0 0 0 nfet_03v3"
    assert ngspice(made, circuit, "op\nprint -i(v1)")[0] == pytest.approx([1e-3], rel=1e-4)
    monkeypatch.setenv("SPICE_USERINIT_DIR", str(made.folder))
    assert user_spiceinit(tmp_path).commands == ["option rshunt=1k"]


def test_every_folder_gets_the_plugin_that_this_ngspice_loads(no_kit, tmp_path, monkeypatch):
    (older := tmp_path / "older.osdi").write_bytes(b"for ngspice 42")
    monkeypatch.setattr(folder, "for_program", lambda _: older)
    monkeypatch.setattr(folder, "cache_dir", lambda: tmp_path)
    for made in twin("gf180", tmp_path / "twin").folder, folder.twin_folder(read_kit("gf180")):
        assert (made / "pinchoff.osdi").read_bytes() == b"for ngspice 42"


def test_a_twin_is_a_model_without_the_kit(written, ngspice, no_kit):
    device = KitDevice("gf180", "nfet_03v3", corner="ss", twin=True)
    found = sweep(device, w="2u", l="0.5u", vg=1.5, vd=1.5)
    circuit = LIBRARY["gf180"].format("ss") + "\nv1 d 0 1.5\n"
    circuit += "x1 d d 0 0 nfet_03v3 w=2u l=0.5u nrd=0.09 nrs=0.09"
    (current,), _ = ngspice(written("gf180"), circuit, "op\nprint -i(v1)")
    assert found["id"].item() == pytest.approx(current, rel=1e-3)
    with pytest.raises(InputError, match="params cannot act on a twin"):
        sweep(KitDevice("gf180", "nfet_03v3", params={"fnoicor": 1}, twin=True))


def test_a_users_own_kit(toy_kit, quick_fit, ngspice, tmp_path, monkeypatch):
    devices = toy_kit.parent / "models/devices.inc"
    resistor = ".subckt toy_res a b\nr1 a b 2k\n.ends\n"
    devices.write_text(devices.read_text().replace(" sb=0\n", " sb=0 odd=1\n") + resistor)
    with pytest.raises(InputError, match="has no twin"):
        sweep(KitDevice(toy_kit, "nfet", twin=True))
    made = twin(toy_kit, tmp_path / "twin")
    header = ".lib corners.lib slow\n.param sw_mismatch=1"
    assert shifts(ngspice, made, header, "toy_nfet w=4 l=1", "n0").std() == pytest.approx(
        2e-3, rel=0.1
    )
    circuit = ".lib corners.lib slow\nv1 d 0 1\nv2 e 0 1\nxr e 0 toy_res\nx1 d d 0 0 toy_nfet w=2"
    assert ngspice(made, circuit, "op\nprint i(v2) @n.x1.n0[w]")[0] == [-5e-4, 2e-6]
    assert "not fitted for the given odd" in ngspice(made, f"{circuit} odd=2")[1]
    twin(toy_kit, tmp_path / "twin")
    assert len(quick_fit) == 1
    # The cached folder is looked up, until it or the kit changes.
    cached = folder.twin_folder(kit := read_kit(toy_kit))
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(folder, "twin_library")
        assert folder.twin_folder(kit) == cached
    (cached / "corners.lib").unlink()
    assert (folder.twin_folder(kit) / "corners.lib").is_file()
    devices.write_text(devices.read_text() + "* A remark.\n")
    assert folder.twin_folder(kit) != cached
    monkeypatch.setattr("pinchoff.twins.statistics.measure_statistics", lambda *_: [])
    twin(toy_kit, tmp_path / "twin", refit=True)
    devices.write_text(devices.read_text().replace("u0=0.035", "u0=0.03"))
    twin(toy_kit, tmp_path / "twin")
    assert len(quick_fit) == 3
    with pytest.raises(InputError, match="holds the kit itself"):
        twin(toy_kit, devices.parent)


@pytest.mark.parametrize("kit", LIBRARY)
def test_nothing_keeps_ngspice_from_dropping_unused_devices(written, kit):
    texts = [path.read_text() for path in written(kit).folder.glob("parts/*")]
    assert any(".if" in text for text in texts) == (kit == "sg13g2")
