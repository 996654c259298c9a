"""Files in the forms that labs publish, each with its right reading."""

import numpy as np
import pytest
from pinchoff import InputError

BIAS_AND_CURRENT = ("vg", "vd", "vs", "vb", "id")
PORTS = {"V1": "vg", "V2": "vd", "I2": "id"}
STEPS = (0.3, 0.6, 0.9, 1.2)


@pytest.fixture
def plain(lab, cases):
    return lab.points(lab.read(cases / "plain.csv"), *BIAS_AND_CURRENT)


@pytest.mark.parametrize(
    ("name", "options", "drains"),
    [
        ("grouped.xls", {}, (0.05, *STEPS)),
        ("b1500_steps.csv", {}, STEPS),
        ("b1500_ports.csv", {"columns": PORTS}, STEPS),
        ("constant_vd.csv", {"vd": "50m"}, (0.05,)),
        ("headless", {"columns": {1: "vg", 2: "id"}}, (0.05, 0.3, 0.6)),
        ("headless", {"columns": {1: "vg", 2: "id"}, "pattern": "*VDS{vd}.dat"}, (0.05, 0.3, 0.6)),
        ("aurora.dat", {"w": None, "l": None}, (0.05, 0.3)),
        ("tcad.plt", {}, (0.05,)),
    ],
)
def test_formats_read_as_the_plain_table(lab, cases, plain, name, options, drains):
    result = lab.read(cases / name, **options)
    (device,) = result.devices
    assert (device["w"], device["l"], device["temp"]) == (1e-5, 1e-6, 27)
    assert (device["curves"], device["points"]) == (len(drains), 25 * len(drains))
    expected = [point for point in plain if point[1] in drains]
    np.testing.assert_allclose(lab.points(result, *BIAS_AND_CURRENT), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("quote_open.csv", "line 4: a quotation mark is opened and not closed"),
        ("b1500_ports.csv", "The columns are 1 'V1', 2 'I2', 3 'V2', 4 'V3'.* --column"),
        ("constant_vd.csv", "nothing states vd; give --vd.* 1 'GateV', 2 'DrainI'"),
        ("headless", "2 columns have no header row.* --column 1=vg"),
    ],
)
def test_refusals_name_the_cure(lab, cases, name, message):
    with pytest.raises(InputError, match=message):
        lab.read(cases / name)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("two_sizes.csv", [{"l": 1.3e-7, "temp": 27}, {"l": 1e-6, "temp": 85, "points": 4}]),
        ("title_m.csv", [{"m": 20, "nf": 4, "id": [1e-6, 1.1e-4]}]),
        ("col_Vbb.csv", [{"vb": [-1, 0], "curves": 2}]),
        ("col_t_time.csv", [{"temp": 27, "curves": 1, "points": 4}]),
        ("title_vd.csv", [{"vd": [0.05, 0.05], "points": 4}]),
        ("title_WL.csv", [{"w": 1e-5, "l": 1.3e-7}]),
        ("wide.csv", [{"vd": [0.05, 1.2], "curves": 2, "id": [1e-6, 5.5e-4]}]),
        ("by_folder", [{"name": "w10u_l1u", "temp": k - 273.15} for k in (233, 300, 398)]),
    ],
)
def test_what_a_file_states_is_used(lab, cases, name, expected):
    devices = lab.read(cases / name).devices
    for device, values in zip(devices, expected, strict=True):
        for key, value in values.items():
            assert device[key] == pytest.approx(value), key


def test_pinned_points_are_named_and_left_out(lab, cases, plain):
    result = lab.read(cases / "compliance.csv")
    assert lab.points(result, *BIAS_AND_CURRENT) == [point for point in plain if point[4] < 4e-4]
    assert (
        "compliance.csv: left out 39 of 125 points, with id pinned at a current limit of 400 uA: "
        "lines 43-51, 67-76, 92-101, 117-126"
    ) in result.notes


def test_rows_with_a_status_letter_are_left_out(lab, cases, plain):
    result = lab.read(cases / "status_letters.txt")
    good = [point for point in plain if point[4] < 1e-3 and point[:2] != (0.1, 0.05)]
    np.testing.assert_allclose(lab.points(result, *BIAS_AND_CURRENT), good, rtol=1e-4)
    assert "left out 13 of 125 points of Id, 1 flagged X" in result.notes[0]


def test_dies_side_by_side(lab, cases):
    first, second = lab.read(cases / "two_dies.csv").devices
    assert (first["name"], second["name"], second["points"]) == ("sample1", "sample2", 125)
    assert second["id"][1] / first["id"][1] == pytest.approx(1.02, 1e-4)


@pytest.mark.parametrize("options", [{}, {"vs": 1.2}])
def test_a_pmos_with_its_source_at_the_supply(lab, cases, options):
    result = lab.read(cases / "pmos_source_high.csv", **options)
    assert result.polarity == -1
    assert lab.points(result, *BIAS_AND_CURRENT)[0] == pytest.approx(
        (0, 0, 1.2, 1.2, -2.645e-4), 1e-3
    )
    assert any("source is taken to be there" in note for note in result.notes) == (not options)


def test_noise_joins_its_transistor(lab, cases):
    result = lab.read([cases / "plain.csv", cases / "noise_weak.csv"])
    rows = result.to_dataframe().dropna()
    assert (len(result.devices), list(rows["vg"])) == (1, [0.1, 0.15, 0.2, 0.25])
    assert rows["sid_flicker"].iloc[0] == 9.95446e-23


def test_a_device_of_the_other_polarity_is_named(lab, cases):
    names = ("by_folder", "wide.csv", "pmos_source_high.csv")
    notes = lab.read([cases / name for name in names]).notes
    assert notes[-1] == "of the other polarity than the rest: w10u_l1u"
