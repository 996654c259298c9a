"""Finding the devices that contradict the rest."""

from collections.abc import Mapping, Sequence

import numpy as np

from pinchoff.fitting.dc import modelled
from pinchoff.fitting.drain_current import Samples
from pinchoff.fitting.points import METRICS, Points, log_error, median_errors
from pinchoff.fitting.search import Values

# An outlier's error is above the limit and also this many times the median device's.
_LIMITS = {"on": 0.35, "gm": 0.5}
_TIMES_MEDIAN = 5.0
_FEWEST_DEVICES = 4


def find_outliers(devices: Sequence[Points], values: Values) -> dict[Points, str]:
    """Return the devices that a card misses by far more than the others, each with the reason."""
    if len(devices) < _FEWEST_DEVICES:
        return {}
    samples = Samples(devices, density=2.0)
    by_metric = samples.rms(samples.biases.current(values))
    errors = [{metric: by_metric[metric][at] for metric in METRICS} for at in range(len(devices))]
    usual = median_errors(errors)
    limits = {m: max(limit, _TIMES_MEDIAN * usual[m]) for m, limit in _LIMITS.items() if m in usual}
    found = {}
    for device, error in zip(devices, errors, strict=True):
        if missed := [metric for metric, limit in limits.items() if error[metric] > limit]:
            current = modelled(device, values)
            on = device.scored["on"]
            bias = float(np.median(log_error(current[on], device.id[on])))
            found[device] = (
                f"it carries {np.exp(-bias):.2g} times the current that the others imply"
                if abs(bias) > error[missed[0]] / 2
                else f"its curves have another shape ({missed[0]} error {error[missed[0]]:.2f}, "
                f"against a median of {usual[missed[0]]:.2f})"
            )
    return found


def first_suspects(
    devices: Sequence[Points], skeleton: Values, suspects: Mapping[Points, str]
) -> dict[Points, str]:
    """Return the outliers by a skeleton card, less those that only a full card can judge.

    Nothing contradicts a device that is shorter, narrower or colder than all the trusted ones: it
    may show real roll-off. One that is off by a mere factor is still a suspect.
    """

    def place(device: Points) -> tuple[float, ...]:
        size = device.transistor
        return size.l, size.w / size.nf, size.temp

    def is_scaled(device: Points) -> bool:
        on = device.scored["on"]
        errors = log_error(modelled(device, skeleton)[on], device.id[on])
        return bool(errors.std() < abs(errors.mean()) / 3)

    least = np.min([place(device) for device in devices if device not in suspects], axis=0)
    return {
        device: reason
        for device, reason in suspects.items()
        if np.all(place(device) >= least) or is_scaled(device)
    }
