"""Reading the TOML file of a campaign of transistors: cards, a kit's devices and other models."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec import field, structs

from pinchoff.base.errors import InputError, inside, unknown_name, warn
from pinchoff.base.files import is_file
from pinchoff.base.schema import Many, Named, Number, Record, Table, check_unique, convert
from pinchoff.campaigns import (
    NOTHING_VARIES,
    CampaignFile,
    MonteCarlo,
    check_names,
    read_campaign,
    temperatures,
)
from pinchoff.campaigns.grid import RunGrid
from pinchoff.data.merit import VDS_LINEAR
from pinchoff.models.card import warn_outside_range
from pinchoff.models.card_file import shipped_cards
from pinchoff.models.foreign import ForeignModel
from pinchoff.models.includes import Includes
from pinchoff.models.kit import Kit, KitDevice, kit_model
from pinchoff.models.loading import card_model, load_model
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.points import AXES, MAX_VALUES, Array, check_values, parse_axis, to_axis
from pinchoff.models.sources import checked_name
from pinchoff.models.spice_text import DRAWS

_POLARITIES = {1: "nmos", -1: "pmos"}
_MAX_STEP = 0.1
_Scoped = TypeVar("_Scoped", bound=Record)


class _Changes(Record, frozen=True):
    shift: Named[Number] = field(default_factory=dict)
    scale: Named[Number] = field(default_factory=dict)


class _CardCorner(_Changes, frozen=True):
    supply: Number | None = None


class _ModelCorner(_CardCorner, frozen=True):
    section: str | None = None
    params: Table = field(default_factory=dict)


class _Pelgrom(Record, frozen=True):
    avt_mv_um: Number = 0.0
    abeta_percent_um: Number = 0.0

    def __post_init__(self) -> None:
        if min(self.avt_mv_um, self.abeta_percent_um) < 0:
            raise InputError("a coefficient must be at least 0")


class _CardMonteCarlo(MonteCarlo, frozen=True):
    """Tables give the cards' statistics, while true and false switch the other models' own."""

    mismatch: bool | Table = field(default_factory=dict)  # type: ignore[assignment]
    global_: bool | Table = field(default=False, name="global")  # type: ignore[assignment]
    shared: Many[str] = ()


class _WidthLength(Record, frozen=True):
    w: Number
    l: Number


class _BiasTable(Record, frozen=True):
    supply: Number | None = None
    vds_linear: Number = VDS_LINEAR
    vsb: Number = 0.0
    vgs_start: Number = -0.4
    vgs_step: Number = 0.02


class _Lib(Record, frozen=True):
    file: str
    section: str


class _OtherModel(Record, frozen=True):
    instance: str
    supply: Number
    name: str | None = None
    polarity: Any = "n"
    include: Many[str] = ()
    lib: Many[_Lib] = ()
    osdi: Many[str] = ()
    params: Table = field(default_factory=dict)
    options: Many[str] = ()
    startup: Many[str] = ()


class _TransistorCampaign(Record, frozen=True):
    format: int
    cards: Many[str] = ()
    osdi: str | None = None
    kit: str | None = None
    devices: Many[str] | None = None
    twin: bool = False
    models: Many[_OtherModel] = ()
    sizes: Many[_WidthLength] = ()
    w: Any = None
    l: Any = None
    temp: Any = 27.0
    instance: Named[Number] = field(default_factory=dict)
    bias: _BiasTable = _BiasTable()
    corners: Named[Table] = field(default_factory=dict)
    monte_carlo: _CardMonteCarlo | None = None


class Variation(NamedTuple):
    """One card's standard deviations. `avt` (V m) and `abeta` (m) are those of a pair."""

    shift: Mapping[str, float] = {}
    scale: Mapping[str, float] = {}
    avt: float = 0.0
    abeta: float = 0.0


class TransferBias(NamedTuple):
    """Magnitudes. `vgs` rises to the highest supply, and holds 0 and every other supply."""

    vgs: Array
    vds_linear: float
    vsb: float


@dataclass(frozen=True)
class TransistorPlan:
    """A campaign that has been read and checked. Its grid has card, corner, temp and size.

    `cornered[card][corner]` is a model with that corner's parameters and supply. `instances` holds
    what each model is given on its line, besides `m`; a card holds its own.
    """

    title: str
    text: str
    files: tuple[Path, ...]
    kit: str
    grid: RunGrid
    models: tuple[Model, ...]
    cornered: tuple[tuple[Model, ...], ...]
    m: float
    instances: tuple[Mapping[str, float], ...]
    bias: TransferBias
    variations: tuple[Variation, ...]
    shared: frozenset[str]

    @property
    def varied(self) -> list[str]:
        """The parameters that are drawn for some card."""
        names = []
        for one in self.variations:
            local = {"dvt": one.avt, "kgain": one.abeta}
            names += [*sorted({*one.shift, *one.scale}), *(name for name in local if local[name])]
        return list(dict.fromkeys(names))


class _Entry(NamedTuple):
    """A model, and a function that gives it in the corner of a name and a table."""

    model: Model
    in_corner: Callable[[str, _ModelCorner], Model]


def read_plan(file: Path | CampaignFile) -> TransistorPlan:
    """Read and check a campaign. Its models' files are found from the folder of the campaign's."""
    file = file if isinstance(file, CampaignFile) else read_campaign(file)
    with inside(str(file.path)):
        plan = _plan(file, convert(file.top, _TransistorCampaign))
        if (currents := 2 * plan.grid.size * plan.bias.vgs.size) > MAX_VALUES:
            raise InputError(
                f"{plan.grid.size:,} points hold {currents:,} currents, past the limit of "
                f"{MAX_VALUES:,}; split the campaign, or raise bias.vgs_step"
            )
    (_, w), (_, l), temps = *plan.grid.tied.values(), plan.grid.axes["temp"]
    for cornered, instance in zip(plan.cornered, plan.instances, strict=True):
        model, highest = cornered[0], max(one.supply for one in cornered)
        finger = w / model.fingers(instance)
        warn_outside_range(model, w=finger, l=l, temp=temps, vds=highest, vsb=plan.bias.vsb)
    return plan


def _plan(file: CampaignFile, top: _TransistorCampaign) -> TransistorPlan:
    kit = file.kit(top.kit)
    top = top if file.twin is None else structs.replace(top, twin=file.twin)
    entries = [_card(text.strip(), top.osdi, file) for text in top.cards]
    entries += _kit_devices(kit, file, top)
    for index, other in enumerate(top.models, start=1):
        with inside(f"model {index}"):
            entries.append(_other_model(other, file, top))
    if top.osdi and not top.cards:
        raise InputError("osdi is an edited plugin for cards; another model names its own")
    if not entries:
        others = ", a kit and its devices, or a circuit" if top.format > 1 else ""
        raise InputError(f'name at least one card, as cards = ["sg13g2_lv_n"]{others}')
    models = [entry.model for entry in entries]
    check_unique([model.name for model in models], "cards holds {} twice")
    instances = [model.checked_instance(top.instance) for model in models]
    m = instances[0].get("m", 1.0)
    instances = [{name: v for name, v in one.items() if name != "m"} for one in instances]
    check_names(top.corners, "corner")
    corners = top.corners or {"tt" if top.kit else "nominal": {}}
    cornered = tuple(
        tuple(_cornered(entry, instance, top.bias, models, *corner) for corner in corners.items())
        for entry, instance in zip(entries, instances, strict=True)
    )
    random = top.monte_carlo or _CardMonteCarlo(1)
    variations = tuple(_variation(model, models, random) for model in models)
    _check_variety(cornered, list(corners), variations, top.monte_carlo)
    w, l = _sizes(top)
    axes = {"card": np.array([model.name for model in models]), "corner": np.array(list(corners))}
    axes |= {"temp": temperatures(top.temp), "size": np.arange(w.size)}
    own_files = [file.path, kit.file] if kit else [file.path]
    return TransistorPlan(
        title=file.path.name,
        text=file.text,
        files=(*own_files, *(f for row in (models, *cornered) for one in row for f in one.files)),
        kit="" if not kit else f"the twin of {kit.name}" if top.twin else kit.name,
        grid=RunGrid(axes, {"w": ("size", w), "l": ("size", l)}, random.samples, random.seed),
        models=tuple(models),
        cornered=cornered,
        m=m,
        instances=tuple({} if a.card else b for a, b in zip(models, instances, strict=True)),
        bias=_bias(top.bias, [model.supply for row in cornered for model in row]),
        variations=variations,
        shared=frozenset(random.shared),
    )


def _card(text: str, osdi: str | None, file: CampaignFile) -> _Entry:
    shipped = shipped_cards()
    if is_file(file.beside(text)) or (text.lower() not in shipped and re.search("[./:]", text)):
        name = str(file.beside(text))
    elif text.lower() in shipped:
        name = f"{shipped[text.lower()]}:{text}"
    else:
        raise InputError(f"cards: {unknown_name('card', text, shipped)}")
    model = card_model(name, osdi=file.beside(osdi) if osdi else None)
    return _Entry(model, lambda *_: model)


def _kit_devices(kit: Kit | None, file: CampaignFile, top: _TransistorCampaign) -> list[_Entry]:
    if not kit:
        if top.devices is not None or top.twin:
            raise InputError('devices and twin need their kit: name one, as kit = "gf180"')
        return []
    statistics = []
    if random := top.monte_carlo:
        switches = random.mismatch is not False, random.global_ is True
        statistics = MonteCarlo(random.samples, random.seed, *switches).statistics(kit)
        if not statistics:
            raise InputError(NOTHING_VARIES)

    def sealed(given: KitDevice) -> Model:
        # Without any card, since a twin's corners and statistics are the kit's.
        return replace(load_model(given), card=None)

    def in_corner(given: KitDevice, name: str, corner: _ModelCorner) -> Model:
        given = replace(given, corner=corner.section or name, params=corner.params)
        if not statistics:
            return sealed(given)
        model = kit_model(given, statistics)
        if folder := file.twin_folder(top.twin, kit):  # Only its library has the statistics.
            files = tuple((folder / path.name, part) for path, part in model.sources.files)
            plugins = (*folder.glob("*.osdi"), *model.sources.plugins)
            return model.with_sources(files=files, plugins=plugins, only=())
        return model

    where = kit.name if kit.is_shipped else kit.file
    names = kit.devices if top.devices is None else top.devices
    wanted = [KitDevice(where, name, pdk_root=file.pdk_root, twin=top.twin) for name in names]
    return [_Entry(sealed(given), partial(in_corner, given)) for given in wanted]


def _other_model(other: _OtherModel, file: CampaignFile, top: _TransistorCampaign) -> _Entry:
    own = [(file.beside(one.file), one.section) for one in other.lib]
    given = {k: v for k, v in structs.asdict(other).items() if k not in ("name", "lib", "params")}
    given |= {key: list(map(file.beside, given[key])) for key in ("include", "osdi")}

    def loaded(lib: list[tuple[Path, str]], params: Table) -> Model:
        model = load_model(ForeignModel(**given, lib=lib, params=other.params | params))
        draws = bool(top.monte_carlo and DRAWS.search(model.library.text))
        return replace(
            model, name=checked_name(other.name or model.name, "name"), monte_carlo=draws
        )

    def in_corner(name: str, corner: _ModelCorner) -> Model:
        section = (corner.section or name).lower()
        has = [section in Includes(()).sections(path) for path, _ in own]
        names_one = corner.section or (own and top.corners and corner == _ModelCorner())
        if names_one and not any(has):
            raise InputError(f"none of its lib files has a section {section!r}")
        lib = [(path, section if one else old) for (path, old), one in zip(own, has, strict=True)]
        return loaded(lib, corner.params)

    return _Entry(loaded(own, {}), in_corner)


def _sizes(top: _TransistorCampaign) -> tuple[Array, Array]:
    if top.w is not None and top.l is not None and not top.sizes:
        widths, lengths = to_axis(top.w, "w"), to_axis(top.l, "l")
        if widths.size * lengths.size > MAX_VALUES // 100:
            raise InputError(f"w and l make {widths.size * lengths.size:,} sizes; ask for fewer")
        w, l = (axis.ravel() for axis in np.meshgrid(widths, lengths, indexing="ij"))
    elif top.w is None and top.l is None and top.sizes:
        w, l = np.array([(size.w, size.l) for size in top.sizes]).T
    else:
        raise InputError('give either both w and l, or sizes = [{ w = "1u", l = "0.13u" }]')
    check_unique(
        [f"w = {a:.12g}, l = {b:.12g}" for a, b in zip(w, l, strict=True)], "sizes holds {} twice"
    )
    return check_values("w", w), check_values("l", l)


def _for_model(
    given: object, name: str, kind: type[_Scoped], model: Model, models: Sequence[Model]
) -> _Scoped:
    """Return a table's values for one model: those of its polarity's and its own sub-table win."""
    table = convert(given, Table, name)
    scopes = [*_POLARITIES.values(), *(other.name for other in models)]
    merged = {key: value for key, value in table.items() if key not in scopes}
    convert(merged, kind, name)
    for scope in scopes:
        convert(table.get(scope, {}), kind, f"{name}.{scope}")
    for scope in (_POLARITIES[model.polarity], model.name):
        for key, value in table.get(scope, {}).items():
            merged[key] = merged.get(key, {}) | value if isinstance(value, dict) else value
    return convert(merged, kind, name)


def _cornered(
    entry: _Entry,
    instance: Mapping[str, float],
    bias: _BiasTable,
    models: Sequence[Model],
    name: str,
    table: Table,
) -> Model:
    model, where = entry.model, f"corners.{name}"
    if all(one.card for one in models):
        _for_model(table, where, _CardCorner, model, models)
    own = _for_model(table, where, _ModelCorner, model, models)
    # The supply is fixed, or it would follow a varied oxide thickness.
    supply = next(one for one in (own.supply, bias.supply, model.supply) if one is not None)
    shift, scale = _varied(own.shift, f"{where}.shift"), _varied(own.scale, f"{where}.scale", 0)
    with inside(f"{model.name} in [{where}]"):
        if model.card is None:
            if shift or scale:
                raise InputError("only a card can be shifted or scaled; give section or params")
            model = entry.in_corner(name, own)
            return replace(model, info=replace(model.info, supply=supply))
        card = model.card.with_parameters(**instance)
        changed = {k: card.value(k) * scale.get(k, 1) + shift.get(k, 0) for k in scale | shift}
        card = replace(card, info=replace(card.info, supply=supply))
        return Model.of_card(card.with_parameters(**changed))


def _varied(given: dict[str, float], where: str, least: float = -math.inf) -> dict[str, float]:
    table = parameter_table()
    for name, value in given.items():
        if name not in table:
            raise InputError(f"{where}: {unknown_name('parameter', name, table)}")
        if name in AXES or name == "nf" or table[name].is_integer:
            raise InputError(f"{where}.{name}: this parameter cannot be varied")
        if value < least:
            raise InputError(f"{where}.{name} = {value:g} must be at least {least:g}")
    return given


def _variation(model: Model, models: Sequence[Model], random: _CardMonteCarlo) -> Variation:
    of_die, local = ({} if isinstance(t, bool) else t for t in (random.global_, random.mismatch))
    spread = _for_model(of_die, "monte_carlo.global", _Changes, model, models)
    pelgrom = _for_model(local, "monte_carlo.mismatch", _Pelgrom, model, models)
    variation = Variation(
        shift=_varied(spread.shift, "monte_carlo.global.shift", 0),
        scale=_varied(spread.scale, "monte_carlo.global.scale", 0),
        avt=pelgrom.avt_mv_um * 1e-9,
        abeta=pelgrom.abeta_percent_um * 1e-8,
    )
    if any(variation) and not any(one.card for one in models):
        raise InputError(f"{model.name} has its own statistics: set mismatch or global to true")
    if (random.global_ is True or random.mismatch is True) and all(one.card for one in models):
        raise InputError("a card has no statistics of its own: mismatch and global must be tables")
    return variation if model.card else Variation()


def _check_variety(
    cornered: Sequence[Sequence[Model]],
    corners: Sequence[str],
    variations: Sequence[Variation],
    random: _CardMonteCarlo | None,
) -> None:
    """Refuse samples that are all alike. Beside a kit's devices, a card may only seem to vary."""
    varies = [row[0].monte_carlo or any(v) for row, v in zip(cornered, variations, strict=True)]
    if random and not any(varies):
        raise InputError("nothing varies: add [monte_carlo.global] or [monte_carlo.mismatch]")
    for name in random.shared if random else ():
        if not any(name in one.shift or name in one.scale for one in variations):
            raise InputError(f"monte_carlo.shared: {name!r} is not in [monte_carlo.global]")
    if all(row[0].card for row in cornered):
        return
    for row, is_drawn in zip(cornered, varies, strict=True):
        if len(row) > 1 and len({(one.sources, one.supply) for one in row}) == 1:
            warn(f"{row[0].name} is the same in the corners {', '.join(corners)}")
        if random and not is_drawn:
            warn(f"{row[0].name} is the same in every sample")


def _bias(bias: _BiasTable, supplies: Sequence[float]) -> TransferBias:
    start, step = bias.vgs_start, bias.vgs_step
    if not -100 <= start <= 0:
        raise InputError("bias.vgs_start must be from -100 to 0 V, because Ioff is taken at 0")
    if not 1e-4 <= step <= _MAX_STEP:
        raise InputError(f"bias.vgs_step must be from 0.0001 to {_MAX_STEP} V")
    if not 0 < bias.vds_linear < min(supplies):
        raise InputError(f"bias.vds_linear must be above 0 and below the supply, {min(supplies)} V")
    steps = parse_axis(f"{start}:{max(supplies)}:{step}", "bias.vgs_step")
    needed = np.unique([0.0, *supplies])
    # A step very near a needed voltage would only upset the interpolation.
    apart = np.abs(steps[:, np.newaxis] - needed).min(axis=1) > step / 10
    vsb = check_values("vb", np.array(bias.vsb))
    return TransferBias(np.union1d(steps[apart], needed), bias.vds_linear, float(vsb))
