"""Choosing, from the twin's results, the conditions that the kit must confirm."""

from typing import NamedTuple

import numpy as np

from pinchoff.campaigns.circuits.bench import Indices
from pinchoff.campaigns.circuits.sheet import Sheet
from pinchoff.models.points import Array

# A condition is safe from the twin's error only beyond this many times the largest that was seen.
_DISTRUST = 2


class Gap(NamedTuple):
    """The condition in which a measurement differs most, with its value on either model."""

    name: str
    condition: int
    twin: float
    kit: float


def doubtful(twin: Sheet, kit: Sheet | None) -> Indices:
    """Return the conditions to run on the kit, beyond those that `kit` already holds.

    They are the typical one; any with a failed run; for each bound the worst, the worst of each
    corner, and all that miss it or are marginal. The margin grows to cover the twin's known error.
    """
    bench, grid = twin.bench, twin.bench.grid
    assert bench.confirmation
    chosen = np.zeros(grid.conditions, dtype=bool)
    chosen[[bench.typical, *(twin.failed_runs // grid.samples)]] = True
    bounded = [name for name, limit in bench.limits.items() if limit.is_bounded]
    for name in bounded or twin.names:
        limit, reach = bench.limits.get(name), twin.reach(name)
        bounds = (limit.low, limit.high) if limit and bounded else (0.0, 0.0)
        error = _largest_error(reach, kit.reach(name), kit.conditions) if kit else 0.0
        for values, bound, sign in zip(reach, bounds, (1, -1), strict=True):
            if not np.isfinite(bound):
                continue
            margins = np.nan_to_num(sign * (values - bound), nan=-np.inf)
            chosen[np.argsort(margins, kind="stable")[: bench.confirmation.worst]] = True
            if bounded:
                by_corner = margins.reshape(len(grid.corners), -1)
                chosen[
                    by_corner.argmin(axis=1) + by_corner.shape[1] * np.arange(len(by_corner))
                ] = 1
                scale = abs(bound) or np.abs(np.nan_to_num(values)).max()
                chosen |= margins <= max(bench.confirmation.margin * scale, _DISTRUST * error)
    chosen[kit.conditions if kit else []] = False
    return np.flatnonzero(chosen)


def gaps(twin: Sheet, kit: Sheet) -> list[Gap]:
    """Return each measurement's largest difference of medians over the confirmed conditions."""
    found = []
    for name in kit.names:
        ours, theirs = twin.medians(name)[kit.conditions], kit.medians(name)
        if not np.isnan(ours - theirs).all():
            at = int(np.nanargmax(np.abs(ours - theirs)))
            found.append(Gap(name, int(kit.conditions[at]), float(ours[at]), float(theirs[at])))
    return found


def _largest_error(twin: tuple[Array, Array], kit: tuple[Array, Array], at: Indices) -> float:
    return float(np.nan_to_num(np.abs(np.array(twin)[:, at] - kit)).max())
