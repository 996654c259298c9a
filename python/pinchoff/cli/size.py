"""`pinchoff size`."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from pinchoff.base.numbers import engineering
from pinchoff.cli import options
from pinchoff.cli.model_options import takes_model
from pinchoff.cli.output import (
    print_json,
    say,
)

if TYPE_CHECKING:
    from pinchoff.models.model import Model

# The printed lines: a title, then each field with its unit.
_LINES = {
    "Size": {"w": "m", "l": "m", "fingers": ""},
    "Bias": {"vgs": "V", "vds": "V", "vsb": "V", "id": "A"},
    "Inversion": {"gm_id": "S/A", "ic": "", "vth": "V", "vdsat": "V"},
    "Gain": {"gain": "", "gm": "S", "gds": "S", "gmb": "S"},
    "Speed": {"ft": "Hz", "cgg": "F", "cgd": "F", "cdd": "F"},
    "White noise": {"vn_white": "V/rtHz", "sid_white": "A^2/Hz"},
    "Flicker, 1 Hz": {"vn_flicker": "V/rtHz", "sid_flicker": "A^2/Hz"},
}


@takes_model
def command(
    model: "Model",
    l: Annotated[str, options.text("--l", "VALUE", "Length in metres, as 0.5u.")],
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
    current are magnitudes for either polarity.
    """
    from pinchoff.tables.sizing import size

    instance = options.instance_values(settings)
    targets = {"gm": gm, "id": current, "gm_id": gm_id, "ic": ic, "w": w}
    found = asdict(size(model, l=l, vds=vds, vsb=vsb, temp=temp, instance=instance, **targets))
    if as_json:
        print_json({"model": model.name} | found)
        return
    say(f"{model.name} at {found['temp']:g} C")
    for title, units in _LINES.items():
        known = {name: unit for name, unit in units.items() if not math.isnan(found[name])}
        fields = (f"{name} = {_shown(found[name], unit)}" for name, unit in known.items())
        say(f"  {title:<14} {', '.join(fields)}")


def _shown(value: float, unit: str) -> str:
    plain = unit in ("", "S/A", "A^2/Hz")
    return f"{value:.4g} {unit}".strip() if plain else engineering(value, unit, 4)
