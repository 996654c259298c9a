"""Recording a baseline, and checking today's results against it. A card is a kit of one case."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from pinchoff.base.errors import InputError, SimulationError, inside, warn
from pinchoff.base.files import FileName, check_destinations
from pinchoff.base.schema import Many, Table, check_keys, convert
from pinchoff.base.text import counted
from pinchoff.models.bins import find_bins
from pinchoff.models.card import Card
from pinchoff.models.kit import (
    Kit,
    WholeKit,
    chosen_corners,
    chosen_devices,
    find_kit,
    kit_model,
    kit_plugins,
    listed,
    one_device,
    read_kit,
    stored_kit_device,
)
from pinchoff.models.loading import ModelLike, load_model, stored_model
from pinchoff.models.model import Model
from pinchoff.models.points import AxisLike, checked_axis
from pinchoff.regression import store
from pinchoff.regression.findings import CheckResult, Finding, compare, kit_finding
from pinchoff.regression.inputs import describe_inputs, differences
from pinchoff.regression.simulate import ONLY, Case, Results, circuit_deck, run_cases
from pinchoff.regression.store import FILE_NAME, Baseline
from pinchoff.regression.suite import INVARIANTS, MERIT, Suite, kit_suite, plan_suite


class _Plan(NamedTuple):
    """What to run: each case's model, and each device's suite. Files are named from `home`."""

    origin: Table
    models: Mapping[Case, Model | None]
    suites: Mapping[str, Suite]
    home: Path

    def inputs(self, known: Table) -> Table:
        circuits = [circuit for suite in self.suites.values() for circuit in suite.circuits]
        decks = {circuit.file: circuit_deck(circuit, None) for circuit in circuits}
        models = list(filter(None, self.models.values()))
        return describe_inputs(decks, models, self.home, known, copies=ONLY in self.models)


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
    folder, path = Path(folder), None if suite is None else Path(suite)
    sizes = {k: v for k, v in {"w": w, "l": l, "temp": temp}.items() if v is not None}
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a baseline needs a folder")
    check_destinations([target := folder / FILE_NAME], filter(None, [path]))
    if os.path.lexists(target) and not force:
        raise InputError(f"{folder} already holds a baseline; give --force to replace it")
    if isinstance(model, WholeKit):
        if path or sizes.keys() & {"w", "l"}:
            raise InputError("a suite, --w and --l are for one --device in one --corner")
        plan = _plan_kit(model, folder, temp)
    elif model is not None or path:
        one = None if model is None else load_model(model)
        origin = store.with_relative_paths({"name": one.name, **one.origin} if one else {}, folder)
        plan = _Plan(origin, {ONLY: one}, {"": plan_suite(one, path, sizes)}, folder)
    elif target.exists() and not sizes:
        plan = _plan_again(folder, pdk_root)
    else:
        raise InputError("give a CARD, a foreign model, or a --suite with circuits")
    _record(plan, folder, jobs)
    return target


def _record(plan: _Plan, folder: Path, jobs: int | None) -> None:
    store.check_room(folder, filter(None, plan.suites))
    suites, model = dict(plan.suites), plan.models.get(ONLY)
    if model and "m" in model.placement.written and "copies" in (tried := suites[""].invariants):
        warn(f"the instance line sets m, so {INVARIANTS['copies']} is not tried")
        suites[""] = replace(suites[""], invariants=tuple(k for k in tried if k != "copies"))
    inputs = plan.inputs({})
    results, failures = run_cases(plan.models, suites, jobs)
    for case, message in failures.items():
        raise SimulationError(f"{', '.join(case)}: {message}")
    if ONLY in results:
        _warn_of_gaps(results[ONLY])
        suites[""] = _with_measures(suites[""], results[ONLY])
    store.write_baseline(folder, Baseline(plan.origin, inputs, suites, results))


def summary(folder: Path, pdk_root: FileName | None) -> tuple[str, Table]:
    """Say what a baseline covers: for people, and for programs."""
    recorded = store.read_baseline(folder)
    origin, size = recorded.origin, recorded.size
    if recorded.is_kit:
        corners = list(dict.fromkeys(corner for _, corner in recorded.results))
        facts = {"kit": origin["kit"], "corners": corners, "bins": recorded.bins, "values": size}
        return f"{_coverage(recorded)}: {size:,} values", facts
    suite, model = recorded.suites[""], _reload(recorded, folder, pdk_root)
    counts = {"devices": len(suite.devices), "circuits": len(suite.circuits), "values": size}
    words = ", ".join(counted(count, name[:-1]) for name, count in counts.items() if count)
    if model and (bins := find_bins(model)):
        sizes = [(d.w / model.fingers(d.instance), d.l) for d in suite.devices]
        counts["bins"] = sum(any(one.holds(*size) for size in sizes) for one in bins)
        words += f", well within {counts['bins']} of {len(bins)} bins"
    holding = {name: not fault for name, fault in recorded.results[ONLY].invariants.items()}
    return words, {"model": origin.get("name"), **counts, "invariants": holding}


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
    pdk_root: FileName | None,
    devices: str | Sequence[str],
    corners: str | Sequence[str],
) -> Comparison:
    """As `check`, but keep the values."""
    recorded = store.read_baseline(folder, devices, corners)
    if given is not None and (recorded.is_kit or not recorded.origin):
        holds = "a kit" if recorded.is_kit else "only circuits, which load their own cards"
        raise InputError(f"{folder} holds {holds}, so no card can take its place")
    if recorded.is_kit:
        plan, lost = _reload_kit(recorded, folder, pdk_root)
        now, failures = run_cases(plan.models, plan.suites, jobs)
        findings = dict(_kit_findings(recorded, plan, now, lost | failures))
        place = os.path.normpath(plan.home)
        notes = [f"Covered {_coverage(recorded)}, of {recorded.origin['kit']} in {place}."]
    else:
        model = _reload(recorded, folder, pdk_root) if given is None else load_model(given)
        plan, lost = _Plan(recorded.origin, {ONLY: model}, recorded.suites, folder), {}
        now, _ = run_cases(plan.models, plan.suites, jobs)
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


def _plan_kit(whole: WholeKit, folder: Path, temp: AxisLike | None) -> _Plan:
    if whole.twin:
        raise InputError("a twin's baseline is of one --device in one --corner")
    kit, temps = read_kit(whole.kit), [] if temp is None else checked_axis(temp, "temp").tolist()
    names, corners = chosen_devices(kit, whole.devices), chosen_corners(kit, whole.corners, "all")
    cases = [(name, corner) for name in names for corner in _with_statistics(kit, corners)]
    models = {case: _case_model(whole, case) for case in cases}
    suites = {name: kit_suite([models[name, c] for c in corners], temps) for name in names}
    origin = {k: v for k, v in models[cases[0]].origin.items() if v and k != "corner"}
    origin |= {"devices": listed(whole.devices), "corners": listed(whole.corners), "temp": temps}
    home = find_kit(kit, whole.pdk_root)
    return _Plan(store.with_relative_paths(origin, folder), models, suites, home)


def _plan_again(folder: Path, pdk_root: FileName | None) -> _Plan:
    """Plan a baseline's own suite, or for a kit its own choice of devices and corners."""
    if origin := store.read_index(folder).get("kit"):
        return _plan_kit(_stored_kit(origin, folder, pdk_root), folder, origin.get("temp") or None)
    old = store.read_baseline(folder)
    return _Plan(old.origin, {ONLY: _reload(old, folder, pdk_root)}, old.suites, folder)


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
    """Return the model as it is today, or the recorded copy of a card that was made in Python."""
    origin, copy = recorded.origin, recorded.inputs.get("card")
    with inside(f"the model of {folder / FILE_NAME}"):
        if origin.get("recorded_copy") and copy is not None:
            return load_model(Card(convert(origin.get("name"), str, "name"), copy))
        return stored_model(origin, folder, pdk_root) if origin else None


def _stored_kit(origin: Table, folder: Path, pdk_root: FileName | None) -> WholeKit:
    """Return the kit that a baseline was recorded from, wherever it now lies."""
    with inside(str(folder / FILE_NAME)):
        one = stored_kit_device({"name": "", "corner": "", **origin}, folder, pdk_root)
        given: Table = {k: convert(origin.get(k, []), Many[str], k) for k in ("devices", "corners")}
    given |= {name: getattr(one, name) for name in ("pdk_root", "osdi", "params", "options")}
    return WholeKit(one.kit, **given)


def _reload_kit(
    recorded: Baseline, folder: Path, pdk_root: FileName | None
) -> tuple[_Plan, dict[Case, str]]:
    """Return the plan of the cases that still load, and why the others do not."""
    whole = _stored_kit(recorded.origin, folder, pdk_root)
    kit, models, lost = read_kit(whole.kit), {}, {}
    home = find_kit(kit, whole.pdk_root)
    if not whole.osdi:
        kit_plugins(kit, home)  # A kit that is not whole is an error, and no finding.
    for case in recorded.results:
        try:
            models[case] = _case_model(whole, case)
        except InputError as error:
            lost[case] = str(error)
    return _Plan(recorded.origin, models, recorded.suites, home), lost


def _kit_findings(
    recorded: Baseline, plan: _Plan, now: Mapping[Case, Results], failures: Mapping[Case, str]
) -> Iterator[tuple[str, Finding | None]]:
    """Yield the name of each device in each corner, with any finding, which is named so too."""
    for case, before in recorded.results.items():
        (device, corner), name = case, " ".join(case)
        if case in now and (model := plan.models[case]):
            found = kit_finding(model, corner, plan.suites[device], before, now[case])
        else:
            found = Finding("", "it no longer runs", failures[case])
        if found:
            message = f"{device}, {corner}: {found.message}"
            found = replace(found, quantity=name, message=message, model=device, corner=corner)
        yield name, found


def _with_measures(suite: Suite, results: Results) -> Suite:
    """Freeze each circuit's list of measures, so that losing one is noticed."""
    circuits = [replace(c, measures=tuple(results.circuits[c.name])) for c in suite.circuits]
    for circuit in circuits:
        with inside(f"tolerance of circuit {circuit.name}"):
            check_keys(circuit.tolerance, circuit.measures, "measure")
    return replace(suite, circuits=tuple(circuits))


def _warn_of_gaps(results: Results) -> None:
    for name, fault in results.invariants.items():
        if fault:
            warn(f"an invariant ({INVARIANTS[name]}) does not hold, and is left out: {fault}")
    thresholds = [sweeps[MERIT]["vth_lin"][0] for sweeps in results.devices.values()]
    if thresholds and all(map(math.isnan, thresholds)):
        warn("no device reaches a threshold; are the polarity, the supply and the sizes right?")


def _coverage(recorded: Baseline) -> str:
    parts = [corner.split("+") for _, corner in recorded.results]
    corners, kinds = (dict.fromkeys(x for part in parts for x in part[n : n + 1]) for n in (0, 1))
    return (
        f"{counted(len(recorded.suites), 'device')} with {sum(recorded.bins.values()) or 'no'} "
        f"bins, at {', '.join(corners)}, "
        f"{'with ' + ' and '.join(kinds) if kinds else 'without'} statistics"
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
