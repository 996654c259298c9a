"""A comparison of ngspice with the reference, in words and as plain data."""

from typing import Any

import xarray as xr

from pinchoff.base.numbers import engineering
from pinchoff.models.parameters import output_table


def worst_of(result: xr.Dataset) -> xr.Dataset:
    """Return the entry of a comparison that uses the most of its tolerance."""
    return result.isel(output=int((result["error"] / result["tolerance"]).to_numpy().argmax()))


def verdict(result: xr.Dataset) -> str:
    """Say in one sentence whether the two agree."""
    failed = int((~result["passed"]).sum())
    extent = f"{result.sizes['output']} outputs at {result.points:,} points"
    if failed:
        return f"{result.model}: MISMATCH with the reference in {failed} of {extent}."
    error = float(result["error"].max())
    return f"{result.model}: ngspice agrees with the reference to {error:.1e} in all {extent}."


def describe_worst(entry: xr.Dataset) -> str:
    """Name one output's worst point, and both values there."""
    name = entry["output"].item()
    at = {key: variable.item() for key, variable in entry.data_vars.items()}
    unit = output_table()[name].unit
    values = [f"{at[engine]:.10g} {unit}".rstrip() for engine in ("ngspice", "reference")]
    place = [f"{key}={engineering(at[key], digits=6).replace(' ', '')}" for key in ("w", "l")]
    place += [f"{key}={at[key]:.6g}" for key in ("nf", "m", "temp", "vg", "vd", "vs", "vb")]
    return (
        f"{name}, off by {at['error']:.1e} (ngspice {values[0]}, reference {values[1]}) "
        f"at {' '.join(place)}"
    )


def family_rows(result: xr.Dataset) -> list[list[str]]:
    """Return a header, and a row for the worst output of each family."""
    rows = [["Outputs", "Worst", "Error", "Tolerance", "Result"]]
    for family in dict.fromkeys(result["family"].to_numpy().tolist()):
        entry = worst_of(result.isel(output=result["family"] == family))
        figures = [f"{entry['error'].item():.1e}", f"{entry['tolerance'].item():.0e}"]
        outcome = "pass" if entry["passed"] else "FAIL"
        rows.append([family.capitalize(), entry["output"].item(), *figures, outcome])
    return rows


def summary(result: xr.Dataset) -> str:
    """Return what the command line prints."""
    table = ["  {:<16}{:<13}{:<10}{:<11}{}".format(*row) for row in family_rows(result)]
    worst = describe_worst(worst_of(result)).replace(") at ", ")\n    at ")
    return "\n".join([verdict(result), *table, f"  Worst: {worst}"])


def as_plain_data(result: xr.Dataset) -> dict[str, Any]:
    """Return the result for JSON."""
    return {
        "model": result.model,
        "passed": bool(result["passed"].all()),
        "points": result.points,
        "worst": worst_of(result)["output"].item(),
        "outputs": result.to_dataframe().to_dict("index"),
    }
