"""The SPICE text of a twin's transistors: cards, subcircuits and random draws."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

from pinchoff.models.card import Card
from pinchoff.models.kit_file import Transistor
from pinchoff.models.spice_text import spice_number
from pinchoff.twins.interface import Interface, Subcircuit
from pinchoff.twins.statistics import SHAPES, Effect

_Scaled = list[tuple[str, Effect]]  # each with the expression that switches it on


def transistor_text(
    device: Transistor,
    interface: Interface,
    cards: Mapping[str, Card],
    effects: Mapping[str, Sequence[Effect]],
) -> str:
    """Return a device's cards and subcircuits.

    `cards` has the usual one under "", and its variants under their labels. `effects` holds the
    kinds of statistics that the section has.
    """
    own = interface.subcircuits[device.name]
    scaled = [(interface.statistics[kind], one) for kind in effects for one in effects[kind]]
    stem = f"pinchoff_{device.name}"
    cox = _sum(f"{scale}*({one.cox})*{_shared(one)}" for scale, one in scaled if one.cox)
    usual = {name: {**interface.switches, **own.parameters}[name] for name in interface.variants}
    conditions = {label: _all_equal(usual | _settings(label)) for label in cards}
    guard, remark = _guard(own, usual, conditions.values())
    # One .if keeps ngspice from dropping what a netlist does not use, so a global switch has none.
    is_global = usual.keys().isdisjoint(own.parameters)
    lines, models = list(_shared_draws(stem, scaled)), {}
    for index, label in enumerate([""] if is_global else cards):
        models[conditions[label]] = model = f"{stem}_{index}{remark}"
        others = {conditions[one]: cards[one] for one in cards if one and is_global}
        values = {**_card_values(cards[label], others), **own.card}
        if cox:
            values["kcox"] = f"({values.get('kcox', 1)})*(1+{cox})"
        module = "pinchoff_rf" if "rfmode" in _settings(label) else "pinchoff"
        lines.append(_statement(f".model {model} {module}", _braced(values)))
    draws, varied = _own_draws(stem, device, own, scaled)
    passed = {**own.passed, **varied, "m": "m"}
    passed["w"] += guard
    # ngspice works out every branch of an .if, so what they share is worked out before.
    long = [key for key, text in passed.items() if len(models) > 1 and "(" in text]
    draws += [f".param twin_{key}={{{passed[key]}}}" for key in long]
    passed = _braced(passed | {key: f"twin_{key}" for key in long})
    for name in device.models:
        instance = own.instance.replace(device.models[0], name)
        lines += [_statement(f".subckt {name} d g s b", own.parameters), ".param m=1"]
        lines += [f".param {key}={{{text}}}" for key, text in own.derived.items()]
        lines += [*draws, *_choice(instance, models, passed), f".ends {name}"]
    return "\n".join(lines) + "\n"


def _guard(own: Subcircuit, usual: Mapping[str, str], fitted: Iterable[str]) -> tuple[str, str]:
    """Return what makes the width infinite for settings that were not fitted, and a remark.

    A netlist has no better way to stop. ngspice then prints the line, with the card's name.
    """
    tests = [_all_equal(own.fixed)] * bool(own.fixed) + [f"({'+'.join(fitted)})"] * bool(usual)
    remark = "_w_is_inf_for_unfitted_" + "_or_".join([*own.fixed, *usual])
    return (f"/({'*'.join(tests)})", remark) if tests else ("", "")


def _all_equal(settings: Mapping[str, str]) -> str:
    return "*".join(f"({name}==({value}))" for name, value in settings.items())


def _card_values(card: Card, others: Mapping[str, Card]) -> dict[str, str]:
    """Return a card's values, with those of other cards under their conditions."""
    values = {name: spice_number(value) for name, value in card.parameters.items()}
    for condition, other in others.items():
        for name, value in other.parameters.items():
            if value != card.value(name):
                usual = values.get(name, spice_number(card.value(name)))
                values[name] = f"({condition})?({spice_number(value)}):({usual})"
    return values


def _choice(instance: str, models: Mapping[str, str], passed: Mapping[str, str]) -> Iterator[str]:
    """Yield the instance line of each card under its condition. The first is for all others."""
    (_, usual), *others = models.items()
    for index, (condition, model) in enumerate(others):
        yield f".{'elseif' if index else 'if'} ({condition})"
        yield _statement(f"{instance} d g s b {model}", passed)
    yield from [".else"] * bool(others)
    yield _statement(f"{instance} d g s b {usual}", passed)
    yield from [".endif"] * bool(others)


def _settings(label: str) -> dict[str, str]:
    return dict(re.findall(r"(\w+)=([^\s,]+)", label))


def _shared(effect: Effect) -> str:
    return "pinchoff_drawn_" + effect.draw.replace(".", "_")


def _draw(name: str) -> list[str]:
    # ngspice draws anew wherever the first is used; the second holds one draw.
    return [f".param {name}_anew={{agauss(0,1,1)}}", f".param {name}={{{name}_anew}}"]


def _shared_draws(stem: str, scaled: _Scaled) -> Iterator[str]:
    """Yield, for each term of the shifts, one parameter that sums its shared draws."""
    for (field, term), parts in _shared_terms(scaled).items():
        yield _statement(".param", {f"{stem}_{field}_{term}": f"{{{_sum(parts)}}}"})


def shared_draws_text(effects: Iterable[Effect]) -> str:
    """Return the draws that all the transistors of a library share."""
    names = dict.fromkeys(_shared(one) for one in effects if one.shared)
    return "".join(f"{line}\n" for name in names for line in _draw(name))


def _shared_terms(scaled: _Scaled) -> dict[tuple[str, str], list[str]]:
    found: dict[tuple[str, str], list[str]] = {}
    for scale, effect in scaled:
        for field in ("dvt", "gain") if effect.shared else ():
            for term, weight in getattr(effect, field).items():
                found.setdefault((field, term), []).append(f"{scale}*({weight})*{_shared(effect)}")
    return found


def _own_draws(
    stem: str, device: Transistor, own: Subcircuit, scaled: _Scaled
) -> tuple[list[str], dict[str, str]]:
    """Return the lines of an instance's own draws, and its `dvt` and `kgain`."""
    lines: list[str] = []
    parts: dict[str, list[str]] = {"dvt": [], "gain": []}
    used: set[str] = set()

    def shaped(factor: str, term: str) -> str:
        used.update(term)
        return "*".join([factor, *(f"twin_by_{letter}" for letter in term)])

    for field, term in _shared_terms(scaled):
        parts[field].append(shaped(f"{stem}_{field}_{term}", term))
    for index, (scale, effect) in enumerate(one for one in scaled if not one[1].shared):
        lines += _draw(f"twin_drawn_{index}")
        factor = "/".join([f"{scale}*twin_drawn_{index}", *(f"sqrt({d})" for d in effect.divisors)])
        for field, sums in parts.items():
            if terms := _sum(shaped(f"({x})", term) for term, x in getattr(effect, field).items()):
                sums.append(f"{factor}*({terms})")
    sizes = {key: f"({own.passed.get(key, 1)})" for key in ("w", "l", "nf")}
    sizes |= {f"{key}min": spice_number(device.info.valid[key][0]) for key in "wl"}
    lines += [f".param twin_by_{key}={{{SHAPES[key].format(**sizes)}}}" for key in sorted(used)]
    varied = {"dvt": _sum(parts["dvt"]), "kgain": parts["gain"] and f"exp({_sum(parts['gain'])})"}
    return lines, {name: text for name, text in varied.items() if text}


def _sum(terms: Iterable[str]) -> str:
    return "+".join(terms)


def _braced(values: Mapping[str, str]) -> dict[str, str]:
    return {k: v if re.fullmatch(r"-?\d[-+\d.e]*", v) else f"{{{v}}}" for k, v in values.items()}


def _statement(start: str, values: Mapping[str, str]) -> str:
    text = " ".join([start, *(f"{name}={value}" for name, value in values.items())])
    return "\n+ ".join(textwrap.wrap(text, 96, break_long_words=False, break_on_hyphens=False))
