"""Trials that catch a library which would give plausible, wrong numbers."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from pinchoff.base.errors import InputError, SimulationError, warn
from pinchoff.base.numbers import parse_number
from pinchoff.engines import terminals
from pinchoff.engines.bench import Bench, Copy
from pinchoff.models.model import Model
from pinchoff.models.points import VOLTAGES, Array, Points
from pinchoff.models.sources import param_lines
from pinchoff.models.spice_text import DRAWS, statements, uncommented
from pinchoff.ngspice.simulator import TIMEOUT

_SWITCH = re.compile(r"switch|^sw_|^en_|mismatch|stat|(^|_)(mm|mc)(_|$)")
_SCALE = re.compile(r"^\s*(?:\.?opt\w*|set)\b.*?\bscale\s*=\s*([\w.+-]+)", re.I | re.M)
_MOST_SWITCHES = 12
# Gate capacitance per area, in F/m^2: what oxides have, and what no multiplier or pad explains.
_USUAL, _POSSIBLE = (1e-4, 10.0), (1e-8, 1e6)

_passed: set[object] = set()


def vet(model: Model, points: Points, timeout: float = TIMEOUT) -> None:
    """Refuse a library that does not load, takes sizes in another unit or draws random numbers.

    It is tried once in a process, at the first of the points' devices.
    """
    if not model.sources.files or not points.size:
        return
    first = {name: float(values[0]) for name, values in points.flat(slice(1)).items()}
    device = {name: value for name, value in first.items() if name not in (*VOLTAGES, "temp")}
    switches = [(name, value) for name, value in device.items() if _SWITCH.search(name)]
    key = (model.library.digest, model.user, model.monte_carlo, "m" in device, *switches)
    if key in _passed:
        return
    factor = _size_factor(model)
    if factor and model.user[0] in "mM":
        raise InputError(_unit_advice(model, factor))
    try:
        found = _trial(model, device, 1, timeout)
    except SimulationError as error:
        advice = f" Perhaps {_unit_advice(model, factor)}" if factor else ""
        raise type(error)(f"{model.name} cannot be simulated: {error}{advice}") from None
    per_area = abs(found[1, 0]) / (device["w"] * device["l"] * device.get("m", 1))
    low, high = _USUAL if factor else _POSSIBLE
    if per_area and not low < per_area < high:
        raise InputError(_unit_advice(model, factor or per_area))
    if factor and not per_area:
        warn(f"perhaps {_unit_advice(model, factor)}")
    if not model.monte_carlo and _is_random(model, device, timeout, found):
        raise InputError(_random_advice(model, device, timeout))
    if device.get("m", 1) != 1:
        single = _trial(model, device | {"m": 1.0}, 1, timeout)[0, 0]
        if not model.monte_carlo and np.isclose(found[0, 0], single, rtol=1e-9, atol=0):
            raise InputError(f"{model.name} ignores m: its subcircuit must declare and pass it on")
    _passed.add(key)


def check_turns_on(model: Model, w: float, l: float, *, timeout: float = TIMEOUT) -> None:
    """Refuse a device that its gate does not control, whose results would be only leakage."""
    sign, full = model.polarity, model.polarity * model.supply
    where = Points(w=w, l=l, vg=[-full, full], vd=sign * 0.05)
    vet(model, where, timeout)
    off, on = sign * terminals.run(model, where, ["id"], timeout)["id"]
    if not on > 10 * abs(off):
        raise InputError(
            f"{model.name} does not turn on at Vg = {full:g} V; check its polarity, its supply "
            "and the order of its terminals"
        )


def _trial(model: Model, device: Mapping[str, float], seed: int, timeout: float) -> Array:
    """Return some outputs (rows) of two like transistors (columns), from one load."""
    on = 0.7 * model.polarity * model.supply
    copy = Copy({**device, "temp": 27.0}, np.arange(1), np.array([[on], [on], [0], [0]]))
    seeding = [f".option seed={seed}"] if DRAWS.search(model.library.text) else []
    found = terminals.measure(model, Bench([copy, copy]), ["id", "cgg", "cdd"], timeout, seeding)
    return np.hstack(list(found.values())).T


def _is_random(
    model: Model, device: Mapping[str, float], timeout: float, first: Array | None = None
) -> bool:
    """Mismatch parts the two transistors, and global variation the two loads."""
    if not DRAWS.search(model.library.text):
        return False
    first = _trial(model, device, 1, timeout) if first is None else first
    both = np.hstack([first, _trial(model, device, 2, timeout)])
    return not np.allclose(both, both[:, :1], rtol=1e-7, atol=np.array([[1e-13], [1e-22], [1e-22]]))


def _random_advice(model: Model, device: Mapping[str, float], timeout: float) -> str:
    def is_steady(off: Mapping[str, str]) -> bool:
        params = param_lines({name: "0" for name, flag in off.items() if flag == "--param"})
        steady = model.with_sources(text=f"{model.sources.text}\n{params}")
        instance = {name: 0.0 for name, flag in off.items() if flag == "--set"}
        with suppress(SimulationError):
            return not _is_random(steady, {**device, **instance}, timeout)
        return False

    line = next(one for one in model.library.lines if DRAWS.search(uncommented(one.text)))
    off = dict(list(dict(_switches(model)).items())[:_MOST_SWITCHES])
    cure = "choose a corner or section without statistics"
    if off and is_steady(off):
        for name in reversed(list(off)):  # Keep the fewest that do it.
            rest = {other: flag for other, flag in off.items() if other != name}
            off = rest if rest and is_steady(rest) else off
        cure = f"give {' '.join(f'{flag} {name}=0' for name, flag in off.items())}, or {cure}"
    sections = "".join(f" in section {part}" for _, part in model.sources.files if part)
    return (
        f"{model.name} draws random numbers{sections} (first at {line.where}), so each point would "
        f"be another transistor; {cure}. For Monte Carlo, run a campaign"
    )


def _switches(model: Model) -> Iterator[tuple[str, str]]:
    """Yield what may turn statistics on, the likeliest first, with the option that sets each."""
    values: dict[str, tuple[str, str]] = {}
    for statement in statements(model.library.lines):
        bare, assigned = statement.split()
        if bare[:1] == [".param"] or bare[:2] == [".subckt", model.placement.target.lower()]:
            flag = "--param" if bare[0] == ".param" else "--set"
            values |= {name: (value, flag) for name, value in assigned.items()}
    drawing = " ".join(one.text for one in model.library.lines if DRAWS.search(one.text)).lower()
    ones = [
        name for name, (value, _) in values.items() if re.fullmatch(r"['{]?1(\.0*)?['}]?", value)
    ]
    named = sorted(filter(_SWITCH.search, ones), key=lambda name: "sw" not in name)
    beside = [
        name for name in ones if name in re.findall(r"\w+", drawing) and values[name][1] != "--set"
    ]
    yield from ((name, values[name][1]) for name in named or beside)


def _size_factor(model: Model) -> float | None:
    """Return how many times too large the sizes look from the line and the scale, if they do."""
    options = "\n".join(f".option {option}" for option in model.sources.options)
    scales = _SCALE.findall(f"{model.library.text}\n{options}")
    for size in "wl":
        field = re.search(rf"\{{{size}(_um)?\}}(\S?)", model.user)
        with suppress(InputError):  # A scale that is an expression is left to the trial.
            scale = parse_number(scales[-1]) if scales and model.user[0] not in "nN" else 1.0
            if field and field[2] in ("", "u"):
                factor = scale * (1e6 if field[1] else 1) * (1e-6 if field[2] else 1)
                if not 1e-2 < factor < 1e2:
                    return factor
    return None


def _unit_advice(model: Model, factor: float) -> str:
    if factor > 1:
        return f"{model.name} takes sizes in metres: write {{w}} and {{l}} in the instance line"
    return (
        f"{model.name} takes sizes in micrometres, as after .option scale=1u: write {{w_um}} and "
        "{l_um} in the instance line"
    )
