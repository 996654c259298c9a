"""A foreign model in three AC analyses, with its own outputs saved along the way.

Those outputs give the currents, the threshold and the saturation voltage. Their conductances and
capacitances would not do: they leave out series resistance, overlap and the leakages' slopes.
"""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from pinchoff.base.errors import warn
from pinchoff.engines import spot_checks, terminals
from pinchoff.engines.bench import Bench, benches
from pinchoff.engines.grouping import copies_of
from pinchoff.engines.inside import BSIM4, PLACED, PSP, Family, Transistor, transistor
from pinchoff.engines.outputs import CAPACITANCES, CONDUCTANCES, MODEL_OUTPUTS
from pinchoff.models.model import Model
from pinchoff.models.points import Array, Points

_Formula = tuple[str, Callable[..., Array]]


def _bsim4_drain(vds: Array, channel: Array, avalanche: Array, *leaks: Array) -> Array:
    gidl, junction, overlap, to_drain, to_source = leaks
    # BSIM4 takes whichever end is higher for the drain.
    inner = np.where(vds >= 0, channel + avalanche - to_drain, -channel - to_source)
    return inner + gidl - junction - overlap


_TUNNELLING = "igs igd igb igcs igcd"
# Each current as in an n-channel device: the outputs that it needs, and how they add up.
_CURRENTS: dict[str, dict[str, _Formula]] = {
    BSIM4.name: {
        "id": ("vds id isub igidl ibd igd igcd igcs", _bsim4_drain),
        "ig": (_TUNNELLING, lambda *parts: np.sum(parts, axis=0)),
    },
    PSP.name: {},
}


def offers(model: Model) -> Collection[str]:
    """Return what the three analyses give of a foreign model."""
    return () if model.card else ("id", "ig", *CONDUCTANCES, *CAPACITANCES, *MODEL_OUTPUTS)


def run(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return outputs at the points. Of an unknown model, those that cannot be measured are NaN."""
    if spot_checks.is_few(points, names):
        return terminals.run(model, points, names, timeout)
    inner = _identify(model, points, timeout)
    family = inner.family if inner else None
    formulas = _CURRENTS[family.name] if family else {}
    measured = [n for n in names if not family or (n in ("id", "ig") and n not in formulas)]
    found = {name: np.full(points.shape, np.nan) for name in measured if name in MODEL_OUTPUTS}
    if measured := [name for name in measured if name not in found]:
        found |= terminals.run(model, points, measured, timeout)
    if (
        inner
        and family
        and (results := {name: np.empty(points.size) for name in names if name not in found})
    ):
        for bench in benches(points):
            bench.store(_measure(model, bench, inner, family, list(results), timeout), results)
        found |= spot_checks.checked(model, points, results, timeout)
    return found


def _identify(model: Model, points: Points, timeout: float) -> Transistor | None:
    try:
        inner = transistor(model, next(copies_of(points)), timeout)
    except LookupError as error:
        why = str(error)
    else:
        if inner.family:
            return inner
        why = "it is neither BSIM4 nor PSP"
    warn(
        f"the outputs of {model.name} are not known, as {why}: it was measured at its terminals, "
        f"and {' and '.join(MODEL_OUTPUTS)} are NaN"
    )
    return None


def _measure(
    model: Model, bench: Bench, inner: Transistor, family: Family, names: list[str], timeout: float
) -> dict[str, Array]:
    formulas = {name: one for name, one in _CURRENTS[family.name].items() if name in names}
    own = [family.outputs[name] for name in names if name in family.outputs]
    own += [part for parts, _ in formulas.values() for part in parts.split()]
    # Each saved output costs a search by name at every point, so what is turned off is left out.
    tunnels = any(inner.card.get(switch, "0") != "0" for switch in ("igcmod", "igbmod"))
    zeros = [] if tunnels else _TUNNELLING.split()
    elements = [inner.name.replace(PLACED, f"dut{k}x") for k in range(len(bench.copies))]
    probes = {part: [f"@{one}[{part}]" for one in elements] for part in own if part not in zeros}
    sensed = terminals.sensed_by_excited(names)
    if rows := sensed.pop("s", set()):  # Moving all four terminals together changes nothing.
        sensed = {excited: sensed.get(excited, set()) | rows for excited in "gdb"}
    *first, last = sensed.items() or [("g", {"d"})]
    meters = sorted(last[1].union(*sensed.values()))
    found = dict.fromkeys(zeros, np.zeros((len(elements), bench.steps)))
    # Newton's method always takes one step past its tolerance, which leaves about 1e-9 here.
    lines = bench.lines(model, by_frequency=True, tolerances="reltol=1e-3 vntol=1e-6")
    with model.loaded(lines, timeout) as circuit:
        saves = [f"save v{t}_{k}#branch" for t in meters for k in range(len(elements))]
        circuit.run(["save gain", *saves])
        for column in first:
            found |= terminals.admittances(circuit, bench, *column)
        circuit.run([f"save {' '.join(row)}" for row in zip(*probes.values(), strict=True)])
        found |= terminals.admittances(circuit, bench, *last, probes)
    return _from_parts(found, model.polarity, family, formulas, rows)


def _from_parts(
    found: Mapping[str, Array],
    polarity: int,
    family: Family,
    formulas: Mapping[str, _Formula],
    rows: Collection[str],
) -> dict[str, Array]:
    results = dict(found)
    results |= {name: found[own] for name, own in family.outputs.items() if own in found}
    for name, (parts, formula) in formulas.items():
        results[name] = polarity * formula(*(found[part] for part in parts.split()))
    for row in rows:
        others = np.sum([found[f"c{row}{column}"] for column in "gdb" if column != row], axis=0)
        results[f"c{row}s"] = others if row == "s" else found[f"c{row}{row}"] - others
    return results
