"""A look-up table as the MATLAB struct that pygmid and Murmann's `look_up` read."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError, warn
from pinchoff.base.files import replacing
from pinchoff.base.numbers import ZERO_CELSIUS
from pinchoff.data.writers.results import Gridded
from pinchoff.models.points import Array, even_step

MAT_FORMAT = 2
# Those tools read an underscore in a key as a division.
_RENAMED = {"vth": "VT", "vth_model": "VTMODEL", "sid_white": "STH", "sid_flicker": "SFL"}
_MAX_BYTES = 2**31 - 2**24  # MATLAB's limit on one variable, less room for the labels


def check_mat(axes: Mapping[str, Array], values: int) -> None:
    """Refuse a table that pygmid could not use, before any work is done."""
    if single := [name for name, axis in axes.items() if axis.size < 2]:
        raise InputError(
            f"pygmid needs at least two values on every axis, and has one of {', '.join(single)}; "
            "give more, or write a .nc or .csv file"
        )
    if 8 * values > _MAX_BYTES:
        raise InputError(f"{values:,} values are past a .mat file's 2 GiB; write a .nc file")
    if not even_step(axes["vgs"]):
        warn("vgs is unevenly spaced, which pygmid's parameter extraction does not expect")


def write_mat(table: Gridded, path: Path) -> None:
    """Write a table as one struct, named after the file: whole, or not at all."""
    import scipy.io

    facts = {**table.attributes, "format_version": MAT_FORMAT}
    tools = [f"{key}={facts[key]}" for key in facts if key.endswith(("_version", "_hash"))]
    struct = {
        "INFO": f"{facts['model']}, by Pinchoff ({', '.join(tools)})",
        "CORNER": facts["corner"],
        "CARD": facts.get("card") or facts["foreign_model"],
        "FORMAT": float(MAT_FORMAT),
        "TEMP": float(table["temp"]) + ZERO_CELSIUS,
        "NFING": float(facts["fingers"]),
        "W": _micrometres(table["w"] * float(facts.get("instance_m", 1))),
        "L": _micrometres(table["l"]),
    }
    struct |= {name.upper(): table[name] for name in ("vgs", "vds", "vsb")}
    struct |= {_RENAMED.get(name, name.upper()): table[name] for name in table.variables}
    struct |= {"GM": _without_dips(table, path), "GMSIM": table["gm"]}
    usual = "nch" if facts["polarity"] == 1 else "pch"
    name = path.stem if re.fullmatch(r"[A-Za-z]\w{0,62}", path.stem, re.ASCII) else usual
    with replacing(path) as scratch, scratch.open("wb") as file:
        scipy.io.savemat(file, {name: struct}, oned_as="column")


def _without_dips(table: Gridded, path: Path) -> Array:
    """Return a gm with which each gm/Id past its peak has one solution: that of highest current.

    pygmid sorts a curve by gm/Id, and Murmann's tools interpolate in it, so both mix the branches
    of a curve that dips and rises again. A dip cannot be left out, since all curves share their
    gate voltages, nor made NaN, on which pygmid fails. So it is filled.
    """
    # Round-off in gm over a current of exactly zero would make pygmid's gm/ID infinite.
    gm, worst = np.where(table["id"] == 0, 0.0, table["gm"]), 1.0
    steps = np.arange(table["vgs"].size).reshape(-1, 1, 1)
    tilt = 1 + 1e-9 * steps  # The tools need values that all differ.
    for current, slope in zip(table["id"], gm, strict=True):  # A length at a time spares memory.
        conducts = (current > 0) & (table["vds"][:, None] > 0)
        ratio = tilt * np.divide(slope, current, out=np.zeros(slope.shape), where=conducts)
        ceiling = np.maximum.accumulate(ratio[::-1])[::-1]
        dip = (steps > ratio.argmax(axis=0)) & (ratio > 0) & (ratio < ceiling)
        slope[dip] *= (factors := ceiling[dip] / ratio[dip])
        worst = factors.max(initial=worst)
    if worst > 1.01:
        warn(
            f"gm/Id dips and rises again. So that look-ups find the solution of highest current, "
            f"GM in {path} is raised in the dips, by up to {worst - 1:.0%}; GMSIM is as simulated"
        )
    return gm


def _micrometres(metres: Array) -> Array:
    """Convert so that 0.13u becomes exactly 0.13, which look-ups at the table's edge need."""
    return np.round(metres * 1e6, 12)
