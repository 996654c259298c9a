"""Recording and checking a whole design kit: every device, corner, bin and kind of statistics."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.base.files import FileName
from pinchoff.base.schema import Section, Table
from pinchoff.batch import Arrays, Failure, Task, run_batch
from pinchoff.models.bins import find_bins
from pinchoff.models.kit import find_kit, kit_plugins, stored_kit_device
from pinchoff.models.kit_file import read_kit
from pinchoff.models.model import Model
from pinchoff.models.provenance import tool_versions
from pinchoff.models.whole_kit import WholeKit, chosen_corners, chosen_devices, listed
from pinchoff.regression.differences import differences
from pinchoff.regression.files import file_records
from pinchoff.regression.findings import CheckResult, Finding, compare
from pinchoff.regression.kit_store import DeviceRecord, device_file, read_device, write_kit_baseline
from pinchoff.regression.kit_suite import case_model, case_suite, cases_of, device_suite
from pinchoff.regression.origin import origin_table
from pinchoff.regression.pinning import pinned
from pinchoff.regression.quantities import moved_points
from pinchoff.regression.simulate import Results, pack_devices, run_devices, unpack_devices
from pinchoff.regression.suite import Suite

Case = tuple[str, str]  # a device, and a corner with any statistics
_MOST_NAMED = 6


@dataclass(frozen=True)
class KitComparison:
    """A kit check's result, with the suite and both runs of each case that moved."""

    result: CheckResult
    moved: Mapping[Case, tuple[Suite, Results, Results]]


def record_kit(
    whole: WholeKit, folder: Path, temps: Sequence[float], jobs: int | None, old: Section | None
) -> dict[str, DeviceRecord]:
    """Record a kit. `old` is the index of a kit's baseline that this replaces."""
    kit = read_kit(whole.kit)
    names, corners = chosen_devices(kit, whole.devices), chosen_corners(kit, whole.corners, "all")
    cases = cases_of(kit, corners)
    models = {(name, case): case_model(whole, name, case) for name in names for case in cases}
    plans = {name: device_suite([models[name, c] for c in corners], temps) for name in names}
    results: dict[str, dict[str, Results]] = {name: {} for name in names}
    for (name, case), found in _run(models, plans, jobs):
        if isinstance(found, str):
            raise SimulationError(f"{name}, {case}: {found}")
        results[name][case] = found
    records = {name: DeviceRecord(*plans[name], results[name]) for name in names}
    origin = origin_table(models[names[0], cases[0]], folder)
    origin = Section({k: v for k, v in origin.items() if v and k not in ("name", "corner")})
    origin |= {
        "devices": listed(whole.devices),
        "corners": listed(whole.corners),
        "temp": list(temps),
    }
    write_kit_baseline(folder, origin, records, _inputs(whole, models, None))
    for name in set(old["results"] if old else ()) - set(names):
        device_file(folder, name).unlink(missing_ok=True)
    return records


def stored_kit(index: Section, folder: Path, pdk_root: FileName | None) -> WholeKit:
    """Return the kit that a baseline was recorded from, wherever it now lies."""
    origin = index.table("kit")
    one = stored_kit_device(Section({"name": "", "corner": "", **origin}, "kit"), folder, pdk_root)
    shared = {name: getattr(one, name) for name in ("pdk_root", "osdi", "params", "options")}
    return WholeKit(
        one.kit, devices=origin.texts("devices"), corners=origin.texts("corners"), **shared
    )


def check_kit(
    whole: WholeKit,
    folder: Path,
    index: Section,
    devices: Sequence[str],
    corners: Sequence[str],
    jobs: int | None,
) -> KitComparison:
    """Run a kit's baseline again, or those of its devices and corners that are named."""
    kit = read_kit(whole.kit)
    place = find_kit(kit, whole.pdk_root)
    if not whole.osdi:
        kit_plugins(kit, place)  # A kit that is not whole is an error, and no finding.
    names = _narrowed("device", list(index["results"]), devices)
    records = {name: read_device(folder, index, name) for name in names}
    every = list(records[names[0]].cases)
    chosen = _narrowed("corner", list(dict.fromkeys(c.split("+")[0] for c in every)), corners)
    cases = [(name, case) for name in names for case in every if case.split("+")[0] in chosen]
    models: dict[Case, Model] = {}
    outcomes: dict[Case, Results | str] = {}
    for name, case in cases:
        try:
            models[name, case] = case_model(whole, name, case)
        except InputError as error:
            outcomes[name, case] = str(error)
    outcomes |= _run(models, {name: (one.suite, one.bins) for name, one in records.items()}, jobs)
    findings = {c: _finding(c, records[c[0]], outcomes[c], models.get(c)) for c in cases}
    covered = coverage(records, [case for name, case in cases if name == names[0]])
    complete = len(models) == len(index["results"]) * len(every)
    result = CheckResult(
        findings=tuple(filter(None, findings.values())),
        unchanged=tuple(" ".join(case) for case, found in findings.items() if not found),
        differences=tuple(
            differences(index["inputs"], _inputs(whole, models, index["inputs"]), complete=complete)
        ),
        notes=(f"Covered {covered}, in {os.path.normpath(place)}.",),
        compared=sum(records[name].cases[case].size for name, case in cases),
    )
    moved = {}
    for (name, case), now in outcomes.items():
        if findings[name, case] and isinstance(now, Results):
            record = records[name]
            moved[name, case] = case_suite(record.suite, record.bins, case), record.cases[case], now
    return KitComparison(result, moved)


def coverage(records: Mapping[str, DeviceRecord], cases: Sequence[str]) -> str:
    """Say what some records cover in some cases."""
    corners = [case for case in cases if "+" not in case]
    kinds = dict.fromkeys(case.split("+")[1] for case in cases if "+" in case)
    bins = sum(len(set(record.bins.values())) for record in records.values())
    return (
        f"{len(records)} device{'s' * (len(records) > 1)} with {bins or 'no'} bins, at "
        f"{', '.join(corners)}, {'with ' + ' and '.join(kinds) if kinds else 'without'} statistics"
    )


def _narrowed(kind: str, recorded: list[str], patterns: Sequence[str]) -> list[str]:
    wanted = ["*" if pattern == "all" else pattern for pattern in listed(patterns)]
    for pattern in wanted:
        if not any(fnmatch(name, pattern) for name in recorded):
            raise InputError(
                f"the baseline has no {kind} {pattern!r}; it has {', '.join(recorded)}"
            )
    return [name for name in recorded if any(fnmatch(name, pattern) for pattern in wanted or "*")]


def _run(
    models: Mapping[Case, Model],
    plans: Mapping[str, tuple[Suite, Mapping[str, str]]],
    jobs: int | None,
) -> Iterator[tuple[Case, Results | str]]:
    """Yield each case's results, or why it has none."""
    suites = {(name, case): case_suite(*plans[name], case) for name, case in models}
    tasks = [Task(model, suites[case]) for case, model in models.items()]
    with run_batch(_simulate, tasks, jobs=jobs, label="kit", resume=False) as batch:
        for case, found in zip(models, batch, strict=True):
            if isinstance(found, Failure):
                yield case, found.message
            else:
                yield (
                    case,
                    Results(unpack_devices(found, suites[case].devices, suites[case]), {}, {}),
                )


def _simulate(model: Model, suite: Suite, _timeout: float) -> Arrays:
    try:
        return pack_devices(run_devices(pinned(model), suite.devices, suite))
    except InputError as error:  # Such as statistics that an edit has turned on.
        raise SimulationError(str(error)) from None


def _finding(
    case: Case, record: DeviceRecord, now: Results | str, model: Model | None
) -> Finding | None:
    """Return one finding for a device in a corner: what moved most, and in which bins."""
    words, label = " ".join(case), ", ".join(case)
    named = Finding(words, "", "", model=case[0], corner=case[1])
    if isinstance(now, str) or model is None:
        return replace(named, message=f"{label}: it no longer runs", detail=str(now))
    suite, before = case_suite(record.suite, record.bins, case[1]), record.cases[case[1]]
    if not (found := list(filter(None, compare(suite, before, now).values()))):
        sizes = [(d.w, d.l) for d in record.suite.devices if not d.instance]
        missed = [
            one.name for one in find_bins(model) if not any(one.holds(*size) for size in sizes)
        ]
        message = f"{label}: it has new bins, which the baseline does not visit"
        return replace(named, message=message, detail=_some(missed)) if missed else None
    bins = [
        name
        for size, name in record.bins.items()
        if any(
            marks.any()
            for sweep, old in before.devices.get(size, {}).items()
            for marks in moved_points(old, now.devices[size][sweep], suite.tolerances).values()
        )
    ]
    every = len(bins) == len(record.bins)
    where = f"; in {'every bin' if every and bins[1:] else 'bin ' + _some(bins)}" * bool(bins)
    also = f"; also {_some([one.quantity for one in found[1:]])}" * bool(found[1:])
    return replace(
        found[0],
        quantity=words,
        message=f"{label}: {found[0].message.replace('device', 'size')}{where}",
        detail=found[0].detail + also,
        moved=sum(one.moved for one in found),
        compared=before.size,
        model=case[0],
        corner=case[1],
    )


def _some(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {rest} more" * (rest > 0)


def _inputs(whole: WholeKit, models: Mapping[Case, Model], known: Table | None) -> Table:
    """Return the tools, and the files by their paths in the kit, so that it may move."""
    home = find_kit(read_kit(whole.kit), whole.pdk_root)
    libraries = [model.library for model in models.values()]
    tools = tool_versions(dict.fromkeys(plugin for one in libraries for plugin in one.plugins))
    tools.pop("source_hash", None)
    files = file_records(libraries, home, known and known["files"], room=0)
    return {"tools": tools, "files": files}
