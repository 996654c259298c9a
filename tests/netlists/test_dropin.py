"""The drop-in libraries against the bare device, in the ngspice program."""

import re
import shutil

import pytest
from pinchoff import build_plugin
from pinchoff.base.resources import cards_dir
from pinchoff.ngspice.program import run_deck

# As the kit's xschem symbol writes them.
XSCHEM = (
    "L=0.15 W=6 nf=4 ad='int((nf+1)/2) * W/nf * 0.29' as='int((nf+2)/2) * W/nf * 0.29'\n"
    "+ pd='2*int((nf+1)/2) * (W/nf + 0.29)' ps='2*int((nf+2)/2) * (W/nf + 0.29)'\n"
    "+ nrd='0.29 / W' nrs='0.29 / W' sa=0 sb=0 sd=0 mult=3 m=3"
)
NO_JUNCTIONS = "ad=0 as=0 pd=0 ps=0"
# What a schematic says, and the same for the bare device, with the junctions worked out by hand.
SKY130 = [
    ("", f"w=1u l=1u {NO_JUNCTIONS}"),
    (XSCHEM, "w=6u l=0.15u nf=4 m=3 ad=0.87p as=1.305p pd=7.16u ps=10.74u"),
    ("w=2 l=0.5 mult=4 nrd=2 nrs=2", f"w=2u l=0.5u {NO_JUNCTIONS}"),
    ("w=2 l=0.15 nf=2 sa=1 sb=2 sd=0.3", f"w=2u l=0.15u nf=2 sa=1u sb=2u sd=0.3u {NO_JUNCTIONS}"),
]
SG13G2 = [
    ("", "w=0.35u l={default_l} ad=0.119p as=0.119p pd=1.38u ps=1.38u"),
    (
        "w=4u l=0.13u ng=4 m=3 mm_ok=0 rfmode=1 pre_layout=0",
        "w=4u l=0.13u nf=4 m=3 ad=0.76p as=1.06p pd=5.52u ps=8.12u",
    ),
    ("w=3u l=1u ng=3 trise=40", "w=3u l=1u nf=3 dtemp=40 ad=0.72p as=0.72p pd=5.44u ps=5.44u"),
    ("w=0.2u l=1u ng=2 z1=1u z2=2u", "w=0.2u l=1u nf=2 ad=0.3p as=0.3p pd=4.3u ps=4.6u"),
    ("w=1u l=1u as=1p ad=2p ps=3u pd=4u", "w=1u l=1u as=1p ad=2p ps=3u pd=4u"),
]
DEVICES = {
    "sg13g2": [("sg13_lv_nmos", "sg13g2_lv_n", 1), ("sg13_lv_pmos", "sg13g2_lv_p", -1)],
    "sky130": [
        ("sky130_fd_pr__nfet_01v8", "sky130_01v8_n", 1),
        ("sky130_fd_pr__pfet_01v8", "sky130_01v8_p", -1),
    ],
}


def simulate(folder, header, devices):
    """Return each device's drain current, and the admittances that hold its two junctions."""
    lines, currents, admittances = ["drop-in", header], [], []
    for k, (letter, rest, sign) in enumerate(devices):
        lines += [f"vd{k} d{k} 0 {sign}", f"vg{k} g{k} 0 {0.9 * sign}", f"vs{k} s{k} 0 0"]
        lines += [f"vb{k} b{k} 0 {-0.3 * sign} ac 1", f"{letter}{k} d{k} g{k} s{k} b{k} {rest}"]
        currents.append(f"print i(vd{k})")
        admittances += [f"print imag(i(vd{k}))", f"print imag(i(vs{k}))"]
    lines += [".control", "set numdgt=12", "op", *currents, "ac lin 1 1g 1g", *admittances]
    deck = folder / "deck.cir"
    deck.write_text("\n".join([*lines, "quit", ".endc", ".end", ""]))
    printed = run_deck(deck, [build_plugin()]).log
    values = [float(text) for text in re.findall(r"\) = (\S+)", printed)]
    assert len(values) == 3 * len(devices)
    assert all(values)
    return values


@pytest.fixture
def library(tmp_path):
    return shutil.copytree(cards_dir(), tmp_path / "cards")


@pytest.mark.parametrize(
    ("kit", "header"),
    [
        ("sg13g2", ".lib {file} mos_tt"),
        ("sg13g2", ".include {file}"),
        ("sky130", ".lib {file} tt"),
        ("sky130", ".include {file}"),
        ("sky130", ".lib {file} tt\n.option scale=1u"),
    ],
)
def test_subcircuits_equal_the_bare_device(tmp_path, library, kit, header):
    wrapped, bare = [], []
    for subcircuit, model, sign in DEVICES[kit]:
        for theirs, ours in SG13G2 if kit == "sg13g2" else SKY130:
            sized = ours.format(default_l="0.34u" if sign > 0 else "0.28u")
            wrapped.append(("x", f"{subcircuit} {theirs}", sign))
            bare.append(("n", f"{model} {sized}", sign))
    card = library / ("sg13g2_lv.lib" if kit == "sg13g2" else "sky130_01v8.lib")
    expected = simulate(tmp_path, f".include {card}", bare)
    found = simulate(tmp_path, header.format(file=library / f"{kit}_dropin.lib"), wrapped)
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


def test_both_kits_load_together_and_m_multiplies(tmp_path, library):
    folder = library.rename(tmp_path / "my cards")
    header = "\n".join(f'.include "{folder}/{kit}_dropin.lib"' for kit in DEVICES)
    kinds = [device for devices in DEVICES.values() for device in devices]
    one, five = (
        simulate(tmp_path, header, [("x", f"{name} m={m}", sign) for name, _, sign in kinds])
        for m in (1, 5)
    )
    assert five == pytest.approx([5 * value for value in one], rel=1e-6, abs=0)


def test_the_kits_saved_names_lose_no_raw_file_and_can_follow_psp(tmp_path, library):
    names = ["ids", "gm", "gds", "vth", "vgs", "vdss", "vds", "cgg", "cgsol", "cgdol"]
    device = "@n.xm1.nsg13_lv_nmos"

    def values(setting):
        deck, raw = tmp_path / "deck.cir", tmp_path / "saved.raw"
        raw.unlink(missing_ok=True)
        lines = [f"* save\n.lib {library}/sg13g2_dropin.lib mos_tt\n{setting}"]
        lines += [f".save {device}[{name}]" for name in names]
        lines += ["xm1 d d 0 0 sg13_lv_nmos w=1u l=0.13u\nvd d 0 0.6\n.control\nop"]
        lines += [f"write {raw}", *(f"let {name} = {device}[{name}]" for name in names)]
        deck.write_text("\n".join([*lines, "print cgg cgsol cgdol\nquit\n.endc\n.end\n"]))
        found = run_deck(deck, [build_plugin()]).measures
        assert all(f"[{name}]".encode() in raw.read_bytes() for name in names)
        return found

    ours, psp = values(""), values(".param dropin_opstyle=1")
    assert psp["cgg"] + psp["cgsol"] + psp["cgdol"] == pytest.approx(ours["cgg"], rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("kit", "supply", "sizes"), [("sg13g2", 1.2, "l=0.13u w=1u"), ("sky130", 1.8, "l=0.15 w=1")]
)
def test_a_ring_rests_at_its_trip_point(tmp_path, library, kit, supply, sizes):
    (nmos, *_), (pmos, *_) = DEVICES[kit]
    lines = ["* ring", f".include {library}/{kit}_dropin.lib", f"v v 0 {supply}"]
    for k in range(21):
        nodes = f"n{(k + 1) % 21} n{k}"
        lines += [f"xn{k} {nodes} 0 0 {nmos} {sizes}", f"xp{k} {nodes} v v {pmos} {sizes}"]
    control = ".control\nop\nlet a = n0\nlet b = n1\nprint a b\nrusage totiter\nquit\n.endc\n.end\n"
    (tmp_path / "ring.cir").write_text("\n".join([*lines, control]))
    found = run_deck(tmp_path / "ring.cir", [build_plugin()])
    assert found.measures["a"] == pytest.approx(found.measures["b"], abs=1e-3)
    assert int(re.search(r"iterations = (\d+)", found.log)[1]) < 30
