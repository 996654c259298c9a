"""Tables of measurements as labs save them."""

import itertools
import random

import numpy as np
import pytest
from pinchoff.base.errors import InputError
from pinchoff.data.readers import assembly, source
from pinchoff.data.readers.reading import read_measurements
from pinchoff.models.parameters import output_table

HEADER = "w,l,temp,vg,vd,vs,vb,id"
GATE = [0.4, 0.8, 1.2]
CURRENT = [2.5e-6, 1.25e-4, 5e-4]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        path = tmp_path / "lab.csv"
        path.write_bytes(text.encode(encoding))
        return read_measurements([path], **options)

    return read


def table(header, row, scale=1.0, comma=False):
    def spell(value):
        return f"{value:g}".replace(".", "," if comma else ".")

    rows = [
        row.format(vg=spell(v), id=spell(i * scale)) for v, i in zip(GATE, CURRENT, strict=True)
    ]
    return "\n".join([header, *rows, ""])


def grid(points, header="vg,vd,id"):
    return "\n".join([header, *(f"{vg:g},{vd:g},{1e-4 * vg * vd:g}" for vg, vd in points), ""])


CLEAN = table(HEADER, "1e-5,1.3e-7,85,{vg},0.05,0,-0.3,{id}")
ROWS = CLEAN.splitlines()
SIZE = {"w": 1e-5, "l": 1.3e-7}
SAME_AS_CLEAN = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": "# " + CLEAN.replace(",", "    "),
    "upper case": CLEAN.upper(),
    "trailing separators": CLEAN.replace("\n", ",,\r\n"),
    "no last line end": CLEAN.rstrip(),
    "titles": "sep=,\nId-Vg sweep, lot 7\nPlot of Id, Vg, Vd and Vb\n,,,\n" + CLEAN + "\nEnd\n",
    "fenced": f"```csv\n{CLEAN}```\n",
    "repeated header": "\n".join(["Run", *ROWS[:2], "", "# again", "Run", HEADER, *ROWS[2:], ""]),
    "reversed rows": "\n".join([HEADER, *ROWS[:0:-1], ""]),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "full width": "".join(c if c in ",\n" else chr(ord(c) + 0xFEE0) for c in CLEAN),
    "row of dashes": CLEAN.replace("\n", "\n-,-,-,-,-,-,-,-\n", 1),
    "other columns": table(
        f"format,{HEADER},gm,gm_id,ic,Id/W,t (s),ig",
        "1,10u,130n,85,{vg},50m,0,-0.3,{id},nan,,x,1,2,",
    ),
    "units in headers": table(
        "W [µm],L_nm,T (K),V_GS (V),Vds/mV,Vsb in V,Ids (mA)",
        "10,130,358.15,{vg},50,0.3,{id}",
        scale=1e3,
    ),
    "units with spaces": table(
        "W (um) L (um) T (°C) Vg Vd Vb Id (uA)", "10 0.13 85 {vg} 0.05 -0.3 {id}", scale=1e6
    ),
    "units row": table(
        "Width;Length;Temperature;GateV;DrainV;BulkV;DrainI\num;um;degC;V;-;;µA",
        "10;0,13;85;{vg};0,05;-0,3;{id}",
        scale=1e6,
        comma=True,
    ),
    "units in cells": table(HEADER, "10 um,0.13u,85°C,{vg}V,50mV,0,-300m,{id}A"),
    "quoted commas": table(HEADER, '10u,"0,13u",85,"{vg}","0,05",0,"-0,3","{id}"', comma=True),
    "sizes in title": table("W = 10 um, L=0.13u\nTemp: 85 C\nvg,vd,vb,id", "{vg},0.05,-0.3,{id}"),
    "analyser": table(
        "SetupTitle, IdVg\nDataName, W, L, Temp, Vg, Vd, Vb, Id",
        "DataValue, 10u, 130n, 85, {vg}, 0.05, -0.3, {id}",
    ),
    "array": table(f"{HEADER},m", "10u,130n,85,{vg},0.05,0,-0.3,{id},4", scale=4),
    "source's sign": table(HEADER, "10u,130n,85,{vg},0.05,0,-0.3,{id}", scale=-1),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_ways_of_saving_one_curve(read, name):
    (device,) = read(SAME_AS_CLEAN[name]).transistors
    (curve,) = device.curves
    assert (device.name, device.w, device.l, device.temp) == ("w10u_l0p13u", 1e-5, 1.3e-7, 85)
    assert (curve.swept, curve.ig, curve.ib) == ("vg", None, None)
    np.testing.assert_allclose(
        [curve.vg, curve.vd, curve.vs, curve.vb, curve.id],
        [GATE, [0.05] * 3, [0] * 3, [-0.3] * 3, CURRENT],
        rtol=1e-12,
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    assert read(SAME_AS_CLEAN["units in headers"], encoding).transistors[0].w == 1e-5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1e-5", "10"), r"line 2, w: 10 is outside .* such as um"),
        (CLEAN.replace("1.3e-7", "0.05"), r"line 2, l: 0.05 is outside"),
        (CLEAN.replace("85", "300"), r"line 2, temp: is 300 in K or in C"),
        (CLEAN.replace("0.8", "NaN"), r"line 3, vg: the value is missing"),
        (CLEAN.replace("0.8", "1_0"), r"line 3, vg: '1_0' is not a number"),
        (CLEAN.replace("0.8", ""), r"line 3, vg: the value is missing"),
        (CLEAN.replace("0.0005", "500"), r"line 4, id: 500 is outside"),
        (CLEAN.replace("0.8", "0,8"), r"line 3: 9 values under 8 columns"),
        (CLEAN.replace(",", ";").replace("1.2", "1,234"), r"line 4, vg: the mark in '1,234'"),
        (CLEAN[:-14], r"line 4: 6 values under 8 columns; is it cut short"),
        (CLEAN + "1e-5,1.3e-7,85,1.3,0.05,0,-0.3,5.5", r"line 5: the file seems cut short"),
        (table(f"name,{HEADER}", "left,1u,1u,27,{vg},1,0,0,{id}") + "le", r"line 5: 1 values"),
        (CLEAN.replace("w,", "w (um),").replace("1e-5", "10m"), r"line 2, w \(um\): '10m' has a"),
        (CLEAN.replace("id", "Id (A/cm2)"), r"line 1: 'Id \(A/cm2\)' is in 'a/cm2'"),
        (CLEAN.replace("vs", "Ids"), r"line 1: both 'Ids' and 'id' could be id"),
        (CLEAN.replace("vd", "x"), r"line 1: nothing states vd; give --vd.* 4 'vg', 5 'x', 6"),
        (CLEAN.replace("id", "x"), r"line 1: there is no drain current"),
        (CLEAN.replace("w", "x"), r"line 1: nothing states w; give --w"),
        (table("vg (V),vd,id\nmV,V,A", "{vg},1,{id}"), r"line 2: vg \(V\) is also said to be mV"),
        (HEADER, r"line 1: found no header row"),
        ("", r"line 1: found no header row"),
    ],
    ids=lambda value: value[:30] if value.startswith("line") else "",
)
def test_faults_name_file_and_line(read, text, message):
    with pytest.raises(InputError, match=r"lab\.csv, " + message):
        read(text)


def test_other_cells_settle_a_doubtful_comma(read):
    text = "vg;vd;id\n1,234;0,05;1e-4\n"
    assert read(text, **SIZE).transistors[0].curves[0].vg == [1.234]


def test_options_fill_in_only_what_the_file_leaves_out(read):
    bare = table("Vgs,Vds,Ids", "{vg},0.05,{id}")
    data = read(bare, **SIZE)
    assert (data.transistors[0].w, data.transistors[0].temp, data.floor) == (1e-5, 27, None)
    assert "lab.csv: no temperature is stated; 27 C is assumed" in data.notes
    assert read(bare, **SIZE, temp=-40).transistors[0].temp == -40
    data = read(CLEAN, w=2e-6)
    assert data.transistors[0].w == 1e-5
    assert data.notes == ("--w is not used, because the files state their own",)
    with pytest.raises(InputError, match="--w: 10 is outside"):
        read(bare, w=10, l=1e-6)


def test_source_referred_pmos_gets_terminal_values(read):
    (curve,) = read("Vs,Vsg,Vsd,Vbs,Isd\n1.2,1,0.2,0.3,1e-5\n", **SIZE).transistors[0].curves
    values = np.ravel([curve.vg, curve.vd, curve.vs, curve.vb, curve.id])
    np.testing.assert_allclose(values, [0.2, 1.0, 1.2, 1.5, -1e-5])


def test_a_shuffled_grid_gives_gate_and_drain_curves(read):
    points = list(itertools.product(np.arange(7) / 5, np.arange(1, 6) / 5))
    random.Random(1).shuffle(points)
    curves = read(grid(points), **SIZE).transistors[0].curves
    assert [curve.swept for curve in curves] == ["vg"] * 5 + ["vd"] * 7
    for curve in curves:
        np.testing.assert_allclose(np.diff(getattr(curve, curve.swept)), 0.2)
        np.testing.assert_allclose(curve.id, 1e-4 * curve.vg * curve.vd)
        assert curve.repeated is None if curve.swept == "vg" else curve.repeated.all()


def test_crossing_sweeps_and_scattered_points_are_all_kept_once(read):
    transfer = [(vg / 10, vd) for vd in (0.1, 1.2) for vg in range(13)]
    output = [(vg, vd / 10) for vg in (0.6, 0.9) for vd in range(13)]
    scattered = [(0.33, 0.77), (0.44, 0.55)]
    curves = read(grid(transfer + output + scattered), **SIZE).transistors[0].curves
    assert [(c.swept, len(c.id)) for c in curves[:4]] == [("vg", 13)] * 2 + [("vd", 13)] * 2
    assert curves[-1].swept is None
    fresh = [
        point
        for c in curves
        for index, point in enumerate(zip(c.vg, c.vd, strict=True))
        if c.repeated is None or not c.repeated[index]
    ]
    assert sorted(fresh) == sorted(transfer + output + scattered)


def test_values_that_were_read_back_stay_one_curve(read):
    rows = [f"{i / 10},{0.05 + i % 3 * 2e-5},{27 + i % 3 / 20},1e-5" for i in range(9)]
    (device,) = read("\n".join(["vg,vd,temp,id", *rows]), **SIZE).transistors
    assert [(curve.swept, len(curve.id)) for curve in device.curves] == [("vg", 9)]
    assert device.temp == 27.05


def test_curves_side_by_side(read):
    header = "GateV,DrainV(1),DrainI(1),DrainV(2),DrainI(2)"
    curves = read(table(header, "{vg},0.05,1e-6,1.2,{id}"), **SIZE).transistors[0].curves
    assert [(c.vd[0], list(c.id)) for c in curves] == [(0.05, [1e-6] * 3), (1.2, CURRENT)]


def test_optional_columns_are_per_device(read):
    header = "vg,vd,id,ig,ib,isub,cgg,sid_thermal,sid_flicker,m,nf,ad,as,pd,ps"
    data = read(f"{header}\n1,1,2m,2p,-4n,1,6f,8e-24,2e-18,2,4,1p,2p,3u,4u\n", **SIZE)
    (device,), (gate,) = data.transistors, data.gate_capacitances
    (c,) = device.curves
    values = np.ravel([c.id, c.ig, c.ib, c.sid_thermal, c.sid_flicker, gate.capacitance])
    np.testing.assert_allclose(values, [1e-3, 1e-12, -2e-9, 4e-24, 1e-18, 3e-15])
    assert (device.m, device.nf, gate.kind, gate.nf) == (2, 4, "cgg", 4)
    assert (device.ad, device.as_, device.pd, device.ps) == (1e-12, 2e-12, 3e-6, 4e-6)


def test_no_output_of_the_model_is_mistaken_for_another_column(read):
    outputs = {name: (index + 1) * 1e-12 for index, name in enumerate(output_table())}
    header = ",".join(["w,l,temp,vg,vd,vs,vb", *outputs])
    row = ",".join(["1e-06,1e-06,27.0,1.0,1.0,0.0,0.0", *map(repr, outputs.values())])
    data = read(f"{header}\n{row}\n")
    (curve,), (gate,) = data.transistors[0].curves, data.gate_capacitances
    for name in ("id", "ig", "ib", "sid_thermal", "sid_flicker"):
        assert getattr(curve, name) == [outputs[name]]
    assert (gate.capacitance, curve.vg, curve.vd, curve.vb) == ([outputs["cgg"]], [1], [1], [0])
    assert [note.split(": ")[1] for note in data.notes] == ["columns not used"]


def test_a_table_of_capacitance_alone(read):
    data = read("Vg,Cgc (fF)\n1,12\n-1,3\n", **SIZE)
    (gate,) = data.gate_capacitances
    assert (data.transistors, gate.kind, list(gate.vg)) == ((), "cgc", [-1, 1])
    np.testing.assert_allclose(gate.capacitance, [3e-15, 12e-15])


def test_devices_by_name_size_and_temperature(read):
    rows = ["#2,1u,27", "A,1u,27", "A,1u,85", "B,1u,27", "B,2u,27"]
    text = "Device,W,T,L,vg,vd,id\n" + "".join(f"{row},1u,1,1,1m\n" for row in rows)
    names = [(device.name, device.temp) for device in read(text).transistors]
    assert names == [("#2", 27), ("A", 27), ("A", 85), ("B_w1u_l1u", 27), ("B_w2u_l1u", 27)]
    data = read(text, exclude=["b"])
    assert [device.name for device in data.transistors] == ["#2", "A", "A"]
    assert "excluded by 'b': B_w1u_l1u, B_w2u_l1u" in data.notes


def test_size_limits(read):
    with pytest.raises(InputError, match="limit of 500000 lines"):
        read(CLEAN + "\n" * source.MAX_LINES)
    rows = [f"{i + 100}e-9,1,1,1e-3" for i in range(assembly.MAX_DEVICES + 1)]
    with pytest.raises(InputError, match="limit of 2000 combinations"):
        read("\n".join(["w,vg,vd,id", *rows]), l=1e-6)


def test_stress_distances_tell_devices_apart(read):
    text = "sa (um),sb (um),sd,vg,vd,id\n0.3,2.5,0,1,1,1m\n2.5,2.5,0.4u,1,1,2m\n"
    found = [(d.sa, d.sb, d.sd) for d in read(text, **SIZE).transistors]
    assert found == [(0.3e-6, 2.5e-6, None), (2.5e-6, 2.5e-6, 0.4e-6)]
