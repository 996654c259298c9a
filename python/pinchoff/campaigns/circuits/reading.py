"""Reading a circuit campaign's file, and the netlists that it names."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError, inside, unknown_name, warn
from pinchoff.base.files import read_text
from pinchoff.base.numbers import parse_number
from pinchoff.base.schema import Section, as_list, check_keys, check_unique, to_number
from pinchoff.campaigns.circuits.bench import Bench, Confirmation, Grid, Study
from pinchoff.campaigns.circuits.limits import (
    is_given_by,
    read_limits,
    refuse_mega,
    unknown_measurement,
)
from pinchoff.campaigns.circuits.vetting import check_corners, check_deck, check_params, is_used
from pinchoff.campaigns.conditions import Source, kit_statistics, named_tables, temperatures
from pinchoff.models.deck import Deck, kit_folder_of_deck, kit_of_deck, read_deck
from pinchoff.models.foreign import existing_files
from pinchoff.models.kit import find_kit
from pinchoff.models.kit_file import STATISTICS, Kit
from pinchoff.models.points import Array, parse_axis
from pinchoff.models.settings import checked_name, checked_settings

COORDINATES = ("run", "bench", "model", "corner", "temp", "sample", "passed", "failure")
_CONDITIONS = ("temp", "corners", "params", "monte_carlo", "typical")
_MODELS = ("kit", "twin", "confirm", "files", "osdi", "options", "startup")
_OF_A_BENCH = ("circuit", "limits", *_CONDITIONS, *_MODELS)
_MERGED = ("params", "typical", "files")
_MAX_RUNS = 10_000_000


def read_study(source: Source, chosen: Collection[str] = ()) -> Study:
    """Read and check a campaign. With `chosen`, only those benches stay, with their numbers."""
    top = source.top
    with inside(str(source.path)):
        top.allow(["format", "title", "benches", *_OF_A_BENCH])
        tables = named_tables(top, "benches", "bench") or {"": Section({})}
        check_keys(chosen, filter(None, tables), "bench")
        benches: list[Bench] = []
        for name, own in tables.items():
            first = benches[-1].first + benches[-1].grid.size if benches else 0
            with inside(f"bench {name}") if name else nullcontext():
                benches.append(_bench(name, top, own.allow(_OF_A_BENCH), source, first))
        scripts = [next(iter(bench.decks.values()))[0].script for bench in benches]
        for name in read_limits(top.table("limits"), 2):
            if not any(name in bench.limits for bench in benches):
                raise unknown_measurement(name, scripts)
        for name in _params(top.table("params")):
            if not any(name in bench.grid.axes for bench in benches):
                raise InputError(f"params: no bench has a use for {name}")
        title = top.take("title", str, source.path.name)
    decks = [deck for bench in benches for row in bench.decks.values() for deck in row]
    files = dict.fromkeys([source.path, *(file for deck in decks for file in deck.files)])
    kept = tuple(bench for bench in benches if bench.name in chosen or not chosen)
    return Study(title, source.text, tuple(files), kept)


def _bench(name: str, top: Section, own: Section, source: Source, first: int) -> Bench:
    table = Section(top | own | {key: top.table(key) | own.table(key) for key in _MERGED})
    circuit = existing_files(source.beside(table.take("circuit", str)))[0]
    kit = source.kit(table) or kit_of_deck(circuit)
    if table.get("monte_carlo") is False:
        del table["monte_carlo"]
    random = table.table("monte_carlo").allow(["samples", "seed", *(STATISTICS if kit else ())])
    for kind in STATISTICS:
        random.take(kind, bool, False)
    statistics = kit_statistics(random, kit) if kit and "monte_carlo" in table else []
    corners = named_tables(table, "corners", "corner")
    decks = _decks(circuit, kit, corners, statistics, table, source)
    row = next(iter(decks.values()))
    corners = corners or {"tt" if kit else "nominal": Section({})}
    params = _params(table.table("params"))
    # What the top of the file gives is for those benches that have a use for it.
    if name:
        stated = {key.lower() for key in own.table("params")}
        params = {k: v for k, v in params.items() if k in stated or is_used(k, row[0])}
    grid = Grid(
        {key: _fixed(one.table("params"), params) for key, one in corners.items()},
        {"temp": temperatures(table)} | params,
        random.whole("samples", least=1) if "monte_carlo" in table else 1,
        random.whole("seed", 0, least=0),
    )
    if grid.size > _MAX_RUNS:
        raise InputError(f"it makes {grid.size:,} runs, past the limit of {_MAX_RUNS:,}")
    check_params(row, grid)
    check_corners(row, grid, corners, has_kit=bool(kit), stated="corners" in table)
    check_deck(row[0], circuit, is_random="monte_carlo" in table)
    script = row[0].script
    shared = {k: v for k, v in top.table("limits").items() if is_given_by(k, script)}
    limits = read_limits(Section(shared, "limits"), grid.samples)
    limits |= read_limits(own.table("limits"), grid.samples)
    for key in (key for key in limits if not is_given_by(key, script)):
        raise unknown_measurement(key, [script])
    return Bench(
        name=name,
        circuit=circuit,
        kit=kit.name if kit else "",
        decks=decks,
        grid=grid,
        first=first,
        typical=_typical(table.table("typical"), grid, row[0]),
        statistics=tuple(statistics),
        is_random="monte_carlo" in table,
        limits=limits,
        confirmation=_confirmation(table) if len(decks) > 1 else None,
    )


def _decks(
    circuit: Path,
    kit: Kit | None,
    corners: Mapping[str, Section],
    statistics: Sequence[str],
    table: Section,
    source: Source,
) -> dict[str, tuple[Deck, ...]]:
    """Return each corner's deck, on the twin and on the kit as far as they are used."""
    confirms = table.get("confirm", False) is not False and source.twin is None
    twin = source.twin_folder(table, kit)
    if confirms and not (twin and _confirmation(table)):
        raise InputError("confirm runs on the kit what its twin has found: add twin = true")
    folders: list[Path] = []
    with suppress(*[InputError] * bool(twin and not confirms)):  # A twin works alone too.
        named = kit_folder_of_deck(circuit, kit) if kit and not source.pdk_root else None
        folders += [named or find_kit(kit, source.pdk_root)] if kit else []
    files = table.table("files")
    read = partial(
        read_deck,
        circuit,
        kit,
        statistics=statistics,
        replaced={key: existing_files(source.beside(files.take(key, str)))[0] for key in files},
        plugins=existing_files([source.beside(name) for name in table.texts("osdi")]),
    )
    readers = {}
    if twin and kit:
        from pinchoff.twins.names import renamer

        places = [twin, *(folders or [twin])]
        readers["twin"] = partial(read, places, edit=renamer(kit, read_text(circuit)))
    if confirms or not twin:
        readers["kit"] = partial(read, folders)
    decks: dict[str, list[Deck]] = {model: [] for model in readers}
    for name, corner in (corners or {"tt" if kit else "": Section({})}).items():
        corner.allow(["section", "sections", "params"])
        others = corner.table("sections")
        sections = {key.lower(): checked_name(others.take(key, str), "section") for key in others}
        section = corner.take("section", str, name)
        for model, reader in readers.items():
            with inside(f"corner {name}") if corners else nullcontext():
                deck = reader(
                    corner=section and checked_name(section, "section"), sections=sections
                )
            decks[model].append(_settled(deck, table))
    return {model: tuple(row) for model, row in decks.items()}


def _settled(deck: Deck, table: Section) -> Deck:
    """Return the deck with the campaign's settings, and without its own temperature and seed."""
    deck, temps = deck.without_own_condition()
    if "temp" not in table and (others := [one for one in temps if one not in ("27", "27.0")]):
        warn(f"{deck.name} sets the temperature to {others[0]}, but runs at 27 C; give temp")
    options, startup = (checked_settings(table.texts(key), key) for key in ("options", "startup"))
    if any(option.startswith("seed") for option in options):
        raise InputError("options: give the seed in [monte_carlo]")
    startup = (*deck.sources.startup, *startup)
    return replace(deck, sources=replace(deck.sources, options=options, startup=startup))


def _params(table: Section) -> dict[str, Array]:
    refuse_mega(table)
    names = [_param_name(key) for key in table]
    check_unique(names, "params holds {} twice")
    params = {name: _values(table, key) for name, key in zip(names, table, strict=True)}
    for name, values in params.items():
        check_unique([f"{value:.12g}" for value in values], f"params.{name} holds {{}} twice")
    return params


def _param_name(key: str) -> str:
    if not re.fullmatch(r"[a-z_]\w*", key.lower(), re.ASCII) or key.lower() in COORDINATES:
        advice = "; temp goes at the top of the file" if key.lower() == "temp" else ""
        raise InputError(f"params: {key[:60]!r} cannot be the name of a parameter{advice}")
    return key.lower()


def _values(table: Section, key: str) -> Array:
    where = table.where(key)
    if not isinstance(table[key], dict):
        items = [
            one if isinstance(one, str) else to_number(one, where) for one in as_list(table[key])
        ]
        return parse_axis(items, where)
    steps = table.table(key).allow(["start", "stop", "factor"])
    refuse_mega(steps)
    start, stop, factor = (steps.number(name) for name in ("start", "stop", "factor"))
    if not (0 < start <= stop and factor >= 1.001):
        raise InputError(f"{where} needs 0 < start <= stop, and a factor of 1.001 or more")
    count = int((math.log(stop) - math.log(start)) / math.log(factor) + 1e-9) + 1
    return np.array([float(f"{start * factor**n:.12g}") for n in range(count)])


def _fixed(table: Section, swept: Collection[str]) -> dict[str, float]:
    refuse_mega(table)
    for key in (key for key in table if key.lower() in swept):
        raise InputError(f"{table.where(key)} is in [params] too; give it in one place")
    return {_param_name(key): table.number(key) for key in table}


def _typical(table: Section, grid: Grid, deck: Deck) -> int:
    """Return the condition nearest to tt, 27 C and the netlist's own values, or the stated one."""
    table = Section({key.lower(): value for key, value in table.items()}, "typical")
    names = list(grid.corners)
    usual = next((name for name in names if name.lower() in ("tt", "typical", "mos_tt")), names[0])
    if (corner := table.take("corner", str, usual)) not in names:
        raise InputError(f"typical: {unknown_name('corner', corner, names)}")
    own = deck.own_params() | {"temp": "27"}
    check_keys(table, ["corner", *grid.axes, *own], "key of [typical]")
    place = [names.index(corner)]
    for name, values in grid.axes.items():
        wanted = float(np.median(values))
        with suppress(InputError):
            wanted = parse_number(own.get(name, "").strip("{}' "))
        distances = np.abs(values - table.number(name, wanted)) / (np.abs(values).max() or 1)
        if name in table and distances.min() > 1e-9:
            raise InputError(f"typical.{name} is none of the values that {name} takes")
        place.append(int(distances.round(9).argmin()))
    return int(np.ravel_multi_index(place, grid.shape))


def _confirmation(table: Section) -> Confirmation:
    own = Section({}) if table["confirm"] is True else table.table("confirm")
    own.allow(["worst", "margin"])
    return Confirmation(own.whole("worst", 1, least=1), own.number("margin", 0.05, least=0))
