"""What files omit, told in patterns and in a folder's TOML file."""

import pytest
from pinchoff import InputError

TABLE = "Vg,Vd,Id\n0.4,0.1,1e-6\n0.8,0.1,2e-5\n1.2,0.1,6e-5\n"
TOML = "pinchoff-data.toml"


@pytest.mark.parametrize(
    ("pattern", "path", "expected"),
    [
        ("{temp}/{device}.csv", "77K/left.csv", {"temp": -196.15, "name": "left"}),
        ("{temp}K/{device}", "deep/4p2K/left.csv", {"temp": -268.95, "name": "left"}),
        ("{temp:K}/*", "85/a.csv", {"temp": -188.15}),
        ("T{temp}", "Tm40C/n/a.csv", {"temp": -40}),
        ("chip{chip}/**/{die}_*.csv", "chip1/x/y/d2_a_b.csv", {"name": "1_d2"}),
        ("{w:um}x{l:nm}_m{m}.csv", "2.5x130_m4.csv", {"w": 2.5e-6, "l": 1.3e-7, "m": 4}),
        ("W{w}_L{l}_*", "W02u0_L0u13_a.csv", {"w": 2e-6, "l": 1.3e-7}),
        ("*_{w}um_{vb}mV.csv", "n_12um_-300mV.csv", {"w": 12e-6, "vb": [-0.3, -0.3]}),
        ("*{l}*.csv", "nmos180nm.csv", {"l": 1.8e-7}),
    ],
)
def test_patterns(lab, pattern, path, expected):
    lab.save(path, TABLE)
    (device,) = lab.read(pattern=pattern).devices
    assert {key: device[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("{temp}/*", r"is 85 in K or in C\? Write \{temp:K\}"),
        ("{w}/*", "85 is outside"),
        ("{tmp}/*", "unknown field 'tmp'; did you mean 'temp'"),
        ("{w:kg}/*", "w needs a unit such as um"),
        ("{temp/*", "without its partner"),
        ("T{temp}/*", r"fits no file, such as .*a\.csv"),
    ],
)
def test_wrong_patterns(lab, pattern, message):
    lab.save("85/a.csv", TABLE)
    with pytest.raises(InputError, match=message):
        lab.read(pattern=pattern, w=None if "{w" in pattern else "1u")


def test_a_file_outside_the_pattern_is_noted(lab):
    lab.save("77K/a.csv", TABLE)
    lab.save("b.csv", TABLE)
    assert "b.csv: its path does not fit the pattern {temp}/*" in lab.read(pattern="{temp}/*").notes


def test_plain_values_in_paths_yield_to_everything_else(lab):
    path = lab.save("300K/77K/n_Vb-0.5V.csv", TABLE)
    assert [(d["temp"], d["vb"][0]) for d in lab.read(path).devices] == [(-196.15, -0.5)]
    result = lab.read(temp=20)
    assert result.devices[0]["temp"] == 20
    assert any("values not used: 77K (its path)" in note for note in result.notes)
    assert lab.text(TABLE, name="300K_to_77K.csv").devices[0]["temp"] == 27


FOLDER = """format = 1
pattern = "{temp}/{device}.txt"
exclude = ["broken"]
w = "5u"
l = "1u"
vd = "50 mV"

[columns]
1 = "vg"
2 = "id:uA"

[[files]]
match = "short.txt"
l = "130n"
nf = 2

[[files]]
match = "300K/titled.txt"
override = true
w = 2e-6

[[files]]
match = "gone*"
m = 2
"""


@pytest.mark.parametrize("given", ["", "77K", "77K/short.txt", TOML, "other.toml"])
def test_a_folder_file_says_it_all(lab, given):
    lab.save("other.toml" if given == "other.toml" else TOML, FOLDER)
    lab.save("77K/short.txt", "1 10\n2 30\n")
    lab.save("77K/broken.txt", "1 10\n2\n")
    lab.save("300K/titled.txt", "W=9um L=3um\n1 10\n2 30\n")
    result = lab.read(lab.folder / given, w=None, l=None)
    found = [tuple(d[key] for key in ("name", "w", "l", "nf", "temp")) for d in result.devices]
    whole = [("short", 5e-6, 1.3e-7, 2, -196.15), ("titled", 2e-6, 3e-6, 1, 26.85)]
    assert found == whole[: 1 if given.startswith("77K") else 2]
    assert lab.points(result, "vg", "vd", "id")[0] == (1, 0.05, 1e-5)
    assert any("'gone*' matches no file" in note for note in result.notes)


def test_an_option_beats_the_folders_values_but_not_a_files_own(lab):
    lab.save(TOML, 'format = 1\nw = "5u"\n[[files]]\nmatch = "*"\nl = "2u"\n')
    assert [(d["w"], d["l"]) for d in lab.text(TABLE).devices] == [(1e-5, 2e-6)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('w = "1u"', "format is missing"),
        ("format = 2", "its format is 2, newer than 1"),
        ("format = 1\ntmp = 1", "unknown key 'tmp'; did you mean 'temp'"),
        ("format = 1\nw = 10", "w = 10: 10 is outside"),
        ("format = 1\nvd = [1, 2]", "vd must be a whole number or a number or text"),
        ("format = 1\ntemp = 300", "is 300 in K or in C"),
        ("format = 1\n[columns]\nV1 = 3", "columns.V1 must be text"),
        ('format = 1\n[[files]]\nl = "1u"', r"files\[1\].match is missing"),
    ],
)
def test_wrong_folder_files(lab, text, message):
    lab.save(TOML, text)
    with pytest.raises(InputError, match=f"{TOML}.*{message}"):
        lab.text(TABLE)


def test_a_bad_file_is_skipped_on_request(lab):
    lab.save("good.csv", TABLE)
    bad = lab.save("bad.csv", TABLE.replace("0.8", "0.8.1"))
    with pytest.raises(InputError, match=r"bad\.csv, line 3.*\n.*--skip-bad"):
        lab.read()
    result = lab.read(skip_bad=True)
    assert result.skipped == {str(bad): "line 3, Vg: '0.8.1' is not a number"}
    assert result.devices[0]["points"] == 3


def test_mdm_files_can_be_told_too(lab):
    block = "BEGIN_DB\n#v1 id\n0 1e-9\n1 1e-4\n2 9.9e37\nEND_DB\n"
    lab.save("77K/a.mdm", f"BEGIN_HEADER\nEND_HEADER\n{block}")
    result = lab.read(columns={"V1": "vg"}, vd=0.1, pattern="{temp}/{device}")
    assert [(d["name"], d["temp"]) for d in result.devices] == [("a", -196.15)]
    assert lab.points(result, "vg", "vd", "id") == [(0, 0.1, 1e-9), (1, 0.1, 1e-4)]
    assert "77K/a.mdm: left out 1 of 3 points, overflowed: line 7" in result.notes
    with pytest.raises(InputError, match="line 4: id cannot be read per width"):
        lab.read(columns={"V1": "vg", "id": "id:uA/um"}, vd=0.1)


def test_a_path_shows_that_an_mdm_variable_is_in_kelvin(lab):
    block = "BEGIN_DB\nICCAP_VAR temp 77\n#vg id\n0 1e-9\n1 1e-4\nEND_DB\n"
    lab.save("77K/a.mdm", f"BEGIN_HEADER\nEND_HEADER\n{block}")
    assert lab.read(vd=0.1).devices[0]["temp"] == -196.15
