"""Measuring what each of a kit's random draws does to its transistors.

Each draw in turn is set one standard deviation up. The change of the saturated transfer curve is
read as a shift of the threshold and a factor on the current, at each of some sizes.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from pinchoff.base.files import FileName
from pinchoff.base.numbers import significant
from pinchoff.engines import evaluate
from pinchoff.models.draws import Draws
from pinchoff.models.kit import Kit, KitDevice, kit_model
from pinchoff.models.model import LARGE, Model
from pinchoff.models.points import Array, Points
from pinchoff.models.twin import DrawEffect
from pinchoff.twins.interface import kit_interface
from pinchoff.twins.sampling import with_wnflag

_COPIES = ("m", "mult", "par")  # parameters that may count devices, and so lessen mismatch
_LENGTHS = (1, 1.15, 1.5, 2.2, 4, 10, 40)  # over the shortest
_FINGERS = ((1, 1), (1, 4), (2.5, 1), (6, 2), (np.inf, 16))  # width over the narrowest, and count
_TERMS = ["".join(p) for p in product(("", "a"), ("", "f", "w", "fw"), ("", "l", "ll", "lll"))]
_GATE = np.linspace(-0.15, 1, 47)  # over the supply
_SQUARE_CURRENTS = {1: (1e-8, 3e-5), -1: (3e-9, 1e-5)}  # A, by polarity; where designers bias
_PER_VOLT = 12.0  # a usual gm/Id, by which a gain is weighed against a shift
_MISFIT = 0.012  # of the whole spread at a size, rms
_MOST_TERMS = 7
_LEAST_COX = 1e-3


def measure_statistics(
    kit: Kit, pdk_root: FileName | None = None, osdi: FileName | Sequence[FileName] = ()
) -> list[DrawEffect]:
    """Return the effects of the installed kit's draws on each of its devices."""
    subcircuits = kit_interface(kit, pdk_root).subcircuits
    name = kit.name if kit.is_shipped else kit.file
    corner = "tt" if "tt" in kit.corners else next(iter(kit.corners))
    found: list[DrawEffect] = []
    for kind, device in product(kit.statistics, kit.devices):
        given = KitDevice(name, device, corner=corner, pdk_root=pdk_root, osdi=osdi)
        own = subcircuits[device]
        copies = [p for p in _COPIES if p in ("m", *own.parameters) and p not in own.fixed]
        found += _Experiment(kit_model(given, [kind])).effects(kind, copies)
    return found


class _Curves(NamedTuple):
    log_id: Array  # by size and gate voltage
    cgg: Array  # by size, in any unit

    def is_like(self, other: "_Curves") -> bool:
        return bool(np.abs(self.log_id - other.log_id).max() < 1e-3)


class _Experiment:
    def __init__(self, model: Model) -> None:
        self._draws = Draws(model.library.lines)
        self._model = with_wnflag(model.with_sources(plugins=model.library.plugins))
        wmin, lmin = (model.info.valid[key][0] for key in "wl")
        widest = model.nearest_valid("w", max(LARGE, wmin))
        sizes = {
            (min(finger * wmin, widest) * (count if model.placement.fingers else 1), l, count)
            for finger, count in _FINGERS
            for l in (model.nearest_valid("l", one * lmin) for one in _LENGTHS)
        }
        self._sizes = np.array(sorted(sizes))
        if not model.placement.fingers:
            self._sizes[:, 2] = 1
        w, l, nf = self._sizes.T
        shapes = {
            "l": lmin / l,
            "f": wmin * nf / w,
            "w": wmin / w,
            "a": (lmin * wmin / l / w) ** 0.5,
        }
        self._area = shapes["a"]
        self._terms = np.array([math.prod((shapes[k] for k in t), start=w**0) for t in _TERMS]).T

    def effects(self, kind: str, copies: Sequence[str]) -> Iterator[DrawEffect]:
        """Yield the effect of each draw that has one. `copies` may be among its divisors."""
        smallest = self._sizes[:1]
        usual = self._measure(None, smallest)
        felt = [d for d in self._draws.shared if not self._measure(d, smallest).is_like(usual)]
        if not felt:
            return
        nominal = self._measure(None, self._sizes)
        moved = {draw: self._measure(draw, self._sizes) for draw in felt}
        shifts = {d: self._shifts(nominal.log_id, one.log_id) for d, one in moved.items()}
        whole = np.sqrt(sum(np.square(one).sum(axis=0) for one in shifts.values()))
        w, l, _ = self._sizes.T
        as_in_logic = np.argmax(w / l)
        for draw, (dvt, gain) in shifts.items():
            shared = self._draws.shared[draw]
            cox = (moved[draw].cgg / nominal.cgg - 1)[as_in_logic] if shared else 0.0
            divisors = [] if shared else [one for one in copies if self._divides(draw, one)]
            # What falls with the area must go on doing so, however large the device.
            size = np.hypot(dvt, gain) + 1e-12
            by_area = np.ptp(np.log(size / self._area)) < min(np.log(8), np.ptp(np.log(size)))
            pool = [k for k, term in enumerate(_TERMS) if "a" in term or shared or not by_area]
            terms = self._fitted(dvt, whole, pool, 1), self._fitted(gain, whole, pool, _PER_VOLT)
            if any(terms) or abs(cox) > _LEAST_COX:
                cox = significant(cox, 3) if abs(cox) > _LEAST_COX else 0
                place, law = (
                    (kind, self._model.name, draw),
                    self._draws.kinds[draw],
                )
                yield DrawEffect(*place, shared, *terms, float(cox), divisors, law)

    def _measure(self, draw: str | None, sizes: Array, **instance: float) -> _Curves:
        model = self._model.with_sources(files=(), text=self._draws.pinned(draw))
        w, l, nf = sizes.T[..., np.newaxis]
        given = {name: nf for name in [model.placement.fingers] if name} | instance

        def at(gate: Array, name: str) -> Array:
            volts = model.polarity * model.supply
            points = Points(given, w=w, l=l, vg=gate * volts, vd=volts / 2)
            return evaluate(model, points, [name], by=["terminals"])[name]

        return _Curves(np.log(np.abs(at(_GATE, "id")) + 1e-12), at(_GATE[-1:], "cgg")[:, 0])

    def _divides(self, draw: str, parameter: str) -> bool:
        def effect(count: float) -> float:
            sizes, given = self._sizes[:1], {parameter: count}
            before, after = (self._measure(one, sizes, **given).log_id for one in (None, draw))
            return float(np.linalg.norm((after - before)[:, len(_GATE) // 2 :]))

        return effect(4) < 0.75 * effect(1)

    def _shifts(self, nominal: Array, moved: Array) -> Array:
        """Return the threshold's rise and the gain's, both in volts, at each size."""
        slopes = np.gradient((nominal + moved) / 2, _GATE * self._model.supply, axis=1)
        found = []
        for (w, l, _), before, after, slope in zip(
            self._sizes, nominal, moved, slopes, strict=True
        ):
            low, high = np.log(np.array(_SQUARE_CURRENTS[self._model.polarity]) * w / l)
            used = (before > max(low, np.log(3e-10))) & (before < high)
            used |= used.sum() < 3
            columns = np.stack([-slope, np.full_like(slope, _PER_VOLT)], axis=1)
            # An error counts as the offset that it would be, and a decade of current once.
            weight = np.abs(np.asarray(slope)[used, None]) ** -0.5
            change = (after - before)[used, None]
            found.append(np.linalg.lstsq(weight * columns[used], weight * change)[0].ravel())
        return np.array(found).T

    def _fitted(
        self, values: Array, whole: Array, pool: list[int], unit: float
    ) -> dict[str, float]:
        """Return the fewest terms that follow the values, taking the most useful first."""
        terms, wanted = self._terms / whole[:, None], values / whole

        def solved(columns: list[int]) -> tuple[float, Array]:
            weights = np.linalg.lstsq(terms[:, columns], wanted)[0]
            return float(np.sqrt(np.mean((terms[:, columns] @ weights - wanted) ** 2))), weights

        chosen: list[int] = []
        misfit, weights = float(np.sqrt(np.mean(wanted**2))), np.empty(0)
        while misfit > _MISFIT and len(chosen) < _MOST_TERMS:
            chosen.append(min(pool, key=lambda k: solved([*chosen, k])[0]))
            misfit, weights = solved(chosen)
        return {_TERMS[k]: significant(unit * x, 4) for k, x in zip(chosen, weights, strict=True)}
