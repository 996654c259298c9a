"""Fitting every device of a kit at every corner, in parallel and so that it can resume."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from pinchoff.base.errors import SimulationError, unknown_name, warn
from pinchoff.base.files import FileName
from pinchoff.base.numbers import engineering, significant
from pinchoff.base.schema import Section
from pinchoff.batch import Arrays, Failure, Task, run_batch
from pinchoff.fitting.search import Values
from pinchoff.models.card import Card, CardInfo
from pinchoff.models.kit import KitDevice, kit_model
from pinchoff.models.kit_digest import kit_digest
from pinchoff.models.kit_file import read_kit
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.twin_cards import TwinCards, card_of, entry_of, variants_of
from pinchoff.quality.suite import qa
from pinchoff.twins.annotation import fit_annotation
from pinchoff.twins.cards import corner_card, typical_card
from pinchoff.twins.errors import held_out_errors
from pinchoff.twins.sampling import noise_ratios, sample, valid_range
from pinchoff.twins.variants import fit_variants

SIZES, UNSEEN_SIZES = 240, 72
_DIGITS = 5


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
    entries: dict[tuple[str, str], Section] = {}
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
    cards = {c: {name: card_of(entries[c, name]) for name in names} for c in wanted}
    variants = {c: {n: variants_of(entries[c, n], cards[c][n]) for n in names} for c in wanted}
    return TwinCards(described.name, described.revision, described.licence, digest, cards, variants)


def _read_once(device: KitDevice) -> Model:
    """Return a model that holds its own statements, since a kit's files take a second to read."""
    model = kit_model(device)
    return model.with_sources(files=(), text=model.library.text, plugins=model.library.plugins)


def _entry(corner: str, device: str, outcome: Arrays | Failure) -> Section:
    if isinstance(outcome, Failure):
        raise SimulationError(f"{device} at {corner} cannot be simulated: {outcome.message}")
    return Section(json.loads(outcome["entry"].item()))


def _fit_device(model: Model, typical: Mapping[str, Any] | None, timeout: float) -> Arrays:
    """Sample one device at one corner, and return its card with its variants as JSON."""
    samples = sample(model, SIZES, 1, timeout, ends=True)
    unseen = sample(model, UNSEEN_SIZES, 2, timeout, ends=False)
    ratios = noise_ratios(model, timeout)
    known: dict[str, Values] = {}
    if typical:
        start = card_of(Section(typical))
        known = {k: one.parameters for k, one in variants_of(Section(typical), start).items()}
        values = _rounded(corner_card(model, samples, ratios, {**start.parameters, "type": 1}))
    else:
        values = _rounded(typical_card(model, samples, ratios))
    values |= _rounded(fit_annotation(model, samples.rows(slice(SIZES // 2)), values, timeout))
    judged = {"noise_ratio": ratios}
    errors = held_out_errors(unseen, values) | judged
    info = CardInfo(supply=model.supply, valid=valid_range(model), errors=errors)

    def card(values: Values, errors: Mapping[str, Any]) -> Card:
        parameters = _rounded(values) | {"type": model.polarity}
        return Card(model.name, parameters, replace(info, errors=errors))

    found = fit_variants(model, values, samples, unseen, known, timeout)
    variants = {label: card(own, misses | judged) for label, own, misses in found}
    plain = card(values, errors)
    _warn_unless_sound(plain, model.origin["corner"])
    return {"entry": np.array(json.dumps(entry_of(plain, variants)))}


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
    return {
        name: significant(values[name], _DIGITS) for name in parameter_table() if name in values
    }
