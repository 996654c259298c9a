"""Where a card breaks the rules that a fit may not trade for error.

Each rule weights ln(Id) at four biases, so the fit can treat a breach as one more residual.
"""

from collections.abc import Sequence

import numpy as np

from pinchoff.base.constants import ZERO_CELSIUS
from pinchoff.fitting.biases import Biases
from pinchoff.fitting.limits import size_grid
from pinchoff.fitting.points import Points
from pinchoff.fitting.quality_rules import quality_rules
from pinchoff.fitting.rules import SLACK, CurrentRule
from pinchoff.fitting.search import Values
from pinchoff.fitting.survey import COLD, valid_range
from pinchoff.models.points import Array

_LEAST_SLOPE = 1e-3  # of ln(Id), per volt of gate or drain
_LEAST_BEND = 0.05  # the fall of gm/Id per volt of gate, in 1/V²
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

    def __init__(self, devices: Sequence[Points], supply: float) -> None:
        valid, grid = valid_range(devices), size_grid(devices, 4, 7)
        self._valid, self._supply = valid, supply
        # Of a card that reaches into the cold, where gm may be negative, 27 C is watched too.
        temps = [*valid["temp"], *[27.0] * (valid["temp"][0] + ZERO_CELSIUS < COLD)]
        ends = np.isin(grid["temp"], temps) & (grid["sa"] == 0)
        self._sizes = {name: grid[name][ends[:, 0]] for name in ("w", "l", "temp")}
        # Up to the supply even if one sweep stopped short of it, since `qa` and users go there.
        vgs = np.linspace(0, max(valid["vgs"][1], supply), _GATE_STEPS)
        vds = max(valid["vds"][1], supply) * np.linspace(0.12, 1, 12) ** 2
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

    def breaches(self, values: Values) -> list[CurrentRule]:
        """Return the rules that the card breaks, with those that it only just keeps."""
        found = [
            rules
            for rules in quality_rules(values, self._valid, self._supply)
            if rules.shortfall(values).max() > SLACK
        ]
        missed = self._shortfalls(values)
        if missed.max() > SLACK:
            order = np.argsort(-missed, axis=None)[: np.count_nonzero(missed > 0)]
            size, point, rule = np.unravel_index(
                order[:: 1 + order.size // _MOST_RULES], missed.shape
            )
            sizes = {name: values[size] for name, values in self._sizes.items()}
            biases = Biases(sizes, *self._volts[:, point]).channel_only()
            found.append(CurrentRule(biases, _GRID_WEIGHTS[rule], np.ones(rule.size)))
        return found

    def _shortfalls(self, values: Values) -> Array:
        """Return by how much gm > 0, gds > 0 and a falling gm/Id miss, by size and point."""
        biases = Biases(self._sizes, *self._volts.reshape(3, -1)).channel_only()
        current = biases.current(values).reshape(len(self._sizes["w"]), -1, 4)
        ln_current = np.log(np.abs(current) + 1e-300)
        missed = 1 - ln_current @ _GRID_WEIGHTS.T
        # gm/Id rises up to its peak in weak inversion, and may flatten where gm is nearly gone.
        gm_id = (ln_current[..., 1] - ln_current[..., 2]) / (2 * _STEP)
        falling = (missed[..., 2] < 0).reshape(len(current), _GATE_STEPS, -1)
        past_peak = np.logical_or.accumulate(falling, axis=1).reshape(gm_id.shape)
        missed[..., 2] *= past_peak & (gm_id > 1)
        missed[current[..., 0] < 1e-14] = 0
        missed[..., 0] *= self._sizes["temp"] + ZERO_CELSIUS >= COLD
        return np.asarray(missed)
