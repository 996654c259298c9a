"""One device on the test bench. Voltages and currents are those of an n-channel device."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pinchoff.base.constants import BOLTZMANN, CHARGE, ZERO_CELSIUS
from pinchoff.engines.terminals import CURRENTS, measure_lines, measure_points
from pinchoff.models.foreign import Model
from pinchoff.models.points import Array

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
        sign = self.model.polarity
        volts = {"vg": vg, "vd": vd, "vs": vs}
        where: dict[str, ArrayLike] = {k: sign * np.asarray(v) for k, v in volts.items()}
        where |= {"w": self.w, "l": self.l, "temp": CELSIUS}
        found = measure_points(self.model, where, outputs)
        return {name: sign * v if name in CURRENTS else v for name, v in found.items()}

    def lines(
        self, origins: dict[str, ArrayLike], step: dict[str, float], counts: range
    ) -> tuple[Array, Array]:
        """Return the drain and source currents at origin + count * step, a row for each origin.

        A voltage that is not named is zero.
        """
        sign, names = self.model.polarity, ("vd", "vg", "vs", "vb")
        starts = np.column_stack(np.broadcast_arrays(*(origins.get(v, 0.0) for v in names)))
        stride = np.array([step.get(v, 0.0) for v in names])
        found = measure_lines(
            self.model, self.w, self.l, CELSIUS, sign * starts, sign * stride, counts
        )
        return sign * found["id"], sign * found["is"]


def gate_label(vg: float) -> str:
    """Name a curve by its gate voltage."""
    return f"|Vg| = {vg:.3g} V"


def farthest(values: Array, ideal: float) -> float:
    """Return the value that lies farthest from the ideal, or NaN if there is one."""
    return float(values.flat[np.argmax(np.abs(values - ideal))])
