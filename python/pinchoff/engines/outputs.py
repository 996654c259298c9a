"""Every output's name and unit. A name means the same from any engine, for any model."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from pinchoff.models.parameters import Output, output_table
from pinchoff.models.points import Array

TERMINALS = {"d": "drain", "g": "gate", "s": "source", "b": "bulk"}
CONDUCTANCES = {"gm": "g", "gds": "d", "gmb": "b"}
CURRENTS = tuple(f"i{terminal}" for terminal in TERMINALS)
CAPACITANCES = tuple(f"c{row}{column}" for row in "gdsb" for column in "gdsb")
NOISES = ("sid_white", "sid_flicker")
FLICKER_EXPONENT = "flicker_exponent"  # given only if named
TERMINAL_OUTPUTS = {
    name: Output(name, unit, description)
    for name, unit, description in [
        *((f"i{t}", "A", f"Current into the {word}") for t, word in TERMINALS.items()),
        *((name, "S", f"dId/dV{t}") for name, t in CONDUCTANCES.items()),
        *((c, "F", f"{'-' * (c[1] != c[2])}dQ{c[1]}/dV{c[2]}") for c in CAPACITANCES),
        ("sid_white", "A^2/Hz", "White drain-current noise"),
        ("sid_flicker", "A^2/Hz", "Flicker drain-current noise at 1 Hz"),
        (FLICKER_EXPONENT, "", "Exponent of frequency in flicker noise; 0 if there is none"),
    ]
}
# What only a model's own outputs can tell.
MODEL_OUTPUTS = {
    "vth_model": Output("vth_model", "V", "Threshold, as the model defines it"),
    "vdsat": Output("vdsat", "V", "Saturation voltage, as the model defines it"),
}
_TINY = 1e-60  # keeps a ratio finite where nothing flows


class Derived(NamedTuple):
    """How an output follows from others, for an engine that lacks it."""

    parts: tuple[str, ...]
    formula: Callable[..., Array]

    def of(self, found: Mapping[str, Array]) -> Array:
        """Return the output, given its parts."""
        return self.formula(*(found[part] for part in self.parts))


def _ratio(above: Array, below: Array) -> Array:
    return np.abs(above) / (np.abs(below) + _TINY)


DERIVED = {
    "is": Derived(("id", "ig", "ib"), lambda drain, gate, bulk: 0.0 - drain - gate - bulk),
    "sid_white": Derived(("sid_thermal", "sid_shot"), np.add),
    "gm_id": Derived(("gm", "id"), _ratio),
    "gain": Derived(("gm", "gds"), _ratio),
    "ft": Derived(("gm", "cgg"), lambda gm, cgg: _ratio(gm, 2 * np.pi * cgg)),
}


@cache
def known_outputs() -> Mapping[str, Output]:
    """Return every output that some engine gives."""
    return {**TERMINAL_OUTPUTS, **MODEL_OUTPUTS, **output_table()}
