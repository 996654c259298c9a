"""The bins of a model: the cards, named NAME.1 and so on, of which each serves some sizes."""

import math
import re
from dataclasses import dataclass, replace
from itertools import permutations

from pinchoff.base.errors import warn
from pinchoff.base.numbers import is_number, parse_number, significant
from pinchoff.models.model import Model
from pinchoff.models.spice_text import BIN, needed, statements

_LIMIT = re.compile(r"\b[lw]m(in|ax)\b", re.IGNORECASE)
_SAME_EDGE = 1.5e-9  # m; ngspice itself allows 1 nm

Span = tuple[float, float]


@dataclass(frozen=True)
class Bin:
    """A card's name, and its spans of "w" and "l" in metres."""

    name: str
    spans: dict[str, Span]

    def holds(self, w: float, l: float) -> bool:
        """Say whether a size is well inside."""
        sizes = {"w": w, "l": l}
        return all(a + _SAME_EDGE < sizes[k] < b - _SAME_EDGE for k, (a, b) in self.spans.items())


@dataclass(frozen=True)
class Edge:
    """Where two bins meet: at `size` of the dimension `across`, midway along the other."""

    below: str
    above: str
    across: str
    size: float
    along: float


def find_bins(model: Model) -> list[Bin]:
    """Return the bins that a model's instance line can reach."""
    found = []
    for statement in statements(needed(model.library.lines, model.user)):
        if statement.kind != ".model":
            continue
        # Only the few lines that matter are split into words: a kit has tens of thousands.
        first, *rest = statement.lines
        few = [first, *(line for line in rest if _LIMIT.search(line.text))]
        bare, values = replace(statement, lines=few).split()
        if bare[2:3] not in (["nmos"], ["pmos"]) or not BIN.search(name := bare[1]):
            continue
        ends = [values.get(key, "").strip("{}'") for key in ("wmin", "wmax", "lmin", "lmax")]
        if all(map(is_number, ends)):
            low_w, high_w, low_l, high_l = map(parse_number, ends)
            found.append(Bin(name, {"w": (low_w, high_w), "l": (low_l, high_l)}))
        else:
            warn(f"{first.where}: bin {name} is not visited, as its limits are not plain numbers")
    return found


def middle(model: Model, name: str, span: Span) -> float:
    """Return a round size well inside a span of "w" or "l", and valid if any is."""
    valid = model.info.valid.get(name, (1e-7, 1e-4))
    low, high = max(span[0], valid[0]), min(span[1], valid[1])
    low, high = (low, high) if high - low > 4 * _SAME_EDGE else (span[0] or span[1] / 2, span[1])
    exact = math.sqrt(low * high)
    rounded = (significant(exact, digits) for digits in (2, 3, 4))
    return next((size for size in rounded if abs(size - exact) < (high - low) / 10), exact)


def shared_edges(model: Model, bins: list[Bin]) -> list[Edge]:
    """Return each edge at which one bin ends and another begins."""
    edges = []
    for below, above in permutations(bins, 2):
        for across, along in ("l", "w"), ("w", "l"):
            size, first, second = above.spans[across][0], below.spans[along], above.spans[along]
            common = max(first[0], second[0]), min(first[1], second[1])
            meet = abs(below.spans[across][1] - size) < _SAME_EDGE
            if meet and common[1] - common[0] > 4 * _SAME_EDGE:
                midway = middle(model, along, common)
                edges.append(Edge(below.name, above.name, across, size, midway))
    return edges
