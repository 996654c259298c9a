"""A foreign model in three AC analyses, with its own outputs saved along the way.

Those outputs give the currents, the threshold and the saturation voltage. Their conductances and
capacitances would not do: they leave out series resistance, overlap and the leakages' slopes.
"""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from pinchoff.base.errors import SimulationError, SimulationTimeout, warn
from pinchoff.engines import spot_checks, terminals
from pinchoff.engines.bench import Bench, benches, without_klu
from pinchoff.engines.grouping import copies_of
from pinchoff.engines.inside import BSIM4, PLACED, Family, Transistor, transistor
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
_BSIM4_CURRENTS: dict[str, _Formula] = {
    "id": ("vds id isub igidl ibd igd igcd igcs", _bsim4_drain),
    "ig": (_TUNNELLING, lambda *parts: np.sum(parts, axis=0)),
}


def offers(model: Model) -> Collection[str]:
    """Return what the three analyses give of a foreign model."""
    return () if model.card else ("id", "ig", *CONDUCTANCES, *CAPACITANCES, *MODEL_OUTPUTS)


def run(model: Model, points: Points, names: list[str], timeout: float) -> dict[str, Array]:
    """Return outputs at the points. Of an unknown model, those that cannot be measured are NaN."""
    if spot_checks.is_few(points, names):
        return terminals.run(model, points, names, timeout)
    found, why = {}, ""
    try:
        found = _with_outputs(model, points, names, timeout)
    except SimulationTimeout:
        raise
    except (LookupError, SimulationError) as error:
        why = str(error)
    if rest := [name for name in names if name not in found and name not in MODEL_OUTPUTS]:
        found |= terminals.run(model, points, rest, timeout)
    if why:
        if not rest:  # A point that cannot be simulated at all is an error, not a note.
            terminals.run(model, points, ["id"], timeout)
        warn(
            f"the outputs of {model.name} cannot be used ({why}), so it was measured at its "
            f"terminals, and {' and '.join(MODEL_OUTPUTS)} are NaN"
        )
    return {name: found[name] if name in found else np.full(points.shape, np.nan) for name in names}


def _with_outputs(
    model: Model, points: Points, names: list[str], timeout: float
) -> dict[str, Array]:
    inner = transistor(model, next(copies_of(points)), timeout)
    if not (family := inner.family):
        raise LookupError("it is neither BSIM4 nor PSP")
    names = [name for name in names if family is BSIM4 or name not in _BSIM4_CURRENTS]
    results = {name: np.empty(points.size) for name in names}
    for bench in benches(points) if names else ():
        bench.store(_measure(model, bench, inner, family, names, timeout), results)
    return spot_checks.checked(model, points, results, timeout)


def _measure(
    model: Model, bench: Bench, inner: Transistor, family: Family, names: list[str], timeout: float
) -> dict[str, Array]:
    formulas = {name: one for name, one in _BSIM4_CURRENTS.items() if name in names}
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
    with without_klu(model).loaded(lines, timeout) as circuit:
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
