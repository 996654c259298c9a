"""Each instrument's format, laid out as its software writes it."""

import struct
import zipfile

import openpyxl
import pytest
import xlwt
from pinchoff import InputError
from pinchoff.data.readers import workbooks

BIASES = ("vg", "vd", "vb", "id")
FAMILY = [(0.5, 0.1, -1, 1e-6), (0.5, 0.2, -1, 3e-6), (1, 0.1, -1, 2e-6), (1, 0.2, -1, 4e-6)]

CLASSIC = """\ufeff
SetupTitle, IdVg
PrimitiveTest, I/V Sweep
TestParameter, Context.MainFrame, B1500A
TestParameter, Channel.Unit, SMU1:HR, SMU2:HR, SMU3:HR, SMU4:HR
TestParameter, Channel.IName, Is, Id, Ig, Isub
TestParameter, Channel.VName, Vs, Vd, Vg, Vsub
TestParameter, Channel.Mode, COMMON, V, V, V
TestParameter, Channel.Func, CONST, VAR2, VAR1, CONST
TestParameter, Measurement.Primary.Compliance, 0.01
TestParameter, Measurement.Secondary.Start, 0.1
TestParameter, Measurement.Secondary.Count, 2
TestParameter, Measurement.Secondary.Step, 0.1
TestParameter, Measurement.Secondary.Compliance, 0.1
TestParameter, Measurement.Bias.Source, 5, 0, 0, -1
TestParameter, Measurement.Bias.Compliance, 0.1, 0.1, 0.1, 0.1
MetaData, TestRecord.RecordTime, 01/31/2024 10:20:30
MetaData, TestRecord.Remarks, L = 2 um
AnalysisSetup, Analysis.Setup.Vector.Graph.Notes, [VAR1] Unit=SMU3:HR, Name=Vg, Start=0 V
Dimension1, 2, 2, 2
Dimension2, 2, 2, 2
DataName, Vg, Id, absId
DataValue, 0.5, 1E-06, 1E-06
DataValue, 1, 2E-06, 2E-06
DataValue, 0.5, 3E-06, 3E-06
DataValue, 1, 4E-06, 4E-06
"""
APPLICATION = """SetupTitle, Id-Vd
ApplicationTest, Id-Vd, Public
TestParameter, Name, Drain, VdStart, VdStep, VgStart, VgStep, Vsubs, IgLimit
TestParameter, Value, SMU1:HR, 0.1, 0.1, 0.5, 0.5, -1, 0.001
DutParameter, Name, Polarity, Lg, Wg, Temp
DutParameter, Value, -1, 1E-07, 2E-05, 25
Dimension1, 2, 2
Dimension2, 2, 2
DataName, Vdrain, Idrain
DataValue, -0.1, -1E-06
DataValue, -0.2, -3E-06
DataValue, -0.1, -2E-06
DataValue, -0.2, -4E-06
"""
EXPORTED_TEXT = """Setup title\t"IdVg"
Test date\t01/31/2024
Channel.VName\tVg\tVd\tVb
Channel.Func\tVAR1\tVAR2\tCONST
Measurement.Secondary.Start\t0.1
Measurement.Secondary.Count\t2
Measurement.Secondary.Step\t0.1
Measurement.Bias.Source\t0\t0\t-1
Vg\tId
V\tuA
0.5\t1
1\t2
0.5\t3
1\t4
"""
HP4155 = """"nMOS, Vb=-1V"
"VG=",0.5,"to",1,"in",0.5,"step"
"VD=",0.1,"to",0.2,"in",0.1,"step"
"NO.","VG","ID"
"","V","A"
1,0.5,1E-06
2,1,2E-06
3,0.5,3E-06
4,1,4E-06
"""
HP4155_WITH_UNITS = """nMOS, Vb=-1V
VG= 500.0mV to 1.0000 V in 500.0mV step
VD= 100.0mV to 200.0mV in 100.0mV step
NO.   VG   ID
1   500.0mV   1.0000uA
2   1.0000 V   2.0000 uA
3   500.0 mV   3.0000uA
4   1.0000 V   4.0000uA
"""
AURORA = """$ made by hand
VARIABLE W = 10E-6
VARIABLE VBS = -1  $ volts
VARIABLE VDS = 0.1
TABLE VGS ID
0.5 1.0D-06
1.0 2.0D-06
VARIABLE VDS = 0.2
TABLE ID VGS
3E-6 0.5
4E-6 1.0
"""
SENTAURUS = """DF-ISE text

Info {
  version   = 1.0
  type      = xyplot
  datasets  = [
    "time" "Gate OuterVoltage" "Gate InnerVoltage" "substrate OuterVoltage"
    "Drain OuterVoltage" "Drain eCurrent" "Drain TotalCurrent" ]
  functions = [ Time OuterVoltage InnerVoltage OuterVoltage OuterVoltage eCurrent TotalCurrent ]
}

Data {
  0.0
  0.5 0.4 -1 0.1
  9e-7 1e-6
  0.3 1.0 0.9 -1 0.1 1e-6 2e-6 0.6 0.5
  0.4 -1 0.2 2e-6 3e-6
  1.0 1.0 0.9 -1 0.2 3e-6 4e-6
}
"""
TEXTS = {
    "classic.csv": CLASSIC,
    "semicolons.csv": CLASSIC.replace(",", ";").replace("0.", "0,"),
    "exported.txt": EXPORTED_TEXT,
    "commas.TXT": HP4155,
    "tabs.txt": HP4155.replace('"', "").replace(",", "\t"),
    "spaces.txt": HP4155.replace('"', "").replace(",", " "),
    "units.txt": HP4155_WITH_UNITS,
    "aurora.dat": AURORA,
    "device.plt": SENTAURUS,
}


@pytest.mark.parametrize("name", TEXTS)
def test_biases_come_from_the_header(lab, name):
    lab.save(name, TEXTS[name])
    result = lab.read()
    assert (len(result.devices), lab.points(result, *BIASES, "vs")) == (
        1,
        [(*p, 0) for p in FAMILY],
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLASSIC.rpartition("DataValue")[0], "line 25: .* after 3 of the 4 points"),
        (CLASSIC.partition("Dimension1")[0], "ends before any data"),
        (CLASSIC.replace("Vg, Vsub", "Vg, V4"), "'V4' is a bias, but of which terminal"),
        (CLASSIC.replace("Start, 0.1", "Start, x"), "line 11, .*start: 'x' is not a number"),
        (HP4155.partition("3,0.5")[0], "line 7: 2 rows, where the sweeps above them make 4"),
        (AURORA.partition("3E-6")[0], "ends before a table's first row"),
        (AURORA.replace("3E-6 0.5", "3E-6"), "line 10: 1 values under 2 columns"),
        (SENTAURUS.replace(" 4e-6", ""), "cut short in its values"),
        (SENTAURUS.replace("substrate", "back"), "'back OuterVoltage' is a bias"),
    ],
    ids=lambda value: "" if "\n" in value else value[:30],
)
def test_damaged_or_unclear_files_are_refused(lab, text, message):
    with pytest.raises(InputError, match=message):
        lab.text(text)


def test_easyexpert_records_follow_each_other(lab):
    other = "SetupTitle, Stress\nDataName, Time, R\nDataValue, 1, 2\n"
    result = lab.text(CLASSIC + other + CLASSIC.replace("0, 0, -1", "0, 0, -2"))
    assert [(d["l"], d["vb"], d["points"]) for d in result.devices] == [(2e-6, [-2, -1], 8)]
    assert "lab.csv: the table at line 28 has no drain current" in result.notes


def test_an_option_can_place_a_constant_channel(lab):
    assert lab.points(lab.text(CLASSIC.replace("Vg, Vsub", "Vg, V4"), vb=-1), *BIASES) == FAMILY


def test_a_stated_limit_needs_no_plateau(lab):
    result = lab.text(CLASSIC.replace("Secondary.Compliance, 0.1", "Secondary.Compliance, 4E-6"))
    assert lab.points(result, *BIASES) == FAMILY[:3]


def test_an_application_test_of_a_pmos(lab):
    result = lab.text(APPLICATION, w=None)
    assert lab.points(result, *BIASES) == sorted(tuple(-v for v in point) for point in FAMILY)
    # The form's sizes are often its defaults, so an option beats them.
    assert [(d["w"], d["l"], d["temp"]) for d in result.devices] == [(2e-5, 1e-6, 25)]
    assert any("values not used: Lg = 1E-07" in note for note in result.notes)


def save_workbook(path, contents):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook(write_only=True)
        for name, rows in contents.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
    else:
        book = xlwt.Workbook()
        for name, rows in contents.items():
            sheet = book.add_sheet(name)
            for number, row in enumerate(rows):
                for column, value in enumerate(row):
                    if value == "#REF!":
                        sheet.row(number).set_cell_error(column, value)
                    else:
                        sheet.write(number, column, value)
    book.save(path)
    return path


def run_settings(name, drain, level="Start/Bias", mode="Operation Mode"):
    return [
        *([["=" * 20], [name], ["=" * 20]] if name else []),
        ["Test Name", "vgs-id#1@1"],
        ["Sweep Delay", "0"],
        [],
        ["Device Terminal", "Source", "Drain", "Gate", "Bulk"],
        ["Instrument", "GNDU", "SMU1", "SMU2", "SMU3"],
        ["Name", "N/A", "DrainV", "GateV", "BulkV"],
        [mode, "Common", drain[0], "Voltage Linear Sweep", "Voltage Bias"],
        [level, "N/A", drain[1], "0.5", -1],
        ["Step", "N/A", drain[2], "0.5", "N/A"],
        ["Compliance", "N/A", "5e-006", "0.01", "0.1"],
        ["Formulas", "IDS = MAX(DrainI)"],
    ]


STEPPED = [
    ["DrainI(1)", "GateV(1)", "GM(1)", "IDS(1)", "DrainI(2)", "GateV(2)"],
    [1e-6, 0.5, "#REF!", 0.4, 3e-6, 0.5],
    [2e-6, 1.0, 2e-6, None, 4e-6, 1.0],
    ["#REF!", 1.5, 2e-6, None, 4.9996e-6, 1.5],
]
FIRST, SECOND = ([["GateV", "DrainI"], [0.5, a], [1, b]] for a, b in [(1e-6, 2e-6), (3e-6, 4e-6)])
LOW, HIGH = (("Voltage Bias", volts, "N/A") for volts in ("0.1", "0.2"))
WORKBOOKS = {
    "KITE with a step": {
        "Data": STEPPED,
        "Calc": FIRST,
        "Settings": run_settings(
            "", ("Voltage Step", "0.1", "0.1"), "Start/Level", "Forcing Function"
        ),
    },
    "KITE with an appended run": {
        "Data": FIRST,
        "Calc": [],
        "Settings": run_settings("Initial Run", LOW) + run_settings("Append 1", HIGH),
        "Append1": SECOND,
    },
    "Clarius": {
        "Run2": SECOND,
        "Run1": FIRST,
        "Settings": run_settings("Run2", HIGH) + run_settings("Run1", LOW),
    },
    "by hand": {
        "Read me": [["Measured on Monday"]],
        "Vd=0.1V": [["Vb", -1, "V"], [], *FIRST],
        "Vd=0.2V": [[None, "Vb = -1 V"], *([None, *row] for row in SECOND)],
    },
    "EasyEXPERT": {"Sheet1": [line.split(", ") for line in CLASSIC.splitlines()[1:]]},
}


@pytest.mark.parametrize("suffix", [".xls", ".xlsx"])
@pytest.mark.parametrize("name", WORKBOOKS)
def test_workbooks(lab, name, suffix):
    save_workbook(lab.folder / f"run{suffix}", WORKBOOKS[name])
    result = lab.read()
    assert (len(result.devices), lab.points(result, *BIASES)) == (1, FAMILY)
    unused = {"KITE with a step": "Calc", "by hand": "Read me"}.get(name)
    assert (f"run{suffix}: sheets not used: {unused}" in result.notes) == bool(unused)


def test_errors_name_the_sheet_and_row(lab):
    path = save_workbook(lab.folder / "a.xlsx", {"Run 1": [*FIRST, [1.5, 99]]})
    with pytest.raises(InputError, match=r"a\.xlsx, sheet Run 1, row 4, DrainI: 99 is outside"):
        lab.read(path, vd=1)


def test_text_that_is_only_named_xls(lab):
    assert lab.text("Vg\tVd\tId\n1\t1\t1e-3\n", name="a.xls").devices[0]["points"] == 1


@pytest.mark.parametrize("suffix", [".xls", ".xlsx"])
def test_a_workbook_that_is_cut_short(lab, suffix):
    path = save_workbook(lab.folder / f"a{suffix}", WORKBOOKS["Clarius"])
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="is damaged, encrypted or no workbook"):
        lab.read(path)


@pytest.mark.parametrize(
    ("part", "filling", "limit"),
    [
        ("worksheets/sheet1", lambda: b" " * (workbooks.MAX_UNPACKED_MIB << 20), "64 MiB unpacked"),
        ("worksheets/sheet1", lambda: b"<c/>" * (workbooks.MAX_CELLS + 1), "1000000 cells"),
        ("worksheets/sheet1", lambda: b'<row r="2000000000"></row>', "1000000 cells"),
        ("worksheets/sheet1", lambda: b'<row><c r="XFD9"><v>1</v></c></row>' * 99, "1000000 cells"),
        ("styles", lambda: b"<xf/>" * 200_000, "200000 styles"),
    ],
    ids=["size", "cells", "far row", "far column", "styles"],
)
def test_a_small_workbook_that_unpacks_large_is_refused(lab, part, filling, limit):
    small = zipfile.ZipFile(save_workbook(lab.folder / "a.xlsx", {"Data": FIRST}))
    with zipfile.ZipFile(
        lab.folder / "b.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as large:
        for name in small.namelist():
            content = small.read(name)
            if name == f"xl/{part}.xml":
                end = b"</sheetData>" if "sheet" in part else b"</cellXfs>"
                content = content.replace(end, filling() + end)
            large.writestr(name, content)
    with pytest.raises(InputError, match=f"more than the limit of {limit}"):
        lab.read(lab.folder / "b.xlsx")


def test_a_sparse_xls_counts_its_empty_cells(lab):
    path = save_workbook(lab.folder / "a.xls", {"Data": [[1] * 256, *[[1]] * 4000]})
    with pytest.raises(InputError, match="limit of 1000000 cells"):
        lab.read(path)


def test_an_xls_whose_sectors_form_a_loop(lab):
    content = bytearray(save_workbook(lab.folder / "a.xls", {"Data": FIRST}).read_bytes())
    # Make every stream a short one, and the workbook's first sector their table: 0 follows 0.
    struct.pack_into("<iii", content, 56, 2**30, 0, 1)
    content[512:1024] = bytes(512)
    struct.pack_into("<ii", content, 512 * (1 + struct.unpack_from("<i", content, 76)[0]), -2, -2)
    root = content.index("Root Entry".encode("utf-16-le"))
    struct.pack_into("<ii", content, root + 116, 1, 512)
    (lab.folder / "a.xls").write_bytes(content)
    with pytest.raises(InputError, match=r"damaged.*: its sectors form a loop"):
        lab.read()
