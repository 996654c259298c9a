"""What a kit's baseline runs: each device's sizes and sweeps, and the cases that it is run in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from pinchoff.models.kit import kit_model
from pinchoff.models.kit_file import Kit
from pinchoff.models.model import Model
from pinchoff.models.whole_kit import WholeKit, one_device
from pinchoff.regression.defaults import bin_devices, default_devices, short_sweeps
from pinchoff.regression.quantities import default_tolerances
from pinchoff.regression.suite import Device, Suite


def cases_of(kit: Kit, corners: Sequence[str]) -> list[str]:
    """Return the corners, and then each kind of statistics, as "tt+mismatch".

    Statistics that have a section for each corner are run in each, and others once.
    """
    cases = list(corners)
    for kind, switch in kit.statistics.items():
        if "{section}" in switch.section:
            cases += [f"{corner}+{kind}" for corner in corners if corner in kit.corners]
        elif "tt" in corners or not switch.section:
            cases.append(f"{'tt' if 'tt' in corners else corners[0]}+{kind}")
    return cases


def case_model(whole: WholeKit, device: str, case: str) -> Model:
    """Return a device in a corner, perhaps with statistics on."""
    corner, *statistics = case.split("+")
    return kit_model(one_device(whole, device, corner), statistics)


def device_suite(models: Sequence[Model], temps: Sequence[float]) -> tuple[Suite, dict[str, str]]:
    """Return a suite for one device in some corners, and the bin that each size stands for."""
    in_bins: dict[Device, str] = {}
    for model in models:
        in_bins |= bin_devices(model, min(temps or [27.0], key=lambda temp: abs(temp - 27)))
    devices = dict.fromkeys([*default_devices(models[0], {"temp": temps}, bins=False), *in_bins])
    sweeps = {sweep.name: sweep for sweep in short_sweeps(models[0])}
    suite = Suite(tuple(devices), sweeps, (), "", (), default_tolerances(ours=False))
    return suite, {device.label: name for device, name in in_bins.items()}


def case_suite(suite: Suite, bins: Mapping[str, str], case: str) -> Suite:
    """Return the suite of one case. Global statistics are not the bins' own, so they skip them."""
    if not case.endswith("+global"):
        return suite
    return replace(
        suite, devices=tuple(d for d in suite.devices if d.label not in bins) or suite.devices
    )
