"""`pinchoff size`."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.base.numbers import engineering
from pinchoff.base.text import aligned
from pinchoff.cli import options
from pinchoff.cli.model_options import takes_model
from pinchoff.cli.output import note, print_json, say

if TYPE_CHECKING:
    from pinchoff.models.model import Model

# The printed lines: a title, then each field with its unit.
_LINES = {
    "Size": {"w": "m", "l": "m", "fingers": "", "m": ""},
    "Bias": {"vgs": "V", "vds": "V", "vsb": "V", "id": "A"},
    "Inversion": {"gm_id": "S/A", "ic": "", "vth": "V", "vdsat": "V"},
    "Gain": {"gain": "", "gm": "S", "gds": "S", "gmb": "S"},
    "Speed": {"ft": "Hz", "cgg": "F", "cgd": "F", "cdd": "F"},
    "White noise": {"vn_white": "V/rtHz", "sid_white": "A^2/Hz"},
    "Flicker, 1 Hz": {"vn_flicker": "V/rtHz", "sid_flicker": "A^2/Hz"},
}
_UNITS = {name: unit for units in _LINES.values() for name, unit in units.items()}
_COLUMNS = "l w fingers m vgs id gm gm_id ic vdsat gain ft vn_white vn_flicker"


@takes_model
def command(
    model: "Model",
    l: Annotated[str, options.text("--l", "VALUES", "Lengths in metres, as 0.5u or 0.2u,0.5u,1u.")],
    gm: Annotated[
        str | None, options.text("--gm", "VALUE", "Target: transconductance, as 1m.")
    ] = None,
    current: Annotated[
        str | None, options.text("--id", "VALUE", "Target: drain current, as 50u.")
    ] = None,
    gm_id: Annotated[str | None, options.text("--gm-id", "VALUE", "Target: gm/Id in S/A.")] = None,
    ic: Annotated[
        str | None, options.text("--ic", "VALUE", "Target: inversion coefficient.")
    ] = None,
    w: Annotated[str | None, options.text("--w", "VALUE", "Target: total width in metres.")] = None,
    vds: Annotated[
        str | None, options.text("--vds", "VALUE", "Drain bias; by default half the supply.")
    ] = None,
    vsb: Annotated[str, options.text("--vsb", "VALUE", "Reverse body bias; by default 0.")] = "0",
    temp: options.OneTemp = None,
    settings: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Find a transistor's width and gate bias from two targets.

    Give two of --gm, --id, --gm-id, --ic and --w, but not --gm-id with --ic. Voltages and the
    current are magnitudes for either polarity. Several lengths give a row for each.
    """
    from pinchoff.tables.device import title
    from pinchoff.tables.sizing import lengths, size

    given = {"gm": gm, "id": current, "gm_id": gm_id, "ic": ic, "w": w, "vds": vds, "temp": temp}
    instance, wanted = options.instance_values(settings), lengths(l)
    rows, errors = [], []
    for length in wanted:
        try:
            rows.append(asdict(size(model, l=length, vsb=vsb, instance=instance, **given)))
        except (InputError, SimulationError) as error:  # One bad length spoils no other.
            errors.append(f"error: {error}")
    if rows and as_json:
        print_json({"model": model.name} | ({"sizes": rows} if wanted[1:] else rows[0]))
    elif rows:
        body = _table(rows) if wanted[1:] else _lines(rows[0])
        say(f"{title(model)} at {rows[0]['temp']:g} C{body}")
    if errors:
        note("\n".join(dict.fromkeys(errors)))
        raise typer.Exit(2)


def _table(rows: list[dict[str, float]]) -> str:
    cells = ([_shown(row[name], _UNITS[name]) for name in _COLUMNS.split()] for row in rows)
    bias = f", vds = {rows[0]['vds']:g} V, vsb = {rows[0]['vsb']:g} V"
    return f"{bias}\n{aligned([_COLUMNS.split(), *cells])}"


def _lines(found: dict[str, float]) -> str:
    text = ""
    for heading, units in _LINES.items():
        known = {name: unit for name, unit in units.items() if not math.isnan(found[name])}
        fields = (f"{name} = {_shown(found[name], unit)}" for name, unit in known.items())
        text += f"\n  {heading:<14} {', '.join(fields)}"
    return text


def _shown(value: float, unit: str) -> str:
    plain = unit in ("", "S/A", "A^2/Hz")
    return f"{value:.4g} {unit}".strip() if plain else engineering(value, unit, 4)
