"""Running a user's deck at many conditions, with the results that bare ngspice gives.

The program is the authority. A kept simulator is far faster on small circuits, but a script may
leave something behind in it. So it is used only after it has twice repeated a run of the program.
"""

import hashlib
import time
from collections.abc import Sequence
from dataclasses import replace

from pinchoff.base.errors import SimulationError, SimulationTimeout
from pinchoff.models.deck import Condition, Deck
from pinchoff.ngspice.readings import Readings, read_log
from pinchoff.ngspice.scripts import Rerunner, program_log
from pinchoff.ngspice.simulator import TIMEOUT

_WORTH_KEEPING = 4  # runs still to come
_SLOW = 2.0  # s; a longer run gains nothing from a kept simulator

# By script, what a kept simulator must give; nothing, if it failed its trial.
_names: dict[str, frozenset[str]] = {}


def run_in_program(
    deck: Deck, condition: Condition, timeout: float = TIMEOUT, commands: Sequence[str] = ()
) -> Readings:
    """Return one run's values. Whatever goes wrong in the simulator is their `fault`.

    Any `commands` take the place of the deck's own.
    """
    text = deck.text(condition, commands or deck.script.unattended)
    try:
        job = text, deck.compiled_plugins(), timeout, _set(deck), deck.folder
        log, status = program_log(*job)
        if status < 0:  # It was killed, perhaps for want of memory.
            log, status = program_log(*job)
    except SimulationTimeout as error:
        return Readings(fault=str(error), temps=frozenset([condition.temp or 0.0]))
    found = _read(deck, condition, log)
    if status < 0 or (status and not found.fault):
        return Readings(
            {}, f"ngspice ended with status {status}. {found.fault}".strip(), found.temps
        )
    return found


def run_conditions(
    deck: Deck, conditions: Sequence[Condition], timeout: float = TIMEOUT
) -> list[Readings]:
    """Return the values of each run. Those that differ only in their seed should be neighbours."""
    script = repr([deck.own, deck.script, deck.library.lasting, deck.sources.plugins])
    key = hashlib.sha256(script.encode(errors="replace")).hexdigest()
    kept = Rerunner(deck.compiled_plugins(), [*_set(deck), f"* {key}"], timeout)
    usable = deck.script.is_repeatable and all(one.seed for one in conditions)
    found: list[Readings] = []
    try:
        for index, condition in enumerate(conditions):
            # The library words some complaints differently, so the program repeats a faulty run.
            one = _rerun(kept, deck, condition) if usable and _names.get(key) else None
            if one and not one.fault and one.values.keys() >= _names[key]:
                found.append(one)
                continue
            start = time.monotonic()
            found.append(one := run_in_program(deck, condition, timeout))
            quick = time.monotonic() - start < _SLOW and len(conditions) - index > _WORTH_KEEPING
            if usable and quick and key not in _names and one.values and not one.fault:
                repeats = all(_rerun(kept, deck, condition) == one for _ in range(2))
                _names[key] = frozenset(one.values if repeats else ())
    except BaseException:
        kept.close(healthy=False)
        raise
    kept.close(healthy=bool(_names.get(key)))
    return found


def _rerun(kept: Rerunner, deck: Deck, condition: Condition) -> Readings:
    commands = [command.lower() for command in deck.script.unattended]
    try:
        log = kept.log(deck.circuit(condition._replace(seed=None)), commands, condition.seed or 1)
    except SimulationError:
        log = []
    if not (found := _read(deck, condition, log)).values:
        kept.close(healthy=False)  # One failed load can spoil every later one.
    return found


def _read(deck: Deck, condition: Condition, log: Sequence[str]) -> Readings:
    found = read_log(log, deck.script.echoed)
    for temp in found.temps:
        if condition.temp is not None and abs(temp - condition.temp) > 1e-3:
            return Readings({}, f"the netlist itself set the temperature to {temp:g}", found.temps)
    owed = [name for name in deck.script.measured if name not in found.values]
    if owed and not found.fault:
        return replace(found, fault=f"no value for {', '.join(owed)}")
    return found


def _set(deck: Deck) -> list[str]:
    return [f"set {setting}" for setting in deck.sources.startup]
