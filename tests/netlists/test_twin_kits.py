"""The twins of GF180MCU and SKY130 against the installed kits, through their own libraries."""

import re
import shutil

import numpy as np
import pytest
from pinchoff import KitDevice, PinchoffWarning, check_twin, sweep
from pinchoff.models.includes import Includes
from pinchoff.models.kit import find_kit, kit_model, read_kit, shipped_kits
from pinchoff.models.spice_text import statements
from pinchoff.twins.interface import kit_interface, subcircuit_of

KITS = {
    "gf180": (".include design.ngspice\n.lib sm141064.ngspice", "{}fet_03v3", 3.3, 0.28, "u"),
    "sky130": (".lib sky130.lib.spice", "sky130_fd_pr__{}fet_01v8", 1.8, 0.15, ""),
}
# A five-transistor amplifier, closed at DC only, and two inverters.
CIRCUITS = """circuits
{library} {section}
.option wnflag=1
vdd vdd 0 {v}
ib vdd b 20u
vi in 0 {v}*0.6 ac 1
xb b b 0 0 {n} w=8{u} l=1{u} nf=2
xt t b 0 0 {n} w=8{u} l=1{u} nf=2
x1 x in t 0 {n} w=9{u} l=0.6{u} nf=3
x2 out fb t 0 {n} w=9{u} l=0.6{u} nf=3
x3 x x vdd vdd {p} w=12{u} l=0.9{u} nf=2
x4 out x vdd vdd {p} w=12{u} l=0.9{u} nf=2
cl out 0 1p
lf out fb 1g
cf fb 0 1
va a 0 pulse 0 {v} 0.1n 50p 50p 1n
xn1 y a 0 0 {n} w=1{u} l={l}{u}
xp1 y a vdd vdd {p} w=2{u} l={l}{u}
xn2 z y 0 0 {n} w=4{u} l={l}{u} nf=4
xp2 z y vdd vdd {p} w=8{u} l={l}{u} nf=4
.control
ac dec 10 1 1g
meas ac gain find vdb(out) at=10
meas ac bandwidth when vdb(out)=0
tran 2p 1n
meas tran delay trig v(a) val=0.9 rise=1 targ v(z) val=0.9 rise=1
.endc
"""


@pytest.mark.parametrize("kit", shipped_kits())
def test_sections_parameters_and_defaults_are_the_kits(pdk_root, written, kit):
    described, reader = read_kit(kit), Includes(())
    folder, interface = find_kit(described, pdk_root), kit_interface(described)
    for entry, alone in zip(written(kit, pdk_root).entries, written(kit).entries, strict=True):
        theirs = reader.sections(folder / entry.name)
        assert set(reader.sections(entry)) == set(reader.sections(alone)) == set(theirs)
        for section in theirs if kit == "sky130" else ():
            lines, _ = reader.written(folder / entry.name, section)
            text, corner = " ".join(one.text.lower() for one in lines), interface.sections[section]
            assert f"parameters_fet_{corner.name}" in text
            assert all(
                f"{k}={v}" in text for k, v in (interface.switches | corner.switches).items()
            )
    for name in described.devices:
        given = KitDevice(kit, name, pdk_root=pdk_root, osdi=written(kit).plugin)
        block = subcircuit_of(kit_model(given))
        header = statements(block.lines[:12])[: 1 + (kit == "sky130")]
        theirs = {k: v for one in header for k, v in one.split()[1].items() if "swx" not in k}
        ours = {**interface.subcircuits[name].parameters, "m": "1"}
        assert numbers(ours) == numbers(theirs | {"m": "1"})


def numbers(values):
    return {k: v if "{" in v else float(v.replace("u", "e-6")) for k, v in values.items()}


@pytest.mark.parametrize(("kit", "section"), [("gf180", "ss"), ("sky130", "ff")])
def test_circuits_agree(pdk_root, own_cache, tmp_path, kit, section):
    library, name, v, l, u = KITS[kit]
    fields = {"n": name.format("n"), "p": name.format("p"), "v": v, "l": l, "u": u}
    text = CIRCUITS.format(library=library, section=section, **fields)
    (tmp_path / "a.cir").write_text(text.replace(f"{v}*0.6", f"{0.6 * v:g}"))
    found = check_twin(kit, tmp_path / "a.cir", pdk_root=pdk_root, ignore="v(out)")
    errors = {one.name: one.error for one in found.measurements}
    assert errors.pop("gain") < 10 ** (1 / 20) - 1  # 1 dB
    assert errors == pytest.approx({"bandwidth": 0, "delay": 0}, abs=0.06)
    assert found.passed


@pytest.mark.parametrize(
    ("kit", "switch", "size"),
    [("gf180", "sw_stat_mismatch", (1.3, 0.3)), ("sky130", "mc_mm_switch", (0.7, 0.18))],
)
def test_the_offset_spreads_as_the_kits(pdk_root, written, ngspice, kit, switch, size):
    library, name, _, _, u = KITS[kit]
    count, made = 500, written(kit, pdk_root)
    device = f"{name.format('n')} w={size[0]}{u} l={size[1]}{u}"
    body = "".join(f"\ni{k} 0 d{k} 2u\nx{k} d{k} d{k} 0 0 {device}" for k in range(count))
    theirs = kit_model(KitDevice(kit, name.format("n"), pdk_root=pdk_root)).library.text
    spreads = []
    for header in (theirs, f"{library} {read_kit(kit).corners['tt']}"):
        circuit = f"{header}\n.param {switch}=1\n.option seed=1{body}"
        values, output = ngspice(
            made, circuit, "op\n" + "\n".join(f"print d{k}" for k in range(count))
        )
        assert len(values) == count, output
        spreads.append(np.std(values))
    assert spreads[1] == pytest.approx(spreads[0], rel=0.1)


@pytest.mark.parametrize(
    ("kit", "circuit", "ohms"),
    [
        (
            "gf180",
            "typical\n.lib sm141064.ngspice res_ss\nxr a 0 0 ppolyf_u r_width=1u r_length=10u",
            4.6e3,
        ),
        ("sky130", "hh\nxr a 0 0 sky130_fd_pr__res_high_po w=1 l=10", 4.1e3),
    ],
)
def test_other_devices_are_the_kits(pdk_root, written, ngspice, kit, circuit, ohms):
    text = f"{KITS[kit][0]} {circuit}\nv1 a 0 0.1"
    (found,), output = ngspice(written(kit, pdk_root), text, "op\nprint -0.1/i(v1)")
    assert found == pytest.approx(ohms, rel=0.03)
    assert not re.search("(?i)warning|error", output), output


@pytest.mark.parametrize("kit", KITS)
def test_a_threshold_and_a_mobility_are_altered_as_on_the_kit(pdk_root, own_cache, tmp_path, kit):
    library, name, _, _, u = KITS[kit]
    inner = "@m.x1.m0" if kit == "gf180" else f"@m.x1.m{name.format('p')}"
    lines = ["altered", f"{library} {read_kit(kit).corners['tt']}", "vg g 0 -1.4", "vd d 0 -1"]
    lines += [f"x1 d g 0 0 {name.format('p')} w=4{u} l=1{u}", ".control"]
    lines += [
        f"alter {inner}[delvto]=0.1",
        f"alter {inner}[mulu0]=0.5",
        "op",
        "print i(vd)",
        ".endc",
    ]
    (tmp_path / "a.cir").write_text("\n".join(lines))
    (drain,) = check_twin(kit, tmp_path / "a.cir", pdk_root=pdk_root).measurements
    assert drain.twin == pytest.approx(drain.kit, rel=0.08)


def test_a_kit_that_differs_is_named(pdk_root, tmp_path):
    shutil.copytree(pdk_root / "gf180mcuD", tmp_path / "gf180mcuD", copy_function=shutil.copyfile)
    models = tmp_path / "gf180mcuD/libs.tech/ngspice/sm141064.ngspice"
    models.write_bytes(models.read_bytes().replace(b"par_vth=0.007148", b"par_vth=0.008"))
    with pytest.warns(PinchoffWarning, match="differs from the one .* e26c586.*--refit"):
        sweep(KitDevice("gf180", "nfet_03v3", pdk_root=tmp_path, twin=True), vg=1, vd=1)


def test_sg13g2_needs_none_of_the_kits_plugins(pdk_root, written, ngspice):
    circuit = ".lib cornerMOSlv.lib mos_tt\n.lib cornerMOShv.lib mos_tt_stat\n"
    circuit += ".lib cornerCAP.lib cap_typ\nv1 a 0 1 ac 1\nxc a 0 cap_cmim w=100u l=100u\n"
    circuit += "x1 a a 0 0 sg13_lv_nmos\nx2 a a 0 0 sg13_hv_nmos l=1u"
    commands = "ac lin 1 1k 1k\nprint -imag(i(v1))/(2e3*pi)"
    (farads,), output = ngspice(written("sg13g2", pdk_root), circuit, commands)
    assert farads == pytest.approx(1.5e-3 * 100e-6**2, rel=0.01, abs=0)
    assert not re.search("(?i)warning|error", output), output
