"""Titles, headings and marks that any table may have."""

import itertools

import numpy as np
import pytest
from pinchoff import InputError
from pinchoff.data.readers.metadata import settings_in

ROWS = "0.4,1e-6\n0.8,2e-5\n1.2,6e-5\n"
TABLE = "Vg,Vd,Id\n0.4,0.1,1e-6\n0.8,0.1,2e-5\n1.2,0.1,6e-5\n"


def noted(result, text):
    return any(text in note for note in result.notes)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("W/L=10/0.13 um", {"w": 1e-5, "l": 1.3e-7}),
        ("W (um) = 10, L [nm]: 130", {"w": 1e-5, "l": 1.3e-7}),
        ("Temperature (K),77", {"temp": -196.15}),
        ("Width;0,5;um", {"w": 5e-7}),
        ("Vds=50mV Vbs=-0.9V T=77K", {"vds": 0.05, "vbs": -0.9, "temp": -196.15}),
        ("Drain voltage: -50 mV, 85 C", {"vd": -0.05, "temp": 85}),
        ("Id-Vg, 77 K, on 2024-01-05", {"temp": -196.15}),
        ("Id_Vd_4.2K", {"temp": -268.95}),
        ("chip3-85K", {"temp": -188.15}),
        ("n_W10u_L0p13u_T300K_Vd0p05", {"w": 1e-5, "l": 1.3e-7, "temp": 26.85, "vd": 0.05}),
        ("M=4 fingers: 2 sa=0.3um", {"m": 4, "nf": 2, "sa": 3e-7}),
        ("t = 5 ms; T: 12:30:05; Pulse width: 0.001; Max Vd = 3", {}),
        ("Id vs. Vg, 3 dies of 5 \N{MICRO SIGN}m, 30 runs", {}),
        ("Multiplier,4,Vd,0.05", {"m": 4, "vd": 0.05}),
        ("IdVg_Vd_1 dut-40C R10K 3C 100kHz L1_W2", {}),
    ],
)
def test_values_in_free_text(text, expected):
    found = {s.name: s.value for s in settings_in(text)}
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("title", "message", "cure"),
    [
        ("Vb = 0, -1 V", "Vb = 0: several follow; give --vb", {"vb": 0}),
        ("Vb = 0 to -1 V", "several follow", {"vb": 0}),
        ("Vb=0V Vb=-1V", "are both stated", {"vb": 0}),
        ("T = 300", "is 300 in K or in C", {"temp": 27}),
        ("W/L = 10/1", "10 is outside", {"w": "10u"}),
    ],
)
def test_an_unclear_title_is_refused_until_told(lab, title, message, cure):
    none = {"w": None} if "w" in cure else {}
    with pytest.raises(InputError, match=f"line 1, .*{message}"):
        lab.text(f"{title}\n{TABLE}", **none)
    assert lab.text(f"{title}\n{TABLE}", **cure).devices[0]["points"] == 3


def test_whatever_is_not_used_is_listed(lab):
    text = (
        "Vth = 0.4 V, Vb = floating, Vd = 1.2 V\nVg,Vd,Id,gm\n1,0.1,1e-5,2\n#2,0.1,2e-5,2\nstop\n"
    )
    result = lab.text(text + "3,0.1,3e-5,2\n")
    assert noted(result, "not used: Vth = 0.4 (line 1), Vb = floating (line 1), Vd = 1.2 V (line")
    assert noted(result, "columns not used: gm")
    assert noted(result, "not read, being no row of a table: lines 4-5")


def test_later_titles_change_only_what_they_state(lab):
    text = f"L=2um m=2 Vd=0.1V\nVg,Id\n{ROWS}T = 85 C\n{ROWS}\nVd = 1 V\nId (uA),Vg\n5,0.4\n"
    room, hot = lab.text(text).devices
    assert (room["temp"], room["points"], room["vd"]) == (27, 3, [0.1, 0.1])
    assert (hot["temp"], hot["l"], hot["m"], hot["points"], hot["vd"]) == (85, 2e-6, 2, 4, [0.1, 1])


@pytest.mark.parametrize("text", [f"W,L,Temp\n2u,3u,77K\n{TABLE}", f"{TABLE}W=2u L=3u T=77K\n"])
def test_settings_as_a_small_table_or_a_footer(lab, text):
    (device,) = lab.text(text).devices
    assert (device["w"], device["l"], device["temp"]) == (2e-6, 3e-6, -196.15)


def test_a_table_under_a_new_title_is_another_sample(lab):
    assert len(lab.text(f"die A\n{TABLE}die B\n{TABLE}").devices) == 2


@pytest.mark.parametrize(
    "head",
    [
        "Vg,Id (Vd=0.1V),Id (Vd=1.2V)",
        "Vg,Id@Vds=100mV,Id@Vds=1200mV",
        "Vg,Id_Vd0p1,Id_Vd1p2",
        "Vg\\Vd,0.1,1.2",
        "Vgs (V),Vd = 0.1 V,Vd = 1.2 V",
        ",Vd=0.1V,Vd=1.2V\nVg,Id,Id",
        "Vg,Id,Id\nV,A,A\n,Vd=0.1,Vd=1.2",
    ],
)
def test_wide_tables(lab, head):
    result = lab.text(f"{head}\n0.4,1e-6,2e-6\n0.8,3e-6,4e-6\n")
    expected = [(0.4, 0.1, 1e-6), (0.4, 1.2, 2e-6), (0.8, 0.1, 3e-6), (0.8, 1.2, 4e-6)]
    assert (len(result.devices), lab.points(result, "vg", "vd", "id")) == (1, expected)


def test_pairs_of_columns_of_unequal_length(lab):
    result = lab.text("Vg=1V,,Vg=2V,\nVd,Id,Vd,Id\n0.1,1u,0.2,4u\n0.3,2u,,\n")
    assert lab.points(result, "vg", "vd", "id") == [(1, 0.1, 1e-6), (1, 0.3, 2e-6), (2, 0.2, 4e-6)]
    assert noted(result, "left out 1 of 2 points of Id (Vg=2V), no reading: line 4")


@pytest.mark.parametrize(
    ("head", "names"),
    [
        ("Vg,Id_1,Id_2", ["sample1", "sample2"]),
        ("Vg,Id,Id.1", ["sample1", "sample2"]),
        ("Vg,Id (die A),Id (die B)", ["dieA", "dieB"]),
        ("Vg,Id (L=1um),Id (L=2um)", ["w10u_l1u", "w10u_l2u"]),
    ],
)
def test_devices_side_by_side(lab, head, names):
    devices = lab.text(f"{head}\n1,1e-6,2e-6\n", vd=1).devices
    assert [(d["name"], d["id"][0]) for d in devices] == list(zip(names, [1e-6, 2e-6], strict=True))


def test_steps_whose_bias_nothing_states_are_no_samples(lab):
    text = "DrainV,DrainI(1),DrainI(2)\n1,1e-6,2e-6\n"
    with pytest.raises(InputError, match=r"nothing states the bias that makes 'DrainI\(2\)'"):
        lab.text(text, vg=1)
    result = lab.text(text, columns={2: "id (vg=1V)", 3: "id (vg=2V)"})
    assert lab.points(result, "vg", "id") == [(1, 1e-6), (2, 2e-6)]


def test_an_unknown_column_that_parts_the_sweeps_is_refused(lab):
    text = "Vg,Vd,Vx,Id\n1,1,0,2e-6\n2,1,0,4e-6\n1,1,-1,1e-6\n2,1,-1,3e-6\n"
    with pytest.raises(InputError, match=r"'Vx' is a bias.* --column 'Vx=vb'"):
        lab.text(text)
    with pytest.raises(InputError, match="'Vx' is a bias"):
        lab.text(text.replace(",", ";").replace(";-1;", ";-0,5;"))
    assert lab.text(text, columns={"vx": "vb"}).devices[0]["vb"] == [-1, 0]
    assert lab.text(text, columns={"Vx": "ignore"}).devices[0]["points"] == 4


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("U [mV],Current (uA)", {"U": "vg", "current": "id"}),
        ("a,b\nmV,uA", {1: "vg", 2: "id"}),
        ("a,b", {"a": "vg:mV", "b": "id (uA)"}),
        ("# no names here\n", {1: "vg:mV", "2": "id:uA"}),
    ],
)
def test_told_columns_keep_their_units(lab, head, columns):
    result = lab.text(f"Vd=1V\n{head}\n400,1\n800,20\n", columns=columns)
    assert lab.points(result, "vg", "vd", "id") == [(0.4, 1, 1e-6), (0.8, 1, 2e-5)]


def test_a_told_column_puts_its_rivals_out_of_use(lab):
    result = lab.text("Vg,Vd,Id,Ids,absId\n1,1,1m,2m,3m\n", columns={"Ids": "id", "V9": "vb"})
    assert result.devices[0]["id"] == [2e-3, 2e-3]
    assert noted(result, "columns not used: Id, absId")
    assert noted(result, "--column V9 is not used")
    with pytest.raises(InputError, match="--column: unknown quantity 'vgate2x'"):
        lab.text(TABLE, columns={"Vg": "vgate2x"})


def test_a_current_per_width(lab):
    assert lab.points(lab.text("Vg,Vd,Id (mA/mm)\n1,1,300\n"), "id") == [(3e-3,)]
    with pytest.raises(InputError, match="another unit than its column"):
        lab.text("Vg,Vd,Id\n1,1,300 mA/mm\n")


def test_columns_that_only_look_like_ours(lab):
    rows = "".join(f"{n},{n}e-9,{n}000,{n / 10},1,1e-5\n" for n in range(1, 5))
    result = lab.text(f"Sample,SD,f,Vg,Vd,Id\n{rows}")
    assert (len(result.devices), noted(result, "not used: Sample, SD, f")) == (1, True)


@pytest.mark.parametrize(
    ("options", "celsius", "note"),
    [
        ({}, 77, "read as Celsius, not kelvin"),
        ({"columns": {"T": "temp:K"}}, -196.15, "assumed"),
        ({"name": "77K/a.csv"}, -196.15, "T is in kelvin, as 77K shows"),
    ],
)
def test_a_bare_temperature_is_never_guessed_in_silence(lab, options, celsius, note):
    result = lab.text("T,Vg,Vd,Id\n77,1,1,1m\n", **options)
    assert (result.devices[0]["temp"], noted(result, note)) == (celsius, True)


def test_a_cryostat_that_drifts_is_one_temperature(lab):
    rows = "".join(f"{84 + n / 4},{n / 10},1,1e-5\n" for n in range(9))
    result = lab.text(f"T (K),Vg,Vd,Id\n{rows}")
    assert [(d["temp"], d["curves"]) for d in result.devices] == [(-188.15, 1)]
    assert noted(result, "drifts by 2 K")


@pytest.mark.parametrize(
    ("cell", "why"),
    [
        *[(code, "overflowed") for code in ("9.91e37", "-7E+22", "2e101", "-inf", "OVERFLOW")],
        *[(code, "no reading") for code in ("", "NaN", "#REF!", "--")],
        ("C 2e-5", "flagged C (at the current limit)"),
        ("V+2.0E-05", "flagged V (out of range)"),
    ],
)
def test_marked_readings_are_left_out(lab, cell, why):
    result = lab.text(TABLE.replace("2e-5", cell).replace("1e-6", "N+1e-6"))
    assert lab.points(result, "vg", "id") == [(0.4, 1e-6), (1.2, 6e-5)]
    assert noted(result, f"left out 1 of 3 points of Id, {why}: line 3")


def test_a_column_of_status_letters(lab):
    assert lab.points(lab.text("Vg,Vd,Id,Status\n1,1,1m,N\n2,1,1m,C\n"), "vg") == [(1,)]
    with pytest.raises(InputError, match="no point is left: left out 1 of 1"):
        lab.text("Vg,Vd,Id,Status\n2,1,1m,C\n")


def test_a_quoted_cell_may_hold_a_line_end_but_no_rows(lab):
    text = '"lot 7\nnote,Vg,Vd,Id\n"two\nlines",1,1,1m\nb,2,1,2m\n'
    assert lab.text(text.partition("\n")[2]).devices[0]["points"] == 2
    with pytest.raises(InputError, match="line 2: a quotation mark"):
        lab.text('note,Vg,Vd,Id\n"a,1,1,1m\nb,2,1,2m\nc",3,1,3m\n')


def test_a_noise_spectrum_gives_its_levels_and_exponent(lab):
    def rows(vg, white):
        density = ((f, white + 3e-19 / f**1.1) for f in np.logspace(1, 6, 26))
        return "".join(f"{vg},1,1e-5,{f},{s * (50 if f == 100 else 1)},2\n" for f, s in density)

    table = lab.text(f"vg,vd,id,freq (Hz),Sid,m\n{rows(1, 4e-24)}{rows(2, 0)}").to_dataframe()
    found = table.sort_values("vg")[["sid_thermal", "sid_flicker", "flicker_exponent"]]
    np.testing.assert_allclose(found, [[4e-24, 3e-19, 1.1], [np.nan, 3e-19, 1.1]], rtol=0.06)
    with pytest.raises(InputError, match="sid_flicker is the level at 1 Hz"):
        lab.text("vg,vd,id,freq,sid_flicker\n1,1,1m,100,1e-20\n")


@pytest.mark.parametrize("cell", ["", "nan", "inf"])
def test_the_first_row_of_a_headless_table_does_not_vanish(lab, cell):
    result = lab.text(f"0,{cell}\n{ROWS}", columns={1: "vg", 2: "id"}, vd=1)
    assert noted(result, "left out 1 of 4 points")


def test_a_spoilt_first_row_does_not_vanish(lab):
    assert noted(lab.text(f"Vg,Id\nabout 0,1e-9\n{ROWS}", vd=1), "no row of a table: line 2")


def test_headings_that_are_bare_numbers_can_be_told(lab):
    text = "Vd,1,2\n0.1,1e-6,2e-6\n0.2,3e-6,4e-6\n"
    with pytest.raises(InputError, match="The columns are 1 'Vd', 2 '1', 3 '2'"):
        lab.text(text)
    assert lab.points(lab.text(text, columns={"Vd": "vd/vg"}), "vg", "id")[1] == (1, 3e-6)


def test_whole_volts_count_beside_others(lab):
    result = lab.text("Vd,Id_Vg0.5,Id_Vg1\n1,1e-6,2e-6\n")
    assert lab.points(result, "vg", "id") == [(0.5, 1e-6), (1, 2e-6)]


def test_a_value_in_the_first_row_alone_holds_for_all(lab):
    assert lab.points(lab.text("Vg,Id,Vd\n1,1m,0.1\n2,2m,\n3,3m,\n"), "vd") == [(0.1,)] * 3


def test_a_few_rising_temperatures_are_no_time(lab):
    rows = "".join(f"{temp},{vg},1,1m\n" for temp in (27, 85, 125) for vg in (1, 2))
    assert [d["temp"] for d in lab.text(f"T,Vg,Vd,Id\n{rows}").devices] == [27, 85, 125]


def test_an_option_that_looks_like_kelvin_is_noted(lab):
    assert noted(lab.text(TABLE, temp=77), "--temp is 77 C; if kelvin is meant, write 77K")


def test_a_comment_above_every_row(lab):
    rows = "".join(f"# {n} s\n{n / 100},1,1e-5\n" for n in range(39))
    assert [(d["curves"], d["points"]) for d in lab.text(f"vg,vd,id\n{rows}").devices] == [(1, 39)]


def test_a_device_spelt_in_several_ways_is_one_and_a_row_of_totals_is_none(lab):
    names = ["Zoë", "ZOË", "Zoe\N{COMBINING DIAERESIS}", "Zoë.", "Total"]
    rows = "".join(f"{name},{n},0.05,{n}e-6\n" for n, name in enumerate(names, 1))
    result = lab.text("device,vg,vd,id\n" + rows)
    assert [device["name"] for device in result.devices] == ["Zoë"]
    assert lab.points(result, "vg") == [(1,), (2,), (3,), (4,)]
    assert any("Total row: line 6" in note for note in result.notes)


def test_a_name_in_merged_cells_holds_for_the_rows_below(lab):
    result = lab.text("device,vg,vd,id\nA,1,1,1u\n,2,1,2u\nB,1,1,3u\n,2,1,4u\n")
    assert [(d["name"], d["id"]) for d in result.devices] == [
        ("A", [1e-6, 2e-6]),
        ("B", [3e-6, 4e-6]),
    ]


def test_a_body_bias_without_a_sign_is_never_forward_bias(lab):
    assert lab.points(lab.text("|Vgs|,|Vds|,|Vbs|,|Id|\n1,0.1,0.5,1m\n"), "vb") == [(-0.5,)]
    text = "Vgs,Vds,|Vbs|,Id\n1,0.1,0.5,1m\n"
    with pytest.raises(InputError, match=r"line 1: '.Vbs.' has no sign.* 3=vsb"):
        lab.text(text)
    assert lab.points(lab.text(text, columns={3: "vsb"}), "vb") == [(-0.5,)]


def test_half_a_finger_is_refused(lab):
    with pytest.raises(InputError, match="line 3: nf must be a whole number"):
        lab.text("Vg,Vd,nf,Id\n1,0.1,2,1m\n1,0.1,2.5,1m\n")


def test_a_minus_in_a_heading_counts(lab):
    result = lab.text("-Vg,-Vd,-Vsb,-Id\n1,0.1,0.5,1m\n")
    assert lab.points(result, "vg", "vd", "vb", "id") == [(-1, -0.1, 0.5, -1e-3)]


@pytest.mark.parametrize("title", ["Id (mA)", "Current in mA", "Units: V, V, mA", "V,V,mA"])
def test_a_unit_that_only_a_title_names_is_asked_for(lab, title):
    text = f"{title}\nVg,Vd,Id\n1,1,2\n"
    with pytest.raises(InputError, match=r"line 2: a title speaks of mA.* --column 3=id:mA"):
        lab.text(text)
    assert lab.points(lab.text(text, columns={3: "id:mA"}), "id") == [(2e-3,)]


@pytest.mark.parametrize("title", ["Current limit in mA", "Max current (mA): 10", "Id = 2 mA"])
def test_other_currents_in_a_title_say_nothing_of_the_table(lab, title):
    assert lab.text(f"{title}\n{TABLE}").devices[0]["id"] == [1e-6, 6e-5]


def test_a_matrix_heeds_what_is_told_of_its_columns(lab):
    result = lab.text("Vg\\Vd,0.1,1.2\n0.4,1,2\n", columns={2: "ignore", 3: "id:uA"})
    assert lab.points(result, "vg", "vd", "id") == [(0.4, 1.2, 2e-6)]


def test_read_never_writes_into_its_data(cli, lab):
    text = "vg,vd,id,w,l\n1,1,1e-6,1e-6,1e-6\n"
    path = lab.save("a.csv", text)
    toml = lab.save("pinchoff-data.toml", "format = 1")
    for data, output in itertools.product([lab.folder, toml], [path, lab.folder / "new.csv"]):
        assert cli("read", data, "-o", output).status == 2
    assert path.read_text() == text
    assert sorted(lab.folder.iterdir()) == [path, toml]
