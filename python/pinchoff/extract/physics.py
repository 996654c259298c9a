"""Where a card breaks the rules that a fit may not trade for error.

Each rule weights ln(Id) at four biases, so the fit can treat a breach as one more residual.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from pinchoff.extract.drain_current import Biases, Rules
from pinchoff.extract.quality_rules import quality_rules
from pinchoff.extract.search import Values
from pinchoff.models.points import Array

_LEAST_SLOPE = 1e-3  # of ln(Id), per volt of gate or drain
_LEAST_BEND = 0.05  # the fall of gm/Id per volt of gate, in 1/V²
_SLACK = 0.8  # a rule is breached when it misses by this much, and enforced to zero
_MOST_RULES = 150
_GATE_STEPS = 19
_STEP = 2e-3  # V

# For gm, gds and the bend, at a point, above and below it in Vg, and below it in Vd.
_GRID_WEIGHTS = np.array(
    [
        np.array([1, 0, -1, 0]) / (_STEP * _LEAST_SLOPE),
        np.array([1, 0, 0, -1]) / (_STEP * _LEAST_SLOPE),
        np.array([2, -1, -1, 0]) / (_STEP**2 * _LEAST_BEND),
    ]
)


class Watch:
    """Checks a card over its range, between the measured sizes too."""

    def __init__(self, valid: Mapping[str, tuple[float, float]], supply: float) -> None:
        self._valid, self._supply = valid, supply
        sizes = itertools.product(
            _between(*valid["w"], 4), _between(*valid["l"], 7), [1.0], np.unique(valid["temp"])
        )
        self._sizes = np.array(list(sizes)).T[:, :, np.newaxis]
        vgs = np.linspace(0, valid["vgs"][1], _GATE_STEPS)
        vds = valid["vds"][1] * np.linspace(0.12, 1, 12) ** 2
        mesh = np.meshgrid(vgs, vds, np.unique(valid["vsb"]), indexing="ij")
        gate, drain, source = (v.reshape(-1, 1) for v in mesh)
        self._volts = source + np.array(
            [
                gate + np.array([0, _STEP, -_STEP, 0]),
                drain - np.array([0, 0, 0, _STEP]),
                np.zeros((gate.size, 4)),
            ]
        )

    def has_negative_slope(self, values: Values) -> bool:
        """Say whether gm or gds fails to be positive anywhere."""
        return bool(self._shortfalls(values)[..., :2].max() >= 1)

    def breaches(self, values: Values) -> list[Rules]:
        """Return the rules that the card breaks, with those that it only just keeps."""
        found = [
            rules
            for rules in quality_rules(values, self._valid, self._supply)
            if rules.shortfall(rules.biases.current(values)).max() > _SLACK
        ]
        missed = self._shortfalls(values)
        if missed.max() > _SLACK:
            order = np.argsort(-missed, axis=None)[: np.count_nonzero(missed > 0)]
            size, point, rule = np.unravel_index(
                order[:: 1 + order.size // _MOST_RULES], missed.shape
            )
            biases = Biases(*self._sizes[:, size], *self._volts[:, point])
            found.append(Rules(biases, _GRID_WEIGHTS[rule], np.ones((rule.size, 1))))
        return found

    def _shortfalls(self, values: Values) -> Array:
        """Return by how much gm > 0, gds > 0 and a falling gm/Id miss, by size and point."""
        biases = Biases(*self._sizes, *self._volts.reshape(3, -1))
        current = biases.current(values).reshape(len(biases.w), -1, 4)
        ln_current = np.log(np.abs(current) + 1e-300)
        missed = 1 - ln_current @ _GRID_WEIGHTS.T
        # gm/Id rises up to its peak in weak inversion, and may flatten where gm is nearly gone.
        gm_id = (ln_current[..., 1] - ln_current[..., 2]) / (2 * _STEP)
        falling = (missed[..., 2] < 0).reshape(len(current), _GATE_STEPS, -1)
        past_peak = np.logical_or.accumulate(falling, axis=1).reshape(gm_id.shape)
        missed[..., 2] *= past_peak & (gm_id > 1)
        missed[current[..., 0] < 1e-14] = 0
        return np.asarray(missed)


def _between(low: float, high: float, count: int) -> Array:
    """Return sizes that crowd toward the small end, where the shapes change fastest."""
    return np.asarray(np.unique(low * (high / low) ** np.linspace(0, 1, count) ** 2))
