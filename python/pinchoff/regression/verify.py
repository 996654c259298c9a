"""Checking today's results against a baseline."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.errors import InputError, inside
from pinchoff.base.files import FileName
from pinchoff.models.card_file import locate_card
from pinchoff.models.loading import ModelLike, load_model
from pinchoff.models.model import Model
from pinchoff.regression.differences import differences
from pinchoff.regression.findings import CheckResult, compare
from pinchoff.regression.kit_guard import KitComparison, check_kit, stored_kit
from pinchoff.regression.origin import describe_inputs, reload_model
from pinchoff.regression.simulate import Results, run_suite
from pinchoff.regression.store import FILE_NAME, Baseline, parse_baseline, read_index
from pinchoff.regression.suite import INVARIANTS


@dataclass(frozen=True)
class Comparison:
    """A check's result, with both runs for drawing."""

    result: CheckResult
    baseline: Baseline
    now: Results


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
) -> Comparison | KitComparison:
    """Check a baseline, keeping the values."""
    index = read_index(folder)
    if "kit" in index:
        if given is not None:
            raise InputError(f"{folder} holds a kit, so no card can take its place")
        with inside(str(folder / FILE_NAME)):
            kit = stored_kit(index, folder, pdk_root)
        return check_kit(kit, folder, index, devices, corners, jobs)
    if devices or corners:
        raise InputError(f"{folder} holds no kit, so it has no devices or corners to choose")
    recorded = parse_baseline(index, folder)
    model: Model | None = None
    if given is not None:
        if not recorded.origin:
            raise InputError(f"{folder} holds only circuits, which load their own cards")
        model = load_model(given)
    elif recorded.origin:
        with inside(f"the model of {folder / FILE_NAME}"):
            model = reload_model(recorded.origin, recorded.inputs, folder, pdk_root)
    now = run_suite(model, recorded.suite, jobs)
    quantities = compare(recorded.suite, recorded.results, now)
    result = CheckResult(
        findings=tuple(finding for finding in quantities.values() if finding),
        unchanged=tuple(words for words, finding in quantities.items() if not finding),
        differences=tuple(
            differences(
                recorded.inputs, describe_inputs(model, recorded.suite, folder, recorded.inputs)
            )
        ),
        notes=tuple(_notes(recorded, now, replaced=given is not None)),
        compared=recorded.results.size,
    )
    return Comparison(result, recorded, now)


def input_files(folder: Path, card: str | None) -> list[Path]:
    """Return the files that a check reads, as far as they can be told."""
    files = [folder / FILE_NAME, *folder.glob("devices/*.toml")]
    with suppress(InputError):
        files += [] if card is None else [locate_card(card)[0]]
        index = read_index(folder)
        names = [*index["inputs"].get("files", ()), *index.table("model").texts("file")]
        files += [folder / name for name in names]
    return files


def _notes(recorded: Baseline, now: Results, *, replaced: bool) -> Iterator[str]:
    if recorded.origin.get("recorded_copy") and not replaced:
        yield "The card was not recorded from a file, so its recorded copy was run."
    if replaced and recorded.suite.circuits:
        yield "The circuits ran with the cards that they load themselves."
    for name, fault in recorded.results.invariants.items():
        if fault:
            today = "still does not" if now.invariants[name] else "does now; record again"
            yield f"An invariant ({INVARIANTS[name]}) did not hold when recorded, and {today}."
