"""Reading a circuit campaign's file, and the netlists that it names."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, field, structs

from pinchoff.base.errors import InputError, inside, unknown_name, warn
from pinchoff.base.numbers import parse_number
from pinchoff.base.schema import (
    Many,
    Named,
    Number,
    Record,
    Table,
    as_list,
    check_keys,
    check_unique,
    convert,
    to_number,
)
from pinchoff.base.text import first_few
from pinchoff.campaigns import (
    NOTHING_VARIES,
    CampaignFile,
    MonteCarlo,
    check_names,
    temperatures,
)
from pinchoff.campaigns.bench import (
    CircuitBench,
    Confirmation,
    Limit,
    Study,
    check_deck,
    check_params,
    has_noise,
    is_given_by,
    is_used,
)
from pinchoff.campaigns.grid import RunGrid
from pinchoff.campaigns.runs import with_drawn_mismatch
from pinchoff.models.deck import Deck, kit_folder_of_deck, kit_of_deck, read_deck
from pinchoff.models.foreign import existing_files
from pinchoff.models.kit import STATISTICS, Kit, find_kit
from pinchoff.models.points import Array, parse_axis
from pinchoff.models.sources import checked_name, checked_settings

COORDINATES = ("run", "bench", "model", "corner", "temp", "sample", "passed", "failure")
_OF_THE_TOP = ("format", "title", "benches")
_MERGED = ("params", "typical", "files")
_MAX_RUNS = 10_000_000
_MEGA = re.compile(r"\dM(?![eE][gG]|[iI][lL])")


class _CircuitCorner(Record, frozen=True):
    section: str | None = None
    sections: Named[str] = field(default_factory=dict)
    params: Table = field(default_factory=dict)


class _GeometricSteps(Record, frozen=True):
    start: Number
    stop: Number
    factor: Number


class _BenchTable(Record, frozen=True):
    """A bench's own keys, and those that it inherits."""

    circuit: Annotated[str, Meta(min_length=1)]
    limits: Table = field(default_factory=dict)
    temp: Any = None
    corners: Named[_CircuitCorner] = field(default_factory=dict)
    params: Table = field(default_factory=dict)
    monte_carlo: MonteCarlo | bool = False
    typical: Table = field(default_factory=dict)
    kit: str | None = None
    twin: bool | str = False
    confirm: Confirmation | bool = False
    files: Named[str] = field(default_factory=dict)
    osdi: Many[str] = ()
    options: Many[str] = ()
    startup: Many[str] = ()


def read_study(file: CampaignFile, chosen: Collection[str] = ()) -> Study:
    """Read and check a campaign. With `chosen`, only those benches stay, with their numbers."""
    top = file.top
    with inside(str(file.path)):
        check_keys(top, [*_OF_THE_TOP, *_BenchTable.__struct_fields__])
        tables = convert(top.get("benches", {}), Named[Table], "benches")
        check_names(tables, "bench")
        check_keys(chosen, tables, "bench")
        benches: list[CircuitBench] = []
        for name, own in (tables or {"": {}}).items():
            first = benches[-1].first + benches[-1].grid.size if benches else 0
            with inside(f"bench {name}") if name else nullcontext():
                benches.append(_bench(name, own, file, first))
        decks = [deck for bench in benches for deck in bench.all_decks]
        for name in _limits(top):
            if not any(name in bench.limits for bench in benches):
                raise _unknown_measurement(name, decks)
        for name in _params(top.get("params", {})):
            if not any(name in bench.grid.axes for bench in benches):
                raise InputError(f"params: no bench has a use for {name}")
        title = convert(top.get("title", file.path.name), str, "title")
    files = dict.fromkeys([file.path, *(one for deck in decks for one in deck.files)])
    kept = tuple(bench for bench in benches if bench.name in chosen or not chosen)
    return Study(title, file.text, tuple(files), kept)


def _bench(name: str, own: Table, file: CampaignFile, first: int) -> CircuitBench:
    top = {key: value for key, value in file.top.items() if key not in _OF_THE_TOP}
    given = top | own | {key: _table(top, key) | _table(own, key) for key in _MERGED}
    table = convert(given, _BenchTable)
    circuit = existing_files(file.beside(table.circuit))[0]
    kit = file.kit(table.kit) or kit_of_deck(circuit)
    if table.monte_carlo is True:
        raise InputError("monte_carlo must be a table with its samples, or false")
    random = table.monte_carlo or None
    if random and not kit and not given["monte_carlo"].keys().isdisjoint(STATISTICS):
        raise InputError("monte_carlo: mismatch and global switch a kit's statistics; name the kit")
    statistics = random.statistics(kit) if kit and random else []
    check_names(table.corners, "corner")
    read = partial(_decks, circuit, kit, statistics, table, file)
    usual = {"tt": _CircuitCorner()} if kit else {"nominal": _CircuitCorner(section="")}
    decks, own_temps = read(corners := table.corners or usual)
    row = next(iter(decks.values()))
    if kit and not table.corners and (corner := _own_corner(row[0], kit)) != "tt":
        decks, own_temps = read(corners := {corner: _CircuitCorner()})
        row = next(iter(decks.values()))
    temp = _own_temperature(row[0], own_temps) if table.temp is None else table.temp
    params = _params(table.params)
    if name:  # What the top of the file gives is for those benches that have a use for it.
        stated = _params(_table(own, "params"))
        params = {k: v for k, v in params.items() if k in stated or is_used(k, row[0])}
    grid = _grid(corners, temperatures(temp), params, random or MonteCarlo(1))
    if all([has_noise(one[0], grid) for one in decks.values()]) and random:
        statistics = [*statistics, "noise"]
    if kit and random and not statistics:
        raise InputError(NOTHING_VARIES)
    check_params(row, grid)
    _check_corners(row, corners, has_kit=bool(kit))
    check_deck(row[0], circuit, must_draw=bool(random) and "noise" not in statistics)
    if random:
        decks = {model: list(map(with_drawn_mismatch, one)) for model, one in decks.items()}
    limits = {k: v for k, v in _limits(top).items() if is_given_by(k, row[0].script)} | _limits(own)
    for key, limit in limits.items():
        if not is_given_by(key, row[0].script):
            raise _unknown_measurement(key, row)
        if limit.is_statistical and (grid.samples < 2 or not limit.is_bounded):
            raise InputError(f"limits.{key}: sigma or yield needs [monte_carlo], and min or max")
    confirmation = table.confirm if isinstance(table.confirm, Confirmation) else Confirmation()
    return CircuitBench(
        name=name,
        circuit=circuit,
        kit=kit.name if kit else "",
        decks=decks,
        grid=grid,
        first=first,
        typical=_typical(table.typical, grid, row[0]),
        statistics=statistics,
        is_random=bool(random),
        limits=limits,
        confirmation=confirmation if len(decks) > 1 else None,
    )


def _decks(
    circuit: Path,
    kit: Kit | None,
    statistics: Sequence[str],
    table: _BenchTable,
    file: CampaignFile,
    corners: Mapping[str, _CircuitCorner],
) -> tuple[dict[str, list[Deck]], list[str]]:
    """Return each corner's deck, on the twin and on the kit as far as they are used.

    They set no temperature or seed any more; the temperatures that they did set are returned too.
    """
    options, startup = (checked_settings(getattr(table, k), k) for k in ("options", "startup"))
    if any(option.startswith("seed") for option in options):
        raise InputError("options: give the seed in [monte_carlo]")
    read = partial(
        read_deck,
        circuit,
        kit,
        statistics=statistics,
        replaced={key: existing_files(file.beside(name))[0] for key, name in table.files.items()},
        plugins=existing_files(list(map(file.beside, table.osdi))),
    )
    # No output may overwrite these either.
    inputs = [*(circuit.parent / name for name in table.files), *([kit.file] if kit else [])]
    decks: dict[str, list[Deck]] = {}
    own_temps = []
    for (model, folders), (name, corner) in product(
        _folders(circuit, kit, table, file).items(), corners.items()
    ):
        others = {old.lower(): checked_name(new, "section") for old, new in corner.sections.items()}
        section = name if corner.section is None else corner.section
        with inside(f"corner {name}") if table.corners else nullcontext():
            deck = read(
                folders, corner=section and checked_name(section, "section"), sections=others
            )
        deck, temps = deck.without_own_condition()
        own_temps += temps
        sources = replace(deck.sources, options=options, startup=deck.sources.startup + startup)
        deck = replace(deck, sources=sources, files=(*deck.files, *inputs))
        if kit and model == "twin":
            from pinchoff.twins.launch import adapted

            deck = adapted(deck, kit, file.pdk_root)
        decks.setdefault(model, []).append(deck)
    return decks, own_temps


def _folders(
    circuit: Path, kit: Kit | None, table: _BenchTable, file: CampaignFile
) -> dict[str, list[Path]]:
    """Return where the models are sought, for "twin", for "kit", or for both."""
    confirms = table.confirm is not False and file.twin is None
    twin = file.twin_folder(table.twin, kit)
    if confirms and not twin:
        raise InputError("confirm runs on the kit what its twin has found: add twin = true")
    installed = []
    with suppress(InputError) if twin and not confirms else nullcontext():  # A twin works alone.
        if kit:
            named = None if file.pdk_root else kit_folder_of_deck(circuit, kit)
            installed.append(named or find_kit(kit, file.pdk_root))
    folders = {"twin": [twin, *(installed or [twin])]} if twin else {}
    return folders | {"kit": installed} if confirms or not twin else folders


def _own_corner(deck: Deck, kit: Kit) -> str:
    """Return the corner that a netlist loads, whichever statistics its section adds to it."""
    plain = {switch.section: "tt" for switch in kit.statistics.values()}
    found = set()
    for section in filter(None, deck.cornered.values()):
        known = (k for k, v in kit.corners.items() if f"{section}_".startswith(f"{v}_"))
        found.add(plain.get(section) or next(known, section))
    if len(found) > 1:
        raise InputError(f"{deck.name} loads {' and '.join(sorted(found))}; add [corners.NAME]")
    return found.pop() if found else "tt"


def _own_temperature(deck: Deck, given: Sequence[str]) -> float:
    """Return the one temperature that a netlist sets, or else ngspice's 27 C."""
    params, names = deck.own_params(), [text.strip("{}'\" ").lower() for text in given]
    with suppress(InputError):
        found = {parse_number(params.get(name, name).strip("{}' ")) for name in names} or {27.0}
        if len(found) == 1:
            return found.pop()
    raise InputError(f"{deck.name} sets the temperature to {first_few(given)}; give temp")


def _check_corners(
    decks: Sequence[Deck], corners: Mapping[str, _CircuitCorner], *, has_kit: bool
) -> None:
    """Refuse a corner that names no section, and warn of those that make no difference."""
    seen: dict[tuple[str, str], str] = {}
    for deck, (name, corner) in zip(decks, corners.items(), strict=True):
        names_one = corner.section or (deck.other_sections and corner == _CircuitCorner())
        if names_one and not (has_kit or deck.cornered):
            section = corner.section or name
            raise InputError(f"corner {name}: no .lib of {deck.name} has a section {section!r}")
        if (other := seen.setdefault((deck.sources.text, repr(corner.params)), name)) != name:
            warn(f"the corners {other} and {name} give {deck.name} the same models and values")


def _grid(
    corners: Mapping[str, _CircuitCorner],
    temps: Array,
    params: Mapping[str, Array],
    random: MonteCarlo,
) -> RunGrid:
    tied: dict[str, tuple[str, Array]] = {}
    for place, (name, corner) in enumerate(corners.items()):
        for key, value in _params(corner.params, where := f"corners.{name}.params").items():
            if key in params:
                raise InputError(f"{where}.{key} is in [params] too; give it in one place")
            if value.size > 1:
                raise InputError(f"{where}.{key} must be one number; several go in [params]")
            tied.setdefault(key, ("corner", np.full(len(corners), np.nan)))[1][place] = value[0]
    axes = {"corner": np.array(list(corners)), "temp": temps, **params}
    grid = RunGrid(axes, tied, random.samples, random.seed)
    if grid.size > _MAX_RUNS:
        raise InputError(f"it makes {grid.size:,} runs, past the limit of {_MAX_RUNS:,}")
    return grid


def _params(table: Table, where: str = "params") -> dict[str, Array]:
    """Return the values of each parameter, by its name in lower case."""
    _refuse_mega(table, where)
    check_unique(map(str.lower, table), f"{where} holds {{}} twice")
    params = {}
    for key, given in table.items():
        if not re.fullmatch(r"[a-z_]\w*", name := key.lower(), re.ASCII) or name in COORDINATES:
            advice = "; temp goes at the top of the file" if name == "temp" else ""
            raise InputError(f"{where}: {key[:60]!r} cannot be the name of a parameter{advice}")
        params[name] = _values(given, f"{where}.{key}")
        check_unique([f"{one:.12g}" for one in params[name]], f"{where}.{key} holds {{}} twice")
    return params


def _values(given: object, where: str) -> Array:
    if not isinstance(given, dict):
        items = [one if isinstance(one, str) else to_number(one, where) for one in as_list(given)]
        return parse_axis(items, where)
    start, stop, factor = structs.astuple(convert(given, _GeometricSteps, where))
    if not (0 < start <= stop and factor >= 1.001):
        raise InputError(f"{where} needs 0 < start <= stop, and a factor of 1.001 or more")
    count = int((math.log(stop) - math.log(start)) / math.log(factor) + 1e-9) + 1
    return np.array([float(f"{start * factor**n:.12g}") for n in range(count)])


def _typical(given: Table, grid: RunGrid, deck: Deck) -> int:
    """Return the condition nearest to tt, 27 C and the netlist's own values, or the stated one."""
    table, names = {key.lower(): value for key, value in given.items()}, grid.corners
    usual = next((name for name in names if name.lower() in ("tt", "typical", "mos_tt")), names[0])
    if (corner := convert(table.get("corner", usual), str, "typical.corner")) not in names:
        raise InputError(f"typical: {unknown_name('corner', corner, names)}")
    own = deck.own_params() | {"temp": "27"}
    check_keys(table, [*grid.axes, *own], "key of [typical]")
    place = [names.index(corner)]
    for name, values in list(grid.axes.items())[1:]:
        wanted = float(np.median(values))
        with suppress(InputError):
            wanted = parse_number(own.get(name, "").strip("{}' "))
        wanted = to_number(table.get(name, wanted), f"typical.{name}")
        distances = np.abs(values - wanted) / (np.abs(values).max() or 1)
        if name in table and distances.min() > 1e-9:
            raise InputError(f"typical.{name} is none of the values that {name} takes")
        place.append(int(distances.round(9).argmin()))
    return int(np.ravel_multi_index(place, grid.shape[:-1]))


def _limits(bench: Table) -> dict[str, Limit]:
    """Return the limits of a bench, or of the top, by the names that ngspice prints."""
    limits = convert(_table(bench, "limits"), Named[Limit], "limits")
    for name, given in _table(bench, "limits").items():
        _refuse_mega({key: given.get(key) for key in ("min", "typ", "max")}, f"limits.{name}")
    names = [name.lower().replace(" ", "") for name in limits]
    check_unique(names, "limits holds {} twice")
    return dict(zip(names, limits.values(), strict=True))


def _unknown_measurement(name: str, decks: Sequence[Deck]) -> InputError:
    scripts = [deck.script for deck in decks]
    known = [one for s in scripts for one in (*s.measured, *s.echoed, *s.printed)]
    unknown = unknown_name("measurement", name, known)
    return InputError(f"limits: {unknown} (the netlist must meas or print it)")


def _refuse_mega(given: object, where: str) -> None:
    """Refuse "10M" and "10MHz", which SPICE reads as thousandths."""
    if isinstance(given, dict):
        for key, value in given.items():
            _refuse_mega(value, f"{where}.{key}")
    elif any(isinstance(item, str) and _MEGA.search(item) for item in as_list(given)):
        raise InputError(f"{where}: M is a thousandth in SPICE; write meg, or m")


def _table(table: Table, key: str) -> Table:
    return convert(table.get(key, {}), Table, key)
