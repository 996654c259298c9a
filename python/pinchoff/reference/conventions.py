"""Eq. 53: the outputs under the names and conventions of PSP and BSIM4."""

import numpy as np

from pinchoff.reference.numerics import Quantities, Value, thermal_voltage

_PSP = 1
_SYNONYMS = {
    "vdss": "vdsat",
    "gmbs": "gmb",
    "fug": "ft",
    "sid": "sid_thermal",
    "sfl": "sid_flicker",
    "cgso": "cgsol",
    "cgdo": "cgdol",
    "capbs": "cjs",
    "capbd": "cjd",
}
_BETWEEN = {"cgdol": "gd", "cgsol": "gs", "cjd": "db", "cjs": "sb"}
_EXCHANGE = str.maketrans("ds", "sd")


def synonyms(out: Quantities) -> dict[str, Value]:
    """Return the outputs that only rename another."""
    return {name: out[ours] for name, ours in _SYNONYMS.items()} | {"vsb": -out["vbs"]}


def in_convention(
    style: int, x: Quantities, out: Quantities, slopes: Quantities
) -> dict[str, Value]:
    """Return the outputs that `opstyle` changes. `slopes` are the channel current's."""
    is_reversed = out["vds"] < 0
    forward = {
        f"c{row}{column}": out[f"c{row}{column}"]
        - sum(out[name] for name, ends in _BETWEEN.items() if {row, column} <= set(ends))
        for row in "gdsb"
        for column in "gdsb"
    }
    if style == _PSP:
        forward |= {name: out[name] for name in (*_BETWEEN, "igd", "igs")}
    else:
        forward = {name: c if name[1] == name[2] else -c for name, c in forward.items()}
    reverse = {name: forward[name.translate(_EXCHANGE)] for name in forward}
    forward |= {"gm": slopes["g"], "gds": slopes["d"], "gmb": slopes["b"]}
    reverse |= {"gm": -slopes["g"], "gds": -slopes["s"], "gmb": -slopes["b"]}
    changed = {name: np.where(is_reversed, reverse[name], forward[name]) for name in forward}
    ut = thermal_voltage(x["warm"])
    changed["vth"] = out["vth"] + x["dvth"]
    changed["vdsat"] = x["kvdss"] * out["vdsat"] + (x["nvdss"] - 4 * x["kvdss"]) * ut
    if style != _PSP:
        return changed | {"id": out["ids"]}
    lowest = np.minimum(out["vds"], 0.0)
    return changed | {k: out[k] - lowest for k in ("vgs", "vbs")} | {"vds": np.abs(out["vds"])}
