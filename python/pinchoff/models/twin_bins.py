"""How a twin steps where its kit's bins do: offsets on a smooth card, chosen by W and L.

An offset is an instance parameter such as `vt0_o`. It is a sum of terms, each a weight times some
factors, and a term is named by that product, as "vt0_o*l3*fk2". The factors are:

- l3, f3: 1 if the length, or the width of a finger, lies in the bin of that number.
- lk2, fk2: 1 at the edge of that number, falling to 0 at the next ones. As in a BSIM bin, the fall
  is linear in the size's inverse.
- b3: 1 if the total width lies in that bin and a finger does not. Without `wnflag`, ngspice then
  takes the bin of the total width, and extrapolates it to the finger.

An offset of a quantity that scales by factors is the factor's logarithm. Avalanche parameters may
fall to nothing across a bin, so for those, the `LINEAR` ones, the sum is the factor less 1.
"""

import math
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from pinchoff.base.schema import Record
from pinchoff.models.points import Array

LINEAR = ("impact_o", "vimpact_o")
LEAST_FACTOR = 1e-4


class Bins(Record, frozen=True):
    """The edges of a device's bins, with the two ends of its range, and the terms' weights.

    Unless the kit's users have bins chosen `by_finger`, they go by the total width until `wnflag`
    is set.
    """

    lengths: tuple[float, ...] = ()
    widths: tuple[float, ...] = ()
    terms: dict[str, float] = msgspec.field(default_factory=dict)
    by_finger: bool = True

    def __call__(self, w: ArrayLike, l: ArrayLike, fingers: ArrayLike) -> dict[str, Any]:
        """Return the offsets of one transistor, or of arrays of them."""
        return offsets(self.terms, self.factors(w, l, fingers))

    def changed(self, **fields: Any) -> "Bins":
        """Return a copy with other values of some fields."""
        return msgspec.structs.replace(self, **fields)

    def factors(self, w: ArrayLike, l: ArrayLike, fingers: ArrayLike) -> dict[str, Array]:
        """Return every factor of some transistors."""
        finger, found = np.divide(w, fingers), {}
        for axis, edges, size in ("l", self.lengths, np.asarray(l)), ("f", self.widths, finger):
            for index, peak in enumerate(np.eye(len(edges))):
                found[f"{axis}k{index}"] = np.interp(-1 / size, -1 / np.array(edges), peak)
            for index in range(len(edges) - 1):
                found[f"{axis}{index}"] = 1.0 * (_bin_of(size, edges) == index)
        binned = _bin_of(finger if self.by_finger else w, self.widths)
        for index in range(1, len(self.widths) - 1):
            found[f"b{index}"] = (binned == index) * (1 - found[f"f{index}"])
        return found

    def expression(self, factor: str, l: str, finger: str, binned: str) -> str:
        """Return a factor as a SPICE expression of three sizes, which are in metres."""
        edges, size = (self.lengths, l) if factor[0] == "l" else (self.widths, finger)
        index = int(factor.lstrip("lfbk"))
        if factor[0] == "b":
            return f"{_within(binned, edges, index)}*({finger}<={edges[index]:.7g})"
        if factor[1] != "k":
            return _within(size, edges, index)
        sides = []
        for other in (*edges[:index][-1:], *edges[index + 1 :][:1]):
            slope = 1 / (1 / edges[index] - 1 / other)
            sides.append(f"{-slope / other:.10g}{slope:+.10g}/{size}")
        return f"max(0,min({sides[0]},{sides[1] if len(sides) > 1 else 1}))"


def offsets(terms: Mapping[str, float], factors: Mapping[str, Array]) -> dict[str, Array]:
    """Return each offset, from the weights of its terms."""
    return {
        name: np.log(np.abs(1 + total) + LEAST_FACTOR) if name in LINEAR else total
        for name, total in sums(terms, factors).items()
    }


def sums(terms: Mapping[str, float], factors: Mapping[str, Array]) -> dict[str, Array]:
    """Return the sum of each offset's terms."""
    found: dict[str, Array] = {}
    for term, weight in terms.items():
        name, *own = term.split("*")
        part = math.prod((factors[one] for one in own), start=np.asarray(weight))
        found[name] = found.get(name, 0.0) + part
    return found


def _bin_of(size: ArrayLike, edges: tuple[float, ...]) -> Array:
    """Return the number of a size's bin. The outer bins reach on without end."""
    return np.asarray(np.searchsorted(edges[1:-1], size))


def _within(size: str, edges: tuple[float, ...], index: int) -> str:
    tests = [f"({size}>{edges[index]:.7g})"] if index else []
    if index < len(edges) - 2:
        tests.append(f"({size}<={edges[index + 1]:.7g})")
    return "*".join(tests)
