"""IHP's files, and those of other labs that use IC-CAP's package for MOS extraction."""

import re
from collections.abc import Mapping
from pathlib import Path

from pinchoff.data.readers.labs.label import Columns, Junction, Label, renamed
from pinchoff.data.records import Measurements

_SG13G2 = Measurements(
    credit=(
        "IHP SG13G2 measurements by the IHP PDK Authors (github.com/IHP-GmbH/IHP-Open-PDK), "
        "Apache-2.0",
    ),
    floor=1e-10,
    signed=True,
)
_NAME = re.compile(r"(?P<type>[^~]+)~(?P<name>[^~]+)~(?P<setup>\w+)~\d+K")
_UNUSABLE = {"c_oxide": "a MOS capacitor: it has no source or drain, unlike the model"}


def label(path: Path, header: Mapping[str, str]) -> Label | None:
    match = _NAME.fullmatch(path.stem)
    kind, name, setup = match.groups() if match else ("", "", header.get("MASTER_SETUP_TYPE", ""))
    if not (setup := setup.strip("~")):
        return None
    junction = re.match(r"(di|c)_b([ds]?)", setup)
    return Label(
        data_set=_SG13G2 if kind.upper().startswith("SG13") else Measurements(),
        device_type=kind,
        name=name,
        # The set-up comes first in a name; the segment and position identify the structure.
        structure="_".join(name.split("_")[-2:]),
        setup=setup,
        translate=_translate,
        redundant=("is",),
        junction=junction and Junction(junction[2] or "d", "ib" if junction[1] == "di" else "cgg"),
        unusable=_UNUSABLE.get(setup, ""),
    )


def _translate(columns: Columns) -> Columns:
    if "cd_g" in columns and "vd" in columns:
        # Source, drain and bulk were swept together, which is a gate sweep mirrored.
        return {"vg": columns.get("vg", 0.0) - columns["vd"], "cgg": columns["cd_g"]}
    # A junction's file has no other capacitance.
    return renamed(columns, {"cbd": "cgg", "cbs": "cgg"})
