"""Cards for the switches that change a kit's model, such as IHP's rfmode."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

from pinchoff.fitting.search import Values
from pinchoff.models.model import Model
from pinchoff.models.settings import param_lines
from pinchoff.twins import distances, radio, ranges
from pinchoff.twins.cards import adjusted
from pinchoff.twins.errors import held_out_errors, percentiles
from pinchoff.twins.sampling import CAPACITANCES, Samples, measured, takes, with_noise

_RADIO = "rfmode"
_OF_CHARGE = {_RADIO: 1, "pre_layout": 0}  # parameters of the subcircuit
_OF_FLICKER = {"fnoicor": "1"}  # global parameters
_SIZES = 96


def fit_variants(
    model: Model,
    values: Values,
    samples: Samples,
    unseen: Samples,
    typical: Mapping[str, Values],
    timeout: float,
) -> Iterator[tuple[str, dict[str, float], dict[str, Any]]]:
    """Yield the label, values and errors of each variant of a card.

    The resistors of a radio-frequency variant are those of the `typical` corner's, if it is given.
    """
    both = samples.rows(slice(_SIZES)), unseen
    switches = [name for name in _OF_CHARGE if takes(model, name)]
    for names in (one for n in range(len(switches)) for one in combinations(switches, n + 1)):
        settings = {name: _OF_CHARGE[name] for name in names}
        label = ",".join(f"{name}={value}" for name, value in settings.items())
        # A gate resistor adds gm times its lag to the other terminals' capacitances.
        outputs = [name for name in CAPACITANCES if name[1] == "g" or _RADIO not in settings]
        seen, held = (measured(model, one, outputs, settings, timeout) for one in both)
        distance = replace(distances.charge(seen, values, "g"), ranges=ranges.GATE_CHARGE)
        found = adjusted(distance, values, [15])
        errors = held_out_errors(held, found)["all"]
        errors = {name: errors[name] for name in ("cgg", "cgd")}
        if _RADIO in settings:
            known = {name: typical[label][name] for name in radio.NAMES if label in typical}
            found |= known or radio.fit_radio(model, settings, found, timeout)
            gains = radio.radio_errors(model, settings, found, timeout)
            errors |= {name: percentiles(one) for name, one in gains.items() if one.size}
        yield label, found, {"all": errors}
    for name, value in _OF_FLICKER.items():
        if re.search(rf"\b{name}\s*=", model.library.text, re.IGNORECASE):
            switched = model.with_sources(
                text=f"{model.sources.text}\n{param_lines({name: value})}"
            )
            seen, held = (with_noise(switched, one, timeout) for one in both)
            distance = replace(distances.spectrum(seen, values), ranges=ranges.FLICKER)
            found = adjusted(distance, values, [])
            errors = held_out_errors(held, found)["all"]
            yield f"{name}={value}", found, {"all": {"flicker": errors["flicker"]}}
