"""Reducing a noise spectrum at each bias to its white level, and its flicker's level and slope."""

from collections.abc import Mapping

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.data.readers.cuts import Indices, groups, levels
from pinchoff.data.readers.quantities import NOISES
from pinchoff.data.records import TERMINALS
from pinchoff.models.points import Array

_FEWEST_POINTS = 5


def reduce_spectra(points: Mapping[str, Array], where: str) -> tuple[Indices, dict[str, Array]]:
    """Return a row for each bias, and its noise there: NaN for a part that does not show."""
    keys = np.column_stack([levels(points[name], 5e-4) for name in TERMINALS])
    biases, found = groups(keys), []
    for rows in biases:
        usable = rows[(points["freq"][rows] > 0) & (points["sid"][rows] > 0)]
        frequency = points["freq"][usable]
        if np.isnan(points["sid"][rows]).all():
            found.append((np.nan,) * 3)
        elif len(set(frequency)) < _FEWEST_POINTS or frequency.max() < 10 * frequency.min():
            raise InputError(
                f"{where}: a noise spectrum needs {_FEWEST_POINTS} frequencies over a decade at "
                "each bias; or give the columns sid_thermal and sid_flicker (at 1 Hz)"
            )
        else:
            found.append(_white_and_flicker(frequency, points["sid"][usable]))
    first = np.array([rows.min() for rows in biases])
    return first, dict(zip(NOISES, np.array(found).T, strict=True))


def _white_and_flicker(frequency: Array, density: Array) -> tuple[float, float, float]:
    from scipy.optimize import least_squares

    ln_f, ln_s = np.log(frequency), np.log(density)

    def parts(x: Array) -> tuple[Array, Array]:
        return np.full_like(ln_f, x[0]), x[1] - x[2] * ln_f

    # The robust loss passes over the spurs of the mains.
    x = least_squares(
        lambda x: np.logaddexp(*parts(x)) - ln_s,
        [ln_s.min(), (ln_s + ln_f)[ln_f.argmin()], 1.0],
        bounds=([-np.inf, -np.inf, 0.5], [np.inf, np.inf, 2.0]),
        loss="soft_l1",
        f_scale=0.2,
    ).x
    white, flicker = parts(x)
    # A part counts only if it is the larger one somewhere in the band.
    level = float(np.exp(x[0])) if (white > flicker).any() else np.nan
    return (
        (level, float(np.exp(x[1])), float(x[2]))
        if (flicker > white).any()
        else (level, np.nan, np.nan)
    )
