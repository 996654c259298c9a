"""IC-CAP files, their naming conventions, and folders of measurements."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pinchoff.base.errors import InputError
from pinchoff.data.readers import reading as measured_files
from pinchoff.data.readers.reading import read_measurements

PUBLIC = Path(__file__).parents[3] / "shared" / "data"
TRANSFER = "ICCAP_VAR vd 0.05\nICCAP_VAR vb -0.3\nICCAP_VAR vs -0\n#vg id\n0 4e-012\n1 8e-005"
OUTPUT = "ICCAP_VAR VG 1\nICCAP_VAR VB 0\n#VD IB ID IG\n0 0 0 0\n1 -4e-9 2e-4 8e-12"
SIZE = {"MAIN.W": "2.000u", "MAIN.L": "130.0n"}


def mdm(*blocks, header=None):
    values = "".join(f'  {key} "{value}"\n' for key, value in (header or {}).items())
    body = "".join(f"\nBEGIN_DB\n{block}\nEND_DB\n" for block in blocks)
    return f"! VERSION = 6.00\nBEGIN_HEADER\n ICCAP_VALUES\n{values}END_HEADER\n{body}"


def write(path, *blocks, header=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(mdm(*blocks, header=header))
    return path


def ihp(folder, name, setup, block, temp=27, **sizes):
    header = SIZE | {"TEMP": f" {temp} "} | {f"MAIN.{k.upper()}": v for k, v in sizes.items()}
    return write(folder / f"SG13_nmos~{name}~{setup}~{temp + 273}K.mdm", block, header=header)


def sky130(folder, name, block=TRANSFER):
    return write(folder / f"sky130_fd_pr__{name}.mdm", block)


def gate(folder, name, true_area, setup="c_g_dsb", **stated):
    """Write a C-V file whose peak is 10 fF/um2 of `true_area`, in um2."""
    heading = {"c_g_dsb": "vg cg_sdb", "c_g_ds": "vg cg_sd", "c_d_g": "vd cd_g"}[setup]
    block = f"#{heading}\n-1 {true_area * 4e-15}\n1.2 {true_area * 1e-14}"
    return ihp(folder, name, setup, block, **{"w": "100u", "nf": 10, **stated})


def test_ihp_files_merge_by_device_and_temperature(tmp_path):
    junctions = {"ad": "680.0f", "as": "0.7p", "pd": "4.680u", "ps": "8.000m"}
    ihp(tmp_path, "W02u0_L0u13_S1_4", "dc_idvg", TRANSFER, **junctions)
    ihp(tmp_path, "W02u0_L0u13_S1_4", "dc_idvd_vth", OUTPUT, **junctions)
    ihp(tmp_path / "cold", "W02u0_L0u13_S1_4", "dc_idvg", TRANSFER, temp=-40)
    data = read_measurements(tmp_path)
    cold, room = data.transistors
    assert (room.name, room.w, room.l, room.temp) == ("W02u0_L0u13_S1_4", 2e-6, 1.3e-7, 27)
    assert (room.ad, room.as_, room.pd, room.ps) == (6.8e-13, 7e-13, 4.68e-6, 8e-3)
    assert [(c.setup, c.swept) for c in room.curves] == [("dc_idvd_vth", "vd"), ("dc_idvg", "vg")]
    assert (cold.temp, cold.ad, len(room.files), data.floor) == (-40, None, 2, 1e-10)
    assert list(cold.curves[0].vb) == [-0.3, -0.3]
    assert "IHP PDK Authors" in data.credit[0]


def test_sky130_names_give_size_and_multiplier(tmp_path):
    sky130(tmp_path, "nfet_01v8_w0p36u_l0p15u_m4(1234_3_IDVD_D3)", OUTPUT)
    sky130(tmp_path, "nfet_01v8_w0p36u_l0p15u_m4(1234_3_IDVG_D3)")
    data = read_measurements([tmp_path])
    (device,) = data.transistors
    output, transfer = device.curves
    assert device.name == "w0p36u_l0p15u_m4_1234_3_D3"
    assert (device.w, device.l, device.m, device.temp) == (0.36e-6, 0.15e-6, 4, 27)
    assert (output.id[1], output.ib[1], output.ig[1], transfer.ib) == (5e-5, -1e-9, 2e-12, None)
    assert (data.floor, "SkyWater" in data.credit[0]) == (1e-8, True)
    assert "27 C is assumed" in data.notes[0]
    assert read_measurements(tmp_path, temp=22).transistors[0].temp == 22


def test_sky130_capacitances(tmp_path):
    for kind in ("GDS", "GDSB"):
        sky130(tmp_path / "CV", f"nfet_x_12p5_by_0p2_m100(1_2_{kind})", "#vbc cbc\n1.8 2.5e-12")
    sweeps = read_measurements(tmp_path).gate_capacitances
    assert [(s.kind, s.w, s.l) for s in sweeps] == [(k, 12.5e-6, 0.2e-6) for k in ("cgc", "cgg")]
    np.testing.assert_allclose([sweeps[0].vg[0], sweeps[0].capacitance[0]], [1.8, 2.5e-14])


def test_other_names_take_sizes_from_header_blocks_or_options(tmp_path):
    bare = write(tmp_path / "a.MDM", "ICCAP_VAR TEMP 85\nICCAP_VAR Vds 1\n#Vgs Ids\n0 1n\n1 2m")
    with pytest.raises(InputError, match=r"a\.MDM: nothing states w or l; give --w and --l"):
        read_measurements(bare)
    data = read_measurements(bare, w=1e-6, l=2e-6)
    assert (data.transistors[0].name, data.transistors[0].temp) == ("w1u_l2u", 85)
    assert (list(data.transistors[0].curves[0].id), data.credit) == ([1e-9, 2e-3], ())
    stated = write(tmp_path / "b.mdm", TRANSFER, header={"W": "3u", "L": "1E-06", "TEMP": ""})
    assert read_measurements(stated).transistors[0].name == "w3u_l1u"


def test_files_that_repeat_a_sweep_are_another_sample(tmp_path):
    for chip in "ab":
        write(tmp_path / f"{chip}_out.mdm", OUTPUT, header=SIZE)
        write(tmp_path / f"{chip}_transfer.mdm", TRANSFER, header=SIZE)
    data = read_measurements([tmp_path, tmp_path / "a_out.mdm"])
    found = {d.name: [file.stem for file in d.files] for d in data.transistors}
    assert found == {"w2u_l0p13u": ["a_out", "a_transfer"], "w2u_l0p13u_2": ["b_out", "b_transfer"]}


def test_a_drain_side_sweep_is_total_gate_capacitance_mirrored(tmp_path):
    gate(tmp_path, "C_S1_1", 300, "c_d_g", l="1u", m=3)
    (sweep,) = read_measurements(tmp_path).gate_capacitances
    assert (sweep.kind, list(sweep.vg), sweep.nf) == ("cgg", [1, -1.2], 10)
    assert not np.any([sweep.vd, sweep.vs, sweep.vb])
    np.testing.assert_allclose(sweep.capacitance, [4e-13, 1e-12])


@pytest.mark.parametrize("wrong", [{"l": "250n"}, {"w": "500u", "nf": 50}, {"m": 5}])
def test_capacitance_per_area_overrules_a_majority_of_files(tmp_path, wrong):
    gate(tmp_path, "A_S1_1", 25, l="250n")
    gate(tmp_path, "A_S1_2", 13, "c_d_g", l="130n")
    gate(tmp_path, "B_S1_2", 13, "c_g_ds", **{"l": "130n", **wrong})
    gate(tmp_path, "C_S1_2", 13, "c_g_dsb", **{"l": "130n", **wrong})
    data = read_measurements(tmp_path)
    sweeps = [sweep for sweep in data.gate_capacitances if sweep.name == "S1_2"]
    assert [(s.w, s.l, s.nf, s.m) for s in sweeps] == [(1e-4, 1.3e-7, 10, 1)] * 3
    np.testing.assert_allclose([s.capacitance.max() for s in sweeps], 1.3e-13)
    assert [note.split("~")[1] for note in data.notes] == ["B_S1_2", "C_S1_2"]


def test_the_majority_settles_a_finger_count(tmp_path):
    for setup, nf in [("c_d_g", 50), ("c_g_ds", 10), ("c_g_dsb", 10)]:
        gate(tmp_path, "A_S1_1", 100, setup, l="1u", nf=nf)
    assert [sweep.nf for sweep in read_measurements(tmp_path).gate_capacitances] == [10] * 3


def test_sizes_that_nothing_bears_out_are_skipped(tmp_path):
    gate(tmp_path, "A_S1_1", 1000, l="10u")
    wrong = gate(tmp_path, "A_S1_2", 50, l="150n")
    (skipped,) = read_measurements(tmp_path).skipped
    assert (skipped.file, "33.3 fF/um2, against 10" in skipped.reason) == (wrong, True)
    rival = gate(tmp_path, "B_S1_2", 50, "c_g_ds", l="500n")
    with pytest.raises(InputError, match="files disagree on the size of S1_2"):
        read_measurements([wrong, rival])


def test_junctions(tmp_path):
    sizes = {"ad": "2n", "pd": "1m", "as": "3n", "ps": "4m"}
    ihp(tmp_path, "J", "c_bs_area", "#vb cbs\n-1 2e-12\n0 3e-12", **sizes)
    ihp(tmp_path, "J", "di_bd_area", "ICCAP_VAR vb 0\n#vd ib\n1 1e-12\n-0.7 -1e-3", **sizes)
    data = read_measurements(tmp_path)
    (capacitance,), (current,) = data.junction_capacitances, data.junction_currents
    assert (capacitance.area, capacitance.perimeter) == (3e-9, 4e-3)
    assert (list(capacitance.voltage), list(capacitance.value)) == ([-1, 0], [2e-12, 3e-12])
    assert (current.area, current.perimeter) == (2e-9, 1e-3)
    assert (list(current.voltage), list(current.value)) == ([-1, 0.7], [-1e-12, 1e-3])


def test_every_file_that_is_not_used_is_listed(tmp_path):
    ihp(tmp_path, "T", "dc_idvg", TRANSFER)
    reasons = {
        ihp(tmp_path, "Cox", "c_oxide", "#vg cox\n1 1e-9"): "MOS capacitor",
        gate(tmp_path, "Z_S1_1", 0): "zero",
        write(tmp_path / "bipolar.mdm", "#vbe ic\n0.7 1e-3"): "no drain current",
        write(tmp_path / "._T.mdm"): "hidden",
        write(tmp_path / "meas.set"): "its name ends in none of",
        tmp_path / "README.txt": "no header row",
    }
    (tmp_path / "README.txt").write_text("We swept vg and vd and logged id on\n3 dies in 2024.\n")
    skipped = read_measurements(tmp_path).skipped
    assert [entry.file for entry in skipped] == sorted(reasons)
    assert all(reasons[entry.file] in entry.reason for entry in skipped)


@pytest.mark.parametrize(
    ("pattern", "gone"),
    [
        *[(p, "a") for p in ["*_2602*", "*2602*", "*(2602_*", "*_2602", "2602", "*(2602_1_*.mdm"]],
        ("w1u_l0p5u", "b"),
        ("W1U_L0P5U_m1_8407_5_4", "b"),
        ("*_8407_5_4", "b"),
        ("w1u_l0p55u_m1_8407_5_41_D3", "c"),
        ("old", "c"),
        ("old/*", "c"),
        ("*_8407", "bc"),
        ("*_840", ""),
    ],
)
def test_exclusions_mean_what_the_user_means(tmp_path, pattern, gone):
    files = {
        "a": sky130(tmp_path, "nfet_w1p000u_l0p500u_m1(2602_1_3_IDVG)"),
        "b": sky130(tmp_path, "nfet_w1u_l0p5u_m1(8407_5_4_IDVG)"),
        "c": sky130(tmp_path / "old", "nfet_w1u_l0p55u_m1(8407_5_41_IDVG_D3)"),
    }
    data = read_measurements(tmp_path, exclude=[pattern])
    assert {entry.file for entry in data.skipped} == {files[key] for key in gone}
    assert len(data.transistors) == 3 - len(gone)
    assert any("matches no file" in note for note in data.notes) == (not gone)


def test_folders_that_cannot_be_fitted(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"cannot read .*absent: No such file"):
        read_measurements(tmp_path / "absent")
    with pytest.raises(InputError, match="no measurements in"):
        read_measurements(tmp_path)
    for flavour in ("nfet_01v8", "nfet_01v8_lvt", "pfet_01v8"):
        sky130(tmp_path, f"{flavour}_w1u_l1u_m1(1_2_IDVG)")
    (tmp_path / "loop").symlink_to(tmp_path)
    with pytest.raises(InputError, match="mix nMOS and pMOS"):
        read_measurements(tmp_path)
    notes = read_measurements(tmp_path, exclude="pfet*").notes
    assert "the data mix device types: nfet_01v8, nfet_01v8_lvt" in notes
    monkeypatch.setattr(measured_files, "MAX_TOTAL_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        read_measurements(tmp_path)
    monkeypatch.setattr(measured_files, "MAX_FILES", 2)
    with pytest.raises(InputError, match="more than the limit of 2"):
        read_measurements(tmp_path)


GOOD = mdm(TRANSFER, header=SIZE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD[:-11], "line 14: the file is cut short"),
        (GOOD + "BEGIN_D", "line 16: expected BEGIN_DB"),
        (GOOD.replace("END_DB", "BEGIN_DB"), "line 15: expected END_DB"),
        (GOOD.replace("8e-005", ""), "line 14: 1 values under 2"),
        (GOOD.replace("8e-005", "nan"), "line 14: 'nan' is not a number"),
        (GOOD.replace("8e-005", "80"), r"line 14: 80 is outside"),
        (GOOD.replace("2.000u", "2"), "line 4, MAIN.W: 2 is outside"),
        (GOOD.replace("vd 0.05", "vx 0.05"), "line 12: nothing states vd; give --vd"),
        (GOOD.replace("vd 0.05", "vd"), "line 9: expected 'ICCAP_VAR name value'"),
        (mdm(TRANSFER, OUTPUT, header=SIZE), "line 20: not the quantities of the first block"),
        (mdm("#vg id"), "line 7: expected distinct column names, then rows"),
        (mdm(), "line 4: the file ends before any BEGIN_DB"),
    ],
    ids=lambda value: value[:30] if value.startswith("line") else "",
)
def test_damaged_files_name_the_line(tmp_path, text, message):
    (tmp_path / "t.mdm").write_text(text)
    with pytest.raises(InputError, match=r"t\.mdm, " + message):
        read_measurements(tmp_path)


SAMPLES = {
    "t.mdm": GOOD,
    "t.csv": "Run\nname;W (um);l;vg;vd;Id\n;;;V;V;mA\nA;2;1u;0,5;1;0,1\nA;2;1u;1;1;0,4\n",
}
PIECES = st.sampled_from([*'\n\t ,;."#-0e(µ', "", "1e999", "nan", "END_DB", "vg", "cgg"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAMPLES)
@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(edits=st.lists(st.tuples(st.integers(0, 250), st.integers(0, 6), PIECES), max_size=3))
def test_edited_files_read_as_finite_data_or_are_refused(tmp_path_factory, name, edits):
    text, path = SAMPLES[name], tmp_path_factory.getbasetemp() / name
    for place, length, piece in edits:
        start = place % len(text)
        text = text[:start] + piece + text[start + length :]
    path.write_text(text, encoding="utf-8")
    try:
        data = read_measurements(path)
    except InputError as error:
        assert name in str(error)
    else:
        curves = [curve for device in data.transistors for curve in device.curves]
        assert curves or data.gate_capacitances
        assert all(np.isfinite([c.vg, c.vd, c.vs, c.vb, c.id]).all() for c in curves)


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public data sets are not present")
class TestPublicData:
    def test_ihp(self):
        data = read_measurements(PUBLIC / "ihp" / "pmos")
        assert (len(data.transistors), len(data.skipped), len(data.notes)) == (54, 2, 4)
        assert all(len(device.files) == 5 for device in data.transistors)
        assert len(data.junction_capacitances) == len(data.junction_currents) == 16
        lengths = sorted(sweep.l for sweep in data.gate_capacitances)
        assert lengths == [0.13e-6] * 3 + [0.25e-6] * 3 + [10e-6] * 3
        assert all(s.voltage[-1] * s.value[-1] > 0 for s in data.junction_currents)

    @pytest.mark.parametrize(
        ("folder", "exclude", "usable"),
        [
            ("nfet_01v8", ["*_2602", "*_5290"], 37),
            ("pfet_01v8", ["*_2605", "w1u_l0p5u", "*_8407_5_4", "*_8407_7_6"], 33),
        ],
    )
    def test_sky130(self, folder, exclude, usable):
        data = read_measurements(PUBLIC / "sky130" / folder, exclude=exclude)
        assert len(data.transistors) == usable


def test_an_mdm_file_cut_between_blocks_is_noticed(tmp_path):
    inputs = (
        "BEGIN_HEADER\n ICCAP_INPUTS\n"
        "  vg V G GROUND SMU2 0.001 LIN 1 0 1 50 1\n"
        "  vb V B GROUND SMU4 0.1 LIN 2 0 -0.6 3 -0.3\n"
        "  vd V D GROUND SMU1 0.1 LIST 3 2 0.05 1.2\n"
    )
    path = tmp_path / "cut.mdm"
    path.write_text(mdm(*[TRANSFER] * 6, header=SIZE).replace("BEGIN_HEADER\n", inputs))
    assert len(read_measurements(path).transistors[0].curves) == 6
    path.write_text(path.read_text().rpartition("BEGIN_DB")[0])
    with pytest.raises(InputError, match=r"cut\.mdm, line \d+: .* after 5 of the 6 blocks"):
        read_measurements(path)
