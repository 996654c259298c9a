"""Reading the TOML file of a campaign of transistors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pinchoff.base.errors import InputError, inside, unknown_name, warn
from pinchoff.base.schema import Section, as_list, check_unique, to_number
from pinchoff.campaigns.conditions import Source, named_tables, read_source, temperatures
from pinchoff.campaigns.devices import Device, read_devices
from pinchoff.campaigns.plan import Bias, Plan, Variation
from pinchoff.data.merit import VDS_LINEAR
from pinchoff.models.card import warn_outside_range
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

_KEYS = ("format", "cards", "sizes", "w", "l", "temp", "instance", "bias", "corners", "monte_carlo")
_SINCE_FORMAT_2 = ("kit", "devices", "twin", "models")
_OF_A_CORNER = ("shift", "scale", "supply", "section", "params")
_POLARITIES = {1: "nmos", -1: "pmos"}
_MAX_STEP = 0.1


def read_plan(file: Path | Source) -> Plan:
    """Read and check a campaign. Its models' files are found from the folder of the campaign's."""
    source = file if isinstance(file, Source) else read_source(file)
    path = source.path
    with inside(str(path)):
        plan = _plan(source)
    currents = 2 * plan.size * plan.bias.vgs.size
    if currents > MAX_VALUES:
        raise InputError(
            f"{path}: {plan.size:,} points hold {currents:,} currents, past the limit of "
            f"{MAX_VALUES:,}; split the campaign, or raise bias.vgs_step"
        )
    for cornered, instance in zip(plan.cornered, plan.instances, strict=True):
        model, highest = cornered[0], max(one.supply for one in cornered)
        sizes = {"w": plan.w / model.fingers(instance), "l": plan.l}
        warn_outside_range(model, **sizes, temp=plan.temps, vds=highest, vsb=plan.bias.vsb)
    return plan


def _plan(source: Source) -> Plan:
    top = source.top
    top.allow([*_KEYS, *(_SINCE_FORMAT_2 if top["format"] > 1 else ())])
    devices = read_devices(source)
    models = [device.model for device in devices]
    given = top.table("instance")
    instances = [one.checked_instance({key: given.number(key) for key in given}) for one in models]
    m = instances[0].get("m", 1.0)
    instances = [{name: v for name, v in one.items() if name != "m"} for one in instances]
    bias = top.table("bias").allow(["supply", "vds_linear", "vsb", "vgs_start", "vgs_step"])
    corners = named_tables(top, "corners", "corner")
    corners = corners or {"tt" if "kit" in top else "nominal": top.table("corners")}
    random = top.table("monte_carlo").allow(["samples", "seed", "shared", "global", "mismatch"])
    cornered = tuple(
        tuple(_cornered(device, instance, bias, models, *corner) for corner in corners.items())
        for device, instance in zip(devices, instances, strict=True)
    )
    variations = tuple(_variation(model, models, random) for model in models)
    _warn_of_idle(cornered, list(corners), variations, is_random=bool(random))
    w, l = _sizes(top)
    return Plan(
        text=source.text,
        files=(source.path, *dict.fromkeys(file for one in devices for file in one.files)),
        models=tuple(models),
        corners=tuple(corners),
        cornered=cornered,
        temps=temperatures(top),
        w=w,
        l=l,
        m=m,
        instances=tuple({} if a.card else b for a, b in zip(models, instances, strict=True)),
        bias=_bias(bias, [model.supply for row in cornered for model in row]),
        samples=random.whole("samples", least=1) if "monte_carlo" in top else 1,
        seed=random.whole("seed", 0, least=0),
        variations=variations,
        shared=_shared(random, variations, any(row[0].monte_carlo for row in cornered)),
    )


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


def _for_card(
    section: Section, card: Model, cards: Sequence[Model], keys: Sequence[str]
) -> Section:
    """Return the values for one model: those of its polarity's and its own sub-table win."""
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


def _cornered(
    device: Device,
    instance: Mapping[str, float],
    bias: Section,
    models: Sequence[Model],
    name: str,
    corner: Section,
) -> Model:
    own = _for_card(corner, device.model, models, _OF_A_CORNER)
    # The supply is fixed, or it would follow a varied oxide thickness.
    supply = own.number("supply", bias.number("supply", device.model.supply))
    shift, scale = _parameters(own, "shift"), _parameters(own, "scale", least=0)
    with inside(f"{device.model.name} in [{corner.name}]"):
        if device.model.card is None:
            if shift or scale:
                raise InputError("only a card can be shifted or scaled; give section or params")
            model = device.in_corner(name, own)
            return replace(model, info=replace(model.info, supply=supply))
        if all(one.card for one in models):
            own.allow(_OF_A_CORNER[:3])
        card = device.model.card.with_parameters(**instance)
        changed = {k: card.value(k) * scale.get(k, 1) + shift.get(k, 0) for k in scale | shift}
        card = replace(card, info=replace(card.info, supply=supply))
        return Model.of_card(card.with_parameters(**changed))


def _warn_of_idle(
    cornered: Sequence[Sequence[Model]],
    corners: Sequence[str],
    variations: Sequence[Variation],
    *,
    is_random: bool,
) -> None:
    """Beside a kit's devices, a card or model may look as if it had corners and statistics too."""
    if all(row[0].card for row in cornered):
        return
    for row, variation in zip(cornered, variations, strict=True):
        if len(row) > 1 and len({(one.sources, one.supply) for one in row}) == 1:
            warn(f"{row[0].name} is the same in the corners {', '.join(corners)}")
        if is_random and not (row[0].monte_carlo or variation.varies):
            warn(f"{row[0].name} is the same in every sample")


def _parameters(section: Section, key: str, least: float = -math.inf) -> dict[str, float]:
    given, table = section.table(key), parameter_table()
    for name in given:
        if name not in table:
            raise InputError(f"{given.name}: {unknown_name('parameter', name, table)}")
        if name in AXES or name == "nf" or table[name].is_integer:
            raise InputError(f"{given.where(name)}: this parameter cannot be varied")
    return {name: given.number(name, least=least) for name in given}


def _variation(card: Model, cards: Sequence[Model], random: Section) -> Variation:
    if not all(one.card for one in cards):  # True and false switch the others' own statistics.
        random = Section({k: v for k, v in random.items() if not isinstance(v, bool)}, random.name)
    spread = _for_card(random.table("global"), card, cards, ["shift", "scale"])
    mismatch = _for_card(random.table("mismatch"), card, cards, ["avt_mv_um", "abeta_percent_um"])
    variation = Variation(
        shift=_parameters(spread, "shift", least=0),
        scale=_parameters(spread, "scale", least=0),
        avt=mismatch.number("avt_mv_um", 0, least=0) * 1e-9,
        abeta=mismatch.number("abeta_percent_um", 0, least=0) * 1e-8,
    )
    if variation.varies and not any(one.card for one in cards):
        raise InputError(f"{card.name} has its own statistics: set mismatch or global to true")
    return variation if card.card else Variation({}, {}, 0, 0)


def _shared(random: Section, variations: Sequence[Variation], draws: bool) -> frozenset[str]:
    varied = {name for one in variations for name in (*one.shift, *one.scale)}
    if random and not draws and not any(one.varies for one in variations):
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
