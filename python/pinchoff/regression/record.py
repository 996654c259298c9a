"""Recording a baseline."""

import math
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pinchoff.base.errors import InputError, inside, warn
from pinchoff.base.files import FileName
from pinchoff.base.schema import Section, Table, check_keys
from pinchoff.models.bins import find_bins
from pinchoff.models.loading import ModelLike, load_model
from pinchoff.models.model import Model
from pinchoff.models.points import AxisLike, checked_axis
from pinchoff.models.whole_kit import WholeKit
from pinchoff.regression.kit_guard import coverage, record_kit, stored_kit
from pinchoff.regression.origin import describe_inputs, origin_table, reload_model
from pinchoff.regression.simulate import Results, run_suite
from pinchoff.regression.store import FILE_NAME, Baseline, read_baseline, read_index, write_baseline
from pinchoff.regression.suite import INVARIANTS, MERIT, Suite
from pinchoff.regression.suite_file import plan_suite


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


class Summary(NamedTuple):
    """What was recorded, for people and for programs."""

    words: str
    facts: Table


def record(
    model: Model | WholeKit | None,
    folder: Path,
    suite_path: Path | None,
    sizes: dict[str, AxisLike | None],
    force: bool,
    jobs: int | None,
    pdk_root: FileName | None = None,
) -> Summary:
    """As `baseline`, but say what was recorded."""
    target = folder / FILE_NAME
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; a baseline needs a folder")
    if suite_path is not None and suite_path.resolve() == target.resolve():
        raise InputError(f"{suite_path} would be overwritten; give the suite another name")
    if os.path.lexists(target) and not force:
        raise InputError(f"{folder} already holds a baseline; give --force to replace it")
    old = None
    with suppress(InputError):
        old = read_index(folder)
    old = old if old and "kit" in old else None
    if old and model is None and suite_path is None and not any(sizes.values()):
        model, sizes = (
            stored_kit(old, folder, pdk_root),
            {"temp": old.table("kit").get("temp") or None},
        )
    if isinstance(model, WholeKit):
        if suite_path or any(sizes.get(name) is not None for name in "wl"):
            raise InputError("a suite, --w and --l are for one --device in one --corner")
        return _record_kit(model, folder, sizes["temp"], jobs, old)
    if model is not None:
        origin, suite = origin_table(model, folder), plan_suite(model, suite_path, sizes)
    elif suite_path is not None:
        origin, suite = Section({}), plan_suite(None, suite_path, sizes)
    else:
        origin, suite, model = _as_before(folder, sizes, pdk_root)
    suite = _runnable(suite, model)
    inputs = describe_inputs(model, suite, folder)
    results = run_suite(model, suite, jobs)
    _warn_of_gaps(results)
    recorded = Baseline(origin, _with_measures(suite, results), inputs, results)
    write_baseline(folder, recorded)
    counts = {
        "devices": len(suite.devices),
        "circuits": len(suite.circuits),
        "values": results.size,
    }
    words = ", ".join(f"{n:,} {name[:-1] if n == 1 else name}" for name, n in counts.items() if n)
    if model and (bins := find_bins(model)):
        sizes_run = [(d.w / model.fingers(d.instance), d.l) for d in suite.devices]
        counts["bins"] = sum(any(one.holds(*size) for size in sizes_run) for one in bins)
        words += f", in {counts['bins']} of {len(bins)} bins"
    holding = {name: not fault for name, fault in results.invariants.items()}
    return Summary(words, {"model": origin.get("name"), **counts, "invariants": holding})


def _record_kit(
    kit: WholeKit, folder: Path, temp: AxisLike | None, jobs: int | None, old: Section | None
) -> Summary:
    if kit.twin:
        raise InputError("a twin's baseline is of one device: give --device, and --w or --l")
    temps = [] if temp is None else checked_axis(temp, "temp").tolist()
    records = record_kit(kit, folder, temps, jobs, old)
    cases = list(next(iter(records.values())).cases)
    values = sum(found.size for one in records.values() for found in one.cases.values())
    bins = {name: len(set(one.bins.values())) for name, one in records.items()}
    facts = {"kit": str(kit.kit), "corners": cases, "bins": bins, "values": values}
    return Summary(f"{coverage(records, cases)}: {values:,} values", facts)


def _as_before(
    folder: Path, sizes: Table, pdk_root: FileName | None
) -> tuple[Section, Suite, Model | None]:
    if not (folder / FILE_NAME).exists() or any(value is not None for value in sizes.values()):
        raise InputError("give a CARD, a foreign model, or a --suite with circuits")
    old = read_baseline(folder)
    model = reload_model(old.origin, old.inputs, folder, pdk_root) if old.origin else None
    return old.origin, old.suite, model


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
