"""Recording a baseline, and checking today's results against it. A card is a kit of one case."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pinchoff.base.errors import InputError, inside, warn
from pinchoff.base.files import FileName, check_destinations
from pinchoff.base.schema import Many, Table, check_keys, convert
from pinchoff.base.text import counted
from pinchoff.models.bins import find_bins
from pinchoff.models.card_file import locate_card
from pinchoff.models.kit import find_kit, kit_model, kit_plugins, stored_kit_device
from pinchoff.models.kit_file import Kit, read_kit
from pinchoff.models.loading import ModelLike, load_model
from pinchoff.models.model import Model
from pinchoff.models.points import AxisLike, checked_axis
from pinchoff.models.whole_kit import WholeKit, chosen_corners, chosen_devices, listed, one_device
from pinchoff.regression.findings import CheckResult, Finding, compare, kit_finding, of_case
from pinchoff.regression.inputs import describe_inputs, differences, origin_table, reload_model
from pinchoff.regression.simulate import ONLY, Case, Results, circuit_deck, run_cases
from pinchoff.regression.store import (
    FILE_NAME,
    Baseline,
    device_file,
    is_device_file,
    read_baseline,
    read_index,
    write_baseline,
)
from pinchoff.regression.suite import INVARIANTS, MERIT, Suite, kit_suite
from pinchoff.regression.suite_file import plan_suite


@dataclass(frozen=True)
class _Plan:
    """What to run: each case's model, and each device's suite. Files are named from `home`."""

    models: Mapping[Case, Model | None]
    suites: Mapping[str, Suite]
    home: Path

    @property
    def cases(self) -> dict[Case, tuple[Model | None, Suite]]:
        return {c: (m, self.suites[c[0]].in_corner(c[1])) for c, m in self.models.items()}

    def inputs(self, known: Table) -> Table:
        circuits = [circuit for suite in self.suites.values() for circuit in suite.circuits]
        decks = {circuit.file: circuit_deck(circuit, None) for circuit in circuits}
        return describe_inputs(
            decks,
            [*filter(None, self.models.values())],
            self.home,
            known,
            copies=ONLY in self.models,
        )


@dataclass(frozen=True)
class Comparison:
    """A check's result, with both runs for drawing, and the files that were read."""

    result: CheckResult
    baseline: Baseline
    now: Mapping[Case, Results]
    files: Sequence[Path]


def baseline(
    model: ModelLike | WholeKit | None,
    folder: FileName,
    *,
    suite: FileName | None = None,
    w: AxisLike | None = None,
    l: AxisLike | None = None,
    temp: AxisLike | None = None,
    force: bool = False,
    jobs: int | None = None,
    pdk_root: FileName | None = None,
) -> Path:
    """Record what a model does, for `check` to compare with later; return the file written.

    Give a card by its name or file, so that `check` can read it again. `suite` is a TOML file
    that changes the default suite or adds circuits; with circuits, `model` may be None. `w`, `l`
    and `temp` list the sizes and temperatures to cover. `force` replaces an existing baseline;
    with no model and no suite, it records that baseline's own suite again, with any kit from
    `pdk_root`. A `WholeKit` is recorded in every device, corner and bin.
    """
    loaded = model if model is None or isinstance(model, WholeKit) else load_model(model)
    sizes = {"w": w, "l": l, "temp": temp}
    path = None if suite is None else Path(suite)
    record(loaded, Path(folder), path, sizes, force, jobs, pdk_root)
    return Path(folder, FILE_NAME)


def record(
    model: Model | WholeKit | None,
    folder: Path,
    suite_path: Path | None,
    sizes: Mapping[str, AxisLike | None],
    force: bool,
    jobs: int | None,
    pdk_root: FileName | None = None,
) -> tuple[str, Table]:
    """As `baseline`, but say what was recorded: for people, and for programs."""
    target, sizes = folder / FILE_NAME, {k: v for k, v in sizes.items() if v is not None}
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a baseline needs a folder")
    check_destinations([target], filter(None, [suite_path]))
    if os.path.lexists(target) and not force:
        raise InputError(f"{folder} already holds a baseline; give --force to replace it")
    if model is None and suite_path is None:
        if sizes or not target.exists():
            raise InputError("give a CARD, a foreign model, or a --suite with circuits")
        origin, plan = _plan_again(folder, pdk_root)
    elif isinstance(model, WholeKit):
        if suite_path or sizes.keys() & {"w", "l"}:
            raise InputError("a suite, --w and --l are for one --device in one --corner")
        origin, plan = _plan_kit(model, folder, sizes.get("temp"))
    else:
        suite = _runnable(plan_suite(model, suite_path, sizes), model)
        origin = origin_table(model, folder) if model else {}
        plan = _Plan({ONLY: model}, {"": suite}, folder)
    files = [device_file(folder, name) for name in plan.suites if name]
    for path in files:
        if os.path.lexists(path) and not is_device_file(path):
            raise InputError(f"{path} is no part of a baseline, and would be overwritten; move it")
    inputs, (results, _) = plan.inputs({}), run_cases(plan.cases, jobs, strict=True)
    suites = plan.suites
    if ONLY in results:
        _warn_of_gaps(results[ONLY])
        suites = {"": _with_measures(suites[""], results[ONLY])}
    stale = _devices_recorded(folder) - set(files)
    write_baseline(folder, recorded := Baseline(origin, inputs, suites, results))
    for path in filter(is_device_file, stale):
        path.unlink()
    return _kit_summary(recorded) if recorded.is_kit else _summary(recorded, plan.models[ONLY])


def check(
    folder: FileName,
    model: ModelLike | None = None,
    *,
    jobs: int | None = None,
    pdk_root: FileName | None = None,
    devices: str | Sequence[str] = (),
    corners: str | Sequence[str] = (),
) -> CheckResult:
    """Run a baseline's suite again, and return what moved.

    The model is read from where it was recorded, unless `model` gives another. A kit is
    sought under `pdk_root` or $PDK_ROOT, and `devices` and `corners` narrow its check. A damaged
    baseline or a failed simulation raises a `PinchoffError`.
    """
    return run_check(Path(folder), model, jobs, pdk_root, devices, corners).result


def run_check(
    folder: Path,
    given: ModelLike | None,
    jobs: int | None,
    pdk_root: FileName | None = None,
    devices: str | Sequence[str] = (),
    corners: str | Sequence[str] = (),
) -> Comparison:
    """Check a baseline, keeping the values."""
    recorded = read_baseline(folder, devices, corners)
    if given is not None and (recorded.is_kit or not recorded.origin):
        holds = "a kit" if recorded.is_kit else "only circuits, which load their own cards"
        raise InputError(f"{folder} holds {holds}, so no card can take its place")
    if recorded.is_kit:
        plan, lost = _reload_kit(recorded, folder, pdk_root)
    else:
        model = _reload(recorded, folder, pdk_root) if given is None else load_model(given)
        plan, lost = _Plan({ONLY: model}, recorded.suites, folder), {}
    now, failures = run_cases(plan.cases, jobs, strict=not recorded.is_kit)
    if recorded.is_kit:
        findings = dict(_kit_findings(recorded, plan, now, lost | failures))
        place = os.path.normpath(plan.home)
        notes = [f"Covered {_coverage(recorded)}, of {recorded.origin['kit']} in {place}."]
    else:
        findings = compare(recorded.suites[""], recorded.results[ONLY], now[ONLY])
        notes = list(_notes(recorded, now[ONLY], replaced=given is not None))
    inputs, complete = plan.inputs(recorded.inputs), not (devices or corners or lost)
    result = CheckResult(
        findings=tuple(filter(None, findings.values())),
        unchanged=tuple(words for words, finding in findings.items() if not finding),
        differences=tuple(differences(recorded.inputs, inputs, complete=complete)),
        notes=tuple(notes),
        compared=recorded.size,
    )
    files = [plan.home / name for name in inputs.get("files", ())]
    files += [path for one in plan.models.values() if one for path in one.card_files]
    return Comparison(result, recorded, now, files)


def input_files(folder: Path, card: str | None) -> list[Path]:
    """Return the files that a check reads, as far as they can be told before it runs."""
    files = [folder / FILE_NAME, *folder.glob("devices/*.toml")]
    with suppress(InputError):
        files += [] if card is None else [locate_card(card)[0]]
        index = read_index(folder)
        origin = index.get("kit") or index.get("model", {})
        names = [*index["inputs"].get("files", ()), origin.get("file"), origin.get("kit")]
        files += [folder / name for name in names if isinstance(name, str)]
    return files


def _plan_kit(whole: WholeKit, folder: Path, temp: AxisLike | None) -> tuple[Table, _Plan]:
    if whole.twin:
        raise InputError("a twin's baseline is of one device: give --device, and --w or --l")
    kit, temps = read_kit(whole.kit), [] if temp is None else checked_axis(temp, "temp").tolist()
    names, corners = chosen_devices(kit, whole.devices), chosen_corners(kit, whole.corners, "all")
    cases = [(name, corner) for name in names for corner in _with_statistics(kit, corners)]
    models = {case: _case_model(whole, case) for case in cases}
    suites = {name: kit_suite([models[name, c] for c in corners], temps) for name in names}
    origin = origin_table(models[cases[0]], folder)
    origin = {
        key: value for key, value in origin.items() if value and key not in ("name", "corner")
    }
    origin |= {"devices": listed(whole.devices), "corners": listed(whole.corners), "temp": temps}
    return origin, _Plan(models, suites, find_kit(kit, whole.pdk_root))


def _plan_again(folder: Path, pdk_root: FileName | None) -> tuple[Table, _Plan]:
    """Plan a baseline's own suite, or for a kit its own choice of devices and corners."""
    if origin := read_index(folder).get("kit"):
        return _plan_kit(_stored_kit(origin, folder, pdk_root), folder, origin.get("temp") or None)
    old = read_baseline(folder)
    model = _reload(old, folder, pdk_root)
    return old.origin, _Plan({ONLY: model}, {"": _runnable(old.suites[""], model)}, folder)


def _with_statistics(kit: Kit, corners: Sequence[str]) -> Iterator[str]:
    """Add each kind of statistics: in every corner if it has a section for each, or else once."""
    yield from corners
    for kind, switch in kit.statistics.items():
        if "{section}" in switch.section:
            yield from (f"{corner}+{kind}" for corner in corners if corner in kit.corners)
        elif "tt" in corners or not switch.section:
            yield f"{'tt' if 'tt' in corners else corners[0]}+{kind}"


def _case_model(whole: WholeKit, case: Case) -> Model:
    corner, *statistics = case[1].split("+")
    return kit_model(one_device(whole, case[0], corner), statistics)


def _reload(recorded: Baseline, folder: Path, pdk_root: FileName | None) -> Model | None:
    if not recorded.origin:
        return None
    with inside(f"the model of {folder / FILE_NAME}"):
        return reload_model(recorded.origin, recorded.inputs, folder, pdk_root)


def _stored_kit(origin: Table, folder: Path, pdk_root: FileName | None) -> WholeKit:
    """Return the kit that a baseline was recorded from, wherever it now lies."""
    with inside(str(folder / FILE_NAME)):
        one = stored_kit_device({"name": "", "corner": "", **origin}, folder, pdk_root)
        devices, corners = (
            convert(origin.get(k, []), Many[str], k) for k in ("devices", "corners")
        )
    shared = {name: getattr(one, name) for name in ("pdk_root", "osdi", "params", "options")}
    return WholeKit(one.kit, devices=devices, corners=corners, **shared)


def _reload_kit(
    recorded: Baseline, folder: Path, pdk_root: FileName | None
) -> tuple[_Plan, dict[Case, str]]:
    """Return the plan of the cases that still load, and why the others do not."""
    whole = _stored_kit(recorded.origin, folder, pdk_root)
    kit, models, lost = read_kit(whole.kit), {}, {}
    place = find_kit(kit, whole.pdk_root)
    if not whole.osdi:
        kit_plugins(kit, place)  # A kit that is not whole is an error, and no finding.
    for case in recorded.results:
        try:
            models[case] = _case_model(whole, case)
        except InputError as error:
            lost[case] = str(error)
    return _Plan(models, recorded.suites, place), lost


def _kit_findings(
    recorded: Baseline, plan: _Plan, now: Mapping[Case, Results], failures: Mapping[Case, str]
) -> Iterator[tuple[str, Finding | None]]:
    for case, before in recorded.results.items():
        if case in now and (model := plan.models[case]):
            yield " ".join(case), kit_finding(case, model, plan.suites[case[0]], before, now[case])
        else:
            yield " ".join(case), of_case(case, Finding("", "it no longer runs", failures[case]))


def _devices_recorded(folder: Path) -> set[Path]:
    with suppress(InputError):
        if "kit" in (index := read_index(folder)):
            return {device_file(folder, name) for name in index["results"]}
    return set()


def _runnable(suite: Suite, model: Model | None) -> Suite:
    if model and "m" in model.placement.written and "copies" in suite.invariants:
        warn(f"the instance line sets m, so {INVARIANTS['copies']} is not tried")
        return replace(suite, invariants=tuple(k for k in suite.invariants if k != "copies"))
    return suite


def _with_measures(suite: Suite, results: Results) -> Suite:
    """Freeze each circuit's list of measures, so that losing one is noticed."""
    circuits = [replace(c, measures=tuple(results.circuits[c.name])) for c in suite.circuits]
    for circuit in circuits:
        with inside(f"tolerance of circuit {circuit.name}"):
            check_keys(circuit.tolerances, circuit.measures, "measure")
    return replace(suite, circuits=tuple(circuits))


def _warn_of_gaps(results: Results) -> None:
    for name, fault in results.invariants.items():
        if fault:
            warn(f"an invariant ({INVARIANTS[name]}) does not hold, and is left out: {fault}")
    thresholds = [sweeps[MERIT]["vth_lin"].item() for sweeps in results.devices.values()]
    if thresholds and all(map(math.isnan, thresholds)):
        warn("no device reaches a threshold; are the polarity, the supply and the sizes right?")


def _summary(recorded: Baseline, model: Model | None) -> tuple[str, Table]:
    suite = recorded.suites[""]
    counts = {
        "devices": len(suite.devices),
        "circuits": len(suite.circuits),
        "values": recorded.size,
    }
    words = ", ".join(counted(count, name[:-1]) for name, count in counts.items() if count)
    if model and (bins := find_bins(model)):
        sizes = [(d.w / model.fingers(d.instance), d.l) for d in suite.devices]
        counts["bins"] = sum(any(one.holds(*size) for size in sizes) for one in bins)
        words += f", well within {counts['bins']} of {len(bins)} bins"
    holding = {name: not fault for name, fault in recorded.results[ONLY].invariants.items()}
    return words, {"model": recorded.origin.get("name"), **counts, "invariants": holding}


def _kit_summary(recorded: Baseline) -> tuple[str, Table]:
    bins = {name: len(set(suite.bins.values())) for name, suite in recorded.suites.items()}
    corners = list(dict.fromkeys(corner for _, corner in recorded.results))
    facts = {
        "kit": recorded.origin["kit"],
        "corners": corners,
        "bins": bins,
        "values": recorded.size,
    }
    return f"{_coverage(recorded)}: {recorded.size:,} values", facts


def _coverage(recorded: Baseline) -> str:
    parts = [corner.split("+") for _, corner in recorded.results]
    corners, kinds = (dict.fromkeys(x for part in parts for x in part[n : n + 1]) for n in (0, 1))
    bins = sum(len(set(suite.bins.values())) for suite in recorded.suites.values())
    return (
        f"{counted(len(recorded.suites), 'device')} with {bins or 'no'} bins, at "
        f"{', '.join(corners)}, {'with ' + ' and '.join(kinds) if kinds else 'without'} statistics"
    )


def _notes(recorded: Baseline, now: Results, *, replaced: bool) -> Iterator[str]:
    origin = recorded.origin
    if "kit" in origin and not replaced:
        twin = "the twin of " if origin.get("twin") else ""
        yield f"The model is {origin['name']} of {twin}{origin['kit']}, at {origin['corner']}."
    if origin.get("recorded_copy") and not replaced:
        yield "The card was not recorded from a file, so its recorded copy was run."
    if replaced and recorded.suites[""].circuits:
        yield "The circuits ran with the cards that they load themselves."
    for name, fault in recorded.results[ONLY].invariants.items():
        if fault:
            today = "still does not" if now.invariants[name] else "does now; record again"
            yield f"An invariant ({INVARIANTS[name]}) did not hold when recorded, and {today}."
