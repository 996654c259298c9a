"""Fitting every device of a kit at every corner, in parallel and so that it can resume.

`python -m pinchoff.twins.fitting [KIT ...]`, or `make twins`, refits the shipped twins.
"""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations
from typing import Any

import msgspec
import numpy as np

from pinchoff.base.errors import PinchoffError, SimulationError, unknown_name, warn
from pinchoff.base.files import FileName
from pinchoff.base.numbers import engineering, significant
from pinchoff.base.resources import twins_dir
from pinchoff.batch import Arrays, Failure, Task, run_batch
from pinchoff.fitting.search import Values
from pinchoff.models.card import Card, CardInfo
from pinchoff.models.kit import KitDevice, kit_digest, kit_model, read_kit, shipped_kits
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.sources import param_lines
from pinchoff.models.twin import TwinCards, TwinEntry, statistics_file, write_statistics, write_twin
from pinchoff.quality.suite import qa
from pinchoff.twins import objectives, rf, sampling
from pinchoff.twins.annotation import fit_annotation
from pinchoff.twins.cards import across_bins, adjusted, corner_card, typical_card
from pinchoff.twins.errors import held_out_errors, percentiles
from pinchoff.twins.objectives import bins_part, card_part, instances
from pinchoff.twins.sampling import CAPACITANCES, Samples, measured, takes, with_noise
from pinchoff.twins.statistics import measure_statistics

SIZES, CORNER_SIZES, UNSEEN_SIZES, VARIANT_SIZES = 300, 168, 72, 96
SIZES_ACROSS, CORNER_ACROSS, UNSEEN_ACROSS = 320, 120, 48
_DIGITS, _TERM_DIGITS = 5, 3
# Switches that change a kit's model, and so get cards of their own.
_RF = "rfmode"
_OF_CHARGE = {_RF: 1, "pre_layout": 0}  # parameters of the subcircuit
_OF_FLICKER = {"fnoicor": "1"}  # global parameters


def fit_twin(
    kit: FileName,
    *,
    pdk_root: FileName | None = None,
    osdi: FileName | Sequence[FileName] = (),
    devices: Iterable[str] | None = None,
    corners: Iterable[str] | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
) -> TwinCards:
    """Fit a card to each device and corner of a kit, by default all.

    The first corner, which is tt if that is among them, is fitted from scratch, and the others
    start from it.
    """
    described = read_kit(kit)
    names = list(dict.fromkeys(described.device(one).name for one in devices or described.devices))
    wanted = sorted(dict.fromkeys(corners or described.corners), key=lambda one: one != "tt")
    for corner in wanted:
        if corner not in described.corners:
            raise unknown_name("corner", corner, described.corners)
    models = {
        (corner, name): _read_once(
            KitDevice(kit, name, corner=corner, pdk_root=pdk_root, osdi=osdi)
        )
        for corner in wanted
        for name in names
    }
    digest = kit_digest(described, pdk_root)
    entries: dict[tuple[str, str], str] = {}
    with ExitStack() as stack:  # The first corner's pieces are kept until the others are done.
        for group in filter(None, (wanted[:1], wanted[1:])):
            keys = [key for key in models if key[0] in group]
            tasks = [Task(models[key], entries.get((wanted[0], key[1]))) for key in keys]
            label = f"fitting {described.name} at {' '.join(group)}"
            batch = run_batch(
                _fit_device, tasks, jobs=jobs, cluster=cluster, timeout=timeout, label=label
            )
            outcomes = list(stack.enter_context(batch))
            entries |= {key: _entry(*key, one) for key, one in zip(keys, outcomes, strict=True)}
    about = described.name, described.revision, described.licence, digest
    return TwinCards.of(about, [_decoded(entries[key]) for key in models])


def _read_once(device: KitDevice) -> Model:
    """Return a model that holds its own statements, since a kit's files take a second to read."""
    model = kit_model(device)
    return model.with_sources(files=(), text=model.library.text, plugins=model.library.plugins)


def _entry(corner: str, device: str, outcome: Arrays | Failure) -> str:
    if isinstance(outcome, Failure):
        raise SimulationError(f"{device} at {corner} cannot be simulated: {outcome.message}")
    return str(outcome["entry"].item())


def _decoded(entry: str) -> TwinEntry:
    return msgspec.json.decode(entry, type=TwinEntry)


def _fit_device(model: Model, typical: str | None, timeout: float) -> Arrays:
    """Sample one device at one corner, and return its entry as JSON, as that of `typical` is."""
    start = _decoded(typical) if typical else None
    bins = start.bins if start else sampling.kit_bins(model, timeout)
    # The card follows the bins of the fingers. Those of the total width add terms of their own.
    by_finger = sampling.with_wnflag(model)
    sizes, across = (CORNER_SIZES, CORNER_ACROSS) if start else (SIZES, SIZES_ACROSS)
    samples = sampling.sample(by_finger, bins, sizes, 1, timeout)
    unseen = sampling.sample(by_finger, bins, UNSEEN_SIZES, 2, timeout, ends=False)
    if start:
        values = corner_card(model, bins, samples, start.parameters | bins.terms | {"type": 1})
    else:
        values = typical_card(model, bins, samples)
    errors = held_out_errors(unseen, values := _rounded(values))
    if not bins.by_finger:
        seen = sampling.sample_across_bins(model, bins, across, 1, timeout)
        held = sampling.sample_across_bins(model, bins, UNSEEN_ACROSS, 2, timeout)
        values = _rounded(across_bins(model, seen, values, fresh=not start))
        errors["size"]["across bins"] = held_out_errors(held, values)["all"]
    if not start:
        values |= _rounded(fit_annotation(by_finger, samples.rows(slice(100)), values, timeout))
    info = CardInfo(supply=model.supply, valid=sampling.valid_range(model))

    def card(values: Values, errors: Mapping[str, Any]) -> Card:
        parameters = card_part(_rounded(values)) | {"type": model.polarity}
        return Card(model.name, parameters, replace(info, errors=errors))

    # A variant has the same bins, so their offsets become part of the samples.
    both = samples.rows(slice(VARIANT_SIZES)), unseen
    offset = [replace(one, instance=instances(one, values)) for one in both]
    known = {label: one.parameters for label, one in start.unpacked()[1].items()} if start else {}
    found = _variants(by_finger, card_part(values), offset, known, timeout)
    variants = {label: card(own, {"all": misses}) for label, own, misses in found}
    plain, corner = card(values, errors), model.origin["corner"]
    _warn_unless_sound(plain, corner)
    entry = TwinEntry.of(corner, plain, variants, bins.changed(terms=bins_part(values)))
    return {"entry": np.array(msgspec.json.encode(entry).decode())}


def _variants(
    model: Model,
    values: Values,
    seen_and_unseen: Sequence[Samples],
    typical: Mapping[str, Values],
    timeout: float,
) -> Iterator[tuple[str, dict[str, float], dict[str, Any]]]:
    """Yield the label, values and errors of each variant of a card.

    The resistors of a radio-frequency variant are those of the `typical` corner's, if it is given.
    """
    switches = [name for name in _OF_CHARGE if takes(model, name)]
    for names in (one for n in range(len(switches)) for one in combinations(switches, n + 1)):
        settings = {name: _OF_CHARGE[name] for name in names}
        label = ",".join(f"{name}={value}" for name, value in settings.items())
        # A gate resistor adds gm times its lag to the other terminals' capacitances.
        outputs = [name for name in CAPACITANCES if name[1] == "g" or _RF not in settings]
        seen, held = (measured(model, one, outputs, settings, timeout) for one in seen_and_unseen)
        objective = replace(
            objectives.charge(seen, values, "g"), ranges=objectives.ranges("gate_charge")
        )
        found = adjusted(objective, values, [15])
        errors = held_out_errors(held, found)["all"]
        errors = {name: errors[name] for name in ("cgg", "cgd")}
        if _RF in settings:
            known = {name: typical[label][name] for name in rf.NAMES if label in typical}
            found |= known or rf.fit_rf(model, settings, found, timeout)
            gains = rf.rf_errors(model, settings, found, timeout)
            errors |= {name: percentiles(one) for name, one in gains.items() if one.size}
        yield label, found, errors
    for name, value in _OF_FLICKER.items():
        if re.search(rf"\b{name}\s*=", model.library.text, re.IGNORECASE):
            text = f"{model.sources.text}\n{param_lines({name: value})}"
            switched = model.with_sources(text=text)
            seen, held = (with_noise(switched, one, timeout) for one in seen_and_unseen)
            objective = replace(
                objectives.spectrum(seen, values), ranges=objectives.ranges("flicker")
            )
            found = adjusted(objective, values, [])
            errors = held_out_errors(held, found)["all"]
            yield f"{name}={value}", found, {"flicker": errors["flicker"]}


def _warn_unless_sound(card: Card, corner: str) -> None:
    for outcome in qa(card).outcomes:
        for check in outcome.checks:
            if not check.passed:
                warn(
                    f"the twin of {card.name} at {corner} fails quality test {outcome.number} "
                    f"at l = {engineering(outcome.l, 'm')}: {check.figure} is {check.text}, "
                    f"and should be {check.rule}"
                )


def _rounded(values: Values) -> dict[str, float]:
    """Return the values in the order of their declaration, with no more digits than they need."""
    card = {
        name: significant(values[name], _DIGITS) for name in parameter_table() if name in values
    }
    return card | {k: significant(v, _TERM_DIGITS) for k, v in sorted(bins_part(values).items())}


def main() -> None:
    """Refit the shipped twins that are named, or all, to the kits under $PDK_ROOT."""
    try:
        for kit in sys.argv[1:] or shipped_kits():
            twin = fit_twin(kit)
            write_twin(path := twins_dir() / f"{twin.kit}.json", twin)
            write_statistics(statistics_file(path), measure_statistics(read_kit(kit)))
    except PinchoffError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    # Workers find a function by its module's name, which __main__ is not.
    from pinchoff.twins import fitting

    fitting.main()
