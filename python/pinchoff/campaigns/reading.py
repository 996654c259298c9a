"""Reading a campaign's TOML file."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pinchoff.base.errors import InputError, check_format, inside, unknown_name
from pinchoff.base.files import is_file, read_text
from pinchoff.base.schema import Section, as_list, check_unique, parse_toml, to_number
from pinchoff.campaigns.plan import Bias, Plan, Variation
from pinchoff.data.merit import VDS_LINEAR
from pinchoff.models.card import Card, warn_outside_range
from pinchoff.models.card_file import load_card, locate_card, shipped_cards
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import (
    AXES,
    MAX_VALUES,
    Array,
    check_values,
    parse_axis,
    to_axis,
)

CAMPAIGN_FORMAT = 1
_KEYS = ("format", "cards", "sizes", "w", "l", "temp", "instance", "bias", "corners", "monte_carlo")
_CORNER_NAME = re.compile(r"\w[\w.+-]{0,39}")
_POLARITIES = {1: "nmos", -1: "pmos"}
_MAX_BYTES = 2**20
_MAX_STEP = 0.1


def read_plan(path: Path) -> Plan:
    """Read and check a campaign. Cards' files are found from the folder of the campaign's."""
    text = read_text(path, _MAX_BYTES)
    values = parse_toml(text, path)
    with inside(str(path)):
        plan = _plan(values, text, path)
    currents = 2 * plan.size * plan.bias.vgs.size
    if currents > MAX_VALUES:
        raise InputError(
            f"{path}: {plan.size:,} points hold {currents:,} currents, past the limit of "
            f"{MAX_VALUES:,}; split the campaign, or raise bias.vgs_step"
        )
    for cornered in plan.cornered:
        card, highest = cornered[0], max(one.supply for one in cornered)
        sizes = {"w": plan.w / card.value("nf"), "l": plan.l}
        warn_outside_range(card, **sizes, temp=plan.temps, vds=highest, vsb=plan.bias.vsb)
    return plan


def _plan(top: Section, text: str, path: Path) -> Plan:
    _check_format(top)
    top.allow(_KEYS)
    files, cards = _cards(top, path.absolute().parent)
    given = top.table("instance")
    instance = Model.of_card(cards[0]).checked_instance({key: given.number(key) for key in given})
    m = instance.pop("m", 1.0)
    bias = top.table("bias").allow(["supply", "vds_linear", "vsb", "vgs_start", "vgs_step"])
    corners = _corners(top)
    placed = [_supplied(card.with_parameters(**instance), bias) for card in cards]
    cornered = tuple(tuple(_cornered(c, cards, one) for one in corners.values()) for c in placed)
    random = top.table("monte_carlo").allow(["samples", "seed", "shared", "global", "mismatch"])
    variations = tuple(_variation(card, cards, random) for card in cards)
    w, l = _sizes(top)
    return Plan(
        text=text,
        files=(path, *files),
        cards=tuple(cards),
        corners=tuple(corners),
        cornered=cornered,
        temps=_temperatures(top),
        w=w,
        l=l,
        m=m,
        bias=_bias(bias, [card.supply for row in cornered for card in row]),
        samples=random.whole("samples", least=1) if "monte_carlo" in top else 1,
        seed=random.whole("seed", 0, least=0),
        variations=variations,
        shared=_shared(random, variations),
    )


def _check_format(top: Section) -> None:
    if "format" not in top:
        raise InputError(f"a campaign starts with the line: format = {CAMPAIGN_FORMAT}")
    check_format(top.whole("format", least=1), CAMPAIGN_FORMAT)


def _cards(top: Section, folder: Path) -> tuple[list[Path], list[Card]]:
    shipped, places = shipped_cards(), []
    for text in map(str.strip, top.texts("cards")):
        if is_file(folder / text) or (text.lower() not in shipped and re.search("[./:]", text)):
            places.append(str(folder / os.path.expanduser(text)))  # noqa: PTH111 (never raises)
        elif text.lower() in shipped:
            places.append(f"{shipped[text.lower()]}:{text}")
        else:
            raise InputError(f"cards: {unknown_name('card', text, shipped)}")
    if not places:
        raise InputError('name at least one card, as cards = ["sg13g2_lv_n"]')
    cards = [load_card(place) for place in places]
    check_unique([card.name for card in cards], "cards holds {} twice")
    return [locate_card(place)[0] for place in places], cards


def _sizes(top: Section) -> tuple[Array, Array]:
    given = {"sizes", "w", "l"} & top.keys()
    if given == {"w", "l"}:
        widths, lengths = (to_axis(top[name], name) for name in "wl")
        if widths.size * lengths.size > MAX_VALUES // 100:
            raise InputError(f"w and l make {widths.size * lengths.size:,} sizes; ask for fewer")
        w, l = (axis.ravel() for axis in np.meshgrid(widths, lengths, indexing="ij"))
    elif given == {"sizes"} and (listed := as_list(top["sizes"])):
        w, l = np.array([_size(item) for item in listed]).T
    else:
        raise InputError('give either both w and l, or sizes = [{ w = "1u", l = "0.13u" }]')
    check_unique(
        [f"w = {a:.12g}, l = {b:.12g}" for a, b in zip(w, l, strict=True)], "sizes holds {} twice"
    )
    return check_values("w", w), check_values("l", l)


def _size(item: object) -> list[float]:
    if not isinstance(item, dict) or item.keys() != {"w", "l"}:
        raise InputError(f'sizes: write each as {{ w = "1u", l = "0.13u" }}, not {item!r:.60}')
    return [to_number(item[key], f"sizes.{key}") for key in "wl"]


def _temperatures(top: Section) -> Array:
    temps = to_axis(top.get("temp", 27.0), "temp")
    check_unique([f"{temp:.12g}" for temp in temps], "temp holds {} twice")
    return temps


def _corners(top: Section) -> dict[str, Section]:
    corners = top.table("corners")
    for name in corners:
        if not _CORNER_NAME.fullmatch(name):
            raise InputError(f"{name[:60]!r} cannot name a corner: use letters, digits and _")
    return {name: corners.table(name) for name in corners} or {"nominal": corners}


def _for_card(section: Section, card: Card, cards: Sequence[Card], keys: Sequence[str]) -> Section:
    """Return the values for one card: those of its polarity's and its own sub-table win."""
    scopes = [*_POLARITIES.values(), *(other.name for other in cards)]
    section.allow([*keys, *scopes])
    for scope in scopes:
        section.table(scope).allow(keys)
    merged: dict[str, Any] = {}
    for layer in (section, section.table(_POLARITIES[card.polarity]), section.table(card.name)):
        for key in (key for key in keys if key in layer):
            old, new = merged.get(key), layer[key]
            merged[key] = old | new if isinstance(old, dict) and isinstance(new, dict) else new
    return Section(merged, section.name)


def _supplied(card: Card, section: Section) -> Card:
    """Fix the supply, which otherwise would follow a varied oxide thickness."""
    return replace(card, info=replace(card.info, supply=section.number("supply", card.supply)))


def _cornered(card: Card, cards: Sequence[Card], corner: Section) -> Card:
    own = _for_card(corner, card, cards, ["shift", "scale", "supply"])
    shift, scale = _parameters(own, "shift"), _parameters(own, "scale", least=0)
    changed = {
        name: card.value(name) * scale.get(name, 1) + shift.get(name, 0) for name in scale | shift
    }
    with inside(f"{card.name} in [{corner.name}]"):
        return _supplied(card.with_parameters(**changed), own)


def _parameters(section: Section, key: str, least: float = -math.inf) -> dict[str, float]:
    given, table = section.table(key), parameter_table()
    for name in given:
        if name not in table:
            raise InputError(f"{given.name}: {unknown_name('parameter', name, table)}")
        if name in AXES or name == "nf" or table[name].is_integer:
            raise InputError(f"{given.where(name)}: this parameter cannot be varied")
    return {name: given.number(name, least=least) for name in given}


def _variation(card: Card, cards: Sequence[Card], random: Section) -> Variation:
    spread = _for_card(random.table("global"), card, cards, ["shift", "scale"])
    mismatch = _for_card(random.table("mismatch"), card, cards, ["avt_mv_um", "abeta_percent_um"])
    return Variation(
        shift=_parameters(spread, "shift", least=0),
        scale=_parameters(spread, "scale", least=0),
        avt=mismatch.number("avt_mv_um", 0, least=0) * 1e-9,
        abeta=mismatch.number("abeta_percent_um", 0, least=0) * 1e-8,
    )


def _shared(random: Section, variations: Sequence[Variation]) -> frozenset[str]:
    varied = {name for one in variations for name in (*one.shift, *one.scale)}
    if random and not varied and not any(one.avt or one.abeta for one in variations):
        raise InputError("nothing varies: add [monte_carlo.global] or [monte_carlo.mismatch]")
    for name in random.texts("shared"):
        if name not in varied:
            raise InputError(f"monte_carlo.shared: {name!r} is not in [monte_carlo.global]")
    return frozenset(random.texts("shared"))


def _bias(bias: Section, supplies: Sequence[float]) -> Bias:
    start, step = bias.number("vgs_start", -0.4, least=-100), bias.number("vgs_step", 0.02)
    linear = bias.number("vds_linear", VDS_LINEAR)
    if start > 0:
        raise InputError("bias.vgs_start must be 0 or less, because Ioff is taken at 0")
    if not 1e-4 <= step <= _MAX_STEP:
        raise InputError(f"bias.vgs_step must be from 0.0001 to {_MAX_STEP} V")
    if not 0 < linear < min(supplies):
        raise InputError(f"bias.vds_linear must be above 0 and below the supply, {min(supplies)} V")
    steps = parse_axis(f"{start}:{max(supplies)}:{step}", "bias.vgs_step")
    needed = np.unique([0.0, *supplies])
    # A step very near a needed voltage would only upset the interpolation.
    apart = np.abs(steps[:, np.newaxis] - needed).min(axis=1) > step / 10
    vsb = check_values("vb", np.array(bias.number("vsb", 0)))
    return Bias(np.union1d(steps[apart], needed), linear, float(vsb))
