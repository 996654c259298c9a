"""One device on the test bench. Voltages and currents are those of an n-channel device."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pinchoff.base.constants import BOLTZMANN, CHARGE, ZERO_CELSIUS
from pinchoff.engines import evaluate
from pinchoff.engines.outputs import CURRENTS
from pinchoff.models.model import Model
from pinchoff.models.points import VOLTAGES, Array, Points

CELSIUS = 27.0
KT = BOLTZMANN * (CELSIUS + ZERO_CELSIUS)
UT = KT / CHARGE


@dataclass(frozen=True)
class Bench:
    """A model at one size."""

    model: Model
    w: float
    l: float

    @property
    def gates(self) -> Array:
        """The three standard gate voltages."""
        return np.array([share * self.model.supply for share in (0.25, 0.5, 1.0)])

    def points(
        self, outputs: Iterable[str], vg: ArrayLike, vd: ArrayLike, vs: ArrayLike = 0.0
    ) -> dict[str, Array]:
        """Return terminal outputs where the voltages broadcast, with the bulk at zero."""
        return self._measure(outputs, {"vg": vg, "vd": vd, "vs": vs})

    def lines(
        self, origins: dict[str, ArrayLike], step: dict[str, float], counts: range
    ) -> tuple[Array, Array]:
        """Return the drain and source currents at origin + count * step, a row for each origin.

        A voltage that is not named is zero.
        """
        volts: dict[str, ArrayLike] = {
            name: np.reshape(origins.get(name, 0.0), (-1, 1))
            + step.get(name, 0.0) * np.array(counts)
            for name in VOLTAGES
        }
        found = self._measure(["id", "is"], volts)
        return found["id"], found["is"]

    def _measure(self, outputs: Iterable[str], volts: dict[str, ArrayLike]) -> dict[str, Array]:
        sign = self.model.polarity
        bias = {name: sign * np.asarray(values) for name, values in volts.items()}
        points = Points({}, w=self.w, l=self.l, temp=CELSIUS, **bias)
        found = evaluate(self.model, points, outputs, by=["terminals"])
        return {name: sign * v if name in CURRENTS else v for name, v in found.items()}


def gate_label(vg: float) -> str:
    """Name a curve by its gate voltage."""
    return f"|Vg| = {vg:.3g} V"


def farthest(values: Array, ideal: float) -> float:
    """Return the value that lies farthest from the ideal, or NaN if there is one."""
    return float(values.flat[np.argmax(np.abs(values - ideal))])
