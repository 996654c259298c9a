"""The order of a fit: outliers, drain current, then whatever else the data hold."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from pinchoff.base.errors import InputError
from pinchoff.data.records import Measurements
from pinchoff.fitting import dc, ranges
from pinchoff.fitting.capacitance import fit_gate, fit_junction_capacitance, fit_junction_current
from pinchoff.fitting.leakage import fit_leakage, fit_noise, fit_substrate
from pinchoff.fitting.outliers import find_outliers, first_suspects
from pinchoff.fitting.points import Points, classify
from pinchoff.fitting.search import Constraints, Outcome, Values
from pinchoff.fitting.survey import find_supply, starting_values

DRAIN_CURRENT = "drain current"
_FEWEST_POINTS = 10


@dataclass(frozen=True)
class Stages:
    """Every parameter's value, and each stage's outcome by the name of what it fitted."""

    values: Values
    outcomes: Mapping[str, Outcome]
    devices: Sequence[Points]
    outliers: Mapping[str, str]
    channel: dc.ChannelFit

    @property
    def unbacked(self) -> list[str]:
        """What the card says without a measurement behind it."""
        return [*(name for name, outcome in self.outcomes.items() if not outcome.free), "matching"]

    def cross_validate(self) -> dc.CrossValidation | None:
        """Return the errors of the drain current on sizes left out."""
        return self.channel.cross_validate(self.outcomes[DRAIN_CURRENT])


def run_stages(
    data: Measurements,
    given: Values,
    constraints: Constraints,
    most: int,
    progress: Callable[[str], None],
) -> Stages:
    """Fit all that the data hold. `given` has the polarity and the user's starting values."""
    devices = [classify(one, int(given["type"]), data.floor) for one in data.transistors]
    counts = [d.scored["on"].size + d.scored["sub"].size for d in devices]
    mute = [device for device, count in zip(devices, counts, strict=True) if count == 0]
    devices = [device for device in devices if device not in mute]
    if sum(counts) < _FEWEST_POINTS:
        raise InputError(
            f"a fit needs at least {_FEWEST_POINTS} points of drain current above the noise, "
            f"with 40 mV or more between drain and source; the data have {sum(counts)}"
        )
    progress(f"looking for outliers among {len(devices)} devices")
    channel, values, outliers = _without_outliers(devices, data, given, constraints)
    kept = channel.devices

    # The drain current includes the substrate's, which in turn depends on where it saturates.
    values = fit_substrate(kept, values, constraints).values
    outcomes = {DRAIN_CURRENT: channel.chosen(values, most, progress)}
    values = outcomes[DRAIN_CURRENT].values | {k: channel.start[k] for k in ranges.SUBSTRATE}
    progress("fitting what else was measured")
    for name, stage in _other_stages(data, kept, constraints).items():
        outcomes[name] = stage(values)
        values = outcomes[name].values
    if channel.limits.passed(values):  # The mobility has followed a measured oxide too far.
        values = channel.polished(values, outcomes[DRAIN_CURRENT].free)
    reasons = {device.label: reason for device, reason in outliers.items()}
    reasons |= {device.label: "it has no current above the noise and leakage" for device in mute}
    return Stages(values, outcomes, kept, reasons, channel)


def _without_outliers(
    devices: Sequence[Points], data: Measurements, given: Values, constraints: Constraints
) -> tuple[dc.ChannelFit, dict[str, float], dict[Points, str]]:
    """Return the fit of the devices that are kept, its values so far, and the other devices.

    The skeleton card picks the first suspects. Each fit without them then judges all anew.
    """

    def begun(kept: Sequence[Points]) -> tuple[dc.ChannelFit, dict[str, float]]:
        start = starting_values(kept, data.gate_capacitances, given)
        start |= {k: min(max(start[k], low), high) for k, (low, high) in constraints.bounds.items()}
        channel = dc.ChannelFit(kept, start, constraints)
        return channel, channel.skeleton()

    channel, values = begun(devices)
    missed = find_outliers(devices, values)
    suspects = first_suspects(devices, values, missed)
    for attempt in range(3):
        outliers = suspects
        if outliers or attempt:
            channel, values = begun([device for device in devices if device not in outliers])
        values = channel.freed(values, is_far=bool(missed.keys() - outliers.keys()))
        suspects = find_outliers(devices, values)
        if suspects.keys() == outliers.keys():
            break
    return channel, values, {device: suspects.get(device, why) for device, why in outliers.items()}


def _other_stages(
    data: Measurements, devices: Sequence[Points], constraints: Constraints
) -> dict[str, Callable[[Values], Outcome]]:
    supply = find_supply(devices)
    return {
        "substrate current": lambda v: fit_substrate(devices, v, constraints),
        "gate capacitance": lambda v: fit_gate(data.gate_capacitances, devices, v, constraints),
        "junction capacitance": lambda v: fit_junction_capacitance(
            data.junction_capacitances, supply, v, constraints
        ),
        "junction current": lambda v: fit_junction_current(
            data.junction_currents, supply, v, constraints
        ),
        "leakage": lambda v: fit_leakage(devices, v, constraints),
        "thermal noise": lambda v: fit_noise("sid_thermal", devices, v, constraints),
        "flicker noise": lambda v: fit_noise("sid_flicker", devices, v, constraints),
    }
