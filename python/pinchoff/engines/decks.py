"""Running a user's deck at many conditions, with the results that bare ngspice gives.

The program is the authority. A kept simulator is far faster on small circuits, but a script may
leave something behind in it. So it is used only after it has twice repeated a run of the program.
"""

import hashlib
import time
from collections.abc import Sequence
from dataclasses import replace

from pinchoff.base.errors import SimulationError
from pinchoff.models.control import verb
from pinchoff.models.deck import Condition, Deck
from pinchoff.ngspice.output import Ending, Run, read_log
from pinchoff.ngspice.program import KEEP_PLOTS, run_program
from pinchoff.ngspice.scripts import Rerunner
from pinchoff.ngspice.simulator import TIMEOUT

_WORTH_KEEPING = 4  # runs still to come
_SLOW = 2.0  # s; a longer run gains nothing from a kept simulator

# By script, what a kept simulator must give; nothing, if it failed its trial.
_names: dict[str, frozenset[str]] = {}


def run(
    deck: Deck,
    condition: Condition | None = None,
    timeout: float | None = TIMEOUT,
    commands: Sequence[str] = (),
    *,
    plots: bool = False,
) -> Run:
    """Run a deck once in the program: its values, its `plots` if asked, and how it ended.

    Any `commands` take the place of the deck's own, of which those that draw or write are left out.
    """
    condition, steps = condition or Condition(), []
    for command in [*(commands or deck.script.unattended), "quit"]:
        loses_plots = plots and verb(command) in ("destroy", "quit", "exit")
        steps += [*KEEP_PLOTS, command] if loses_plots else [command]
    text, sources = deck.text(condition, steps[:-1]), deck.sources
    plugins, startup = deck.compiled_plugins(), sources.startup_commands
    found = run_program(text, plugins, timeout, startup, sources.data, deck.script.echoed)
    return judged(found, deck, condition)


def judged(found: Run, deck: Deck, condition: Condition) -> Run:
    """Return a run as a failure if it missed its temperature, or a measurement of the deck."""
    for temp in found.temps:
        if condition.temp is not None and abs(temp - condition.temp) > 1e-3:
            fault = f"the netlist itself set the temperature to {temp:g}"
            return found.broken_off(Ending.ABORTED, fault)
    return found.owing(deck.script.measured)


def run_in_program(
    deck: Deck, condition: Condition, timeout: float = TIMEOUT, commands: Sequence[str] = ()
) -> Run:
    """Return one run of a campaign."""
    found = run(deck, condition, timeout, commands)
    if found.ending is Ending.KILLED and found.seconds:  # Perhaps for want of memory.
        found = run(deck, condition, timeout, commands)
    found.warn_of_lost_values()
    if found.ending is Ending.KILLED and not found.seconds:
        return replace(found, temps=frozenset([condition.temp or 0.0]))
    return found


def run_conditions(
    deck: Deck, conditions: Sequence[Condition], timeout: float = TIMEOUT
) -> list[Run]:
    """Return the values of each run. Those that differ only in their seed should be neighbours."""
    script = repr([deck.own, deck.script, deck.library.lasting, deck.sources.plugins])
    key = hashlib.sha256(script.encode(errors="replace")).hexdigest()
    kept = Rerunner(
        deck.compiled_plugins(),
        [*deck.sources.startup_commands, f"* {key}"],
        timeout,
        deck.sources.data,
    )
    usable = deck.script.is_repeatable and all(one.seed for one in conditions)
    found: list[Run] = []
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


def _rerun(kept: Rerunner, deck: Deck, condition: Condition) -> Run:
    commands = [command.lower() for command in deck.script.unattended]
    try:
        log = kept.log(deck.circuit(condition._replace(seed=None)), commands, condition.seed or 1)
    except SimulationError:
        log = []
    if not (found := judged(read_log(log, deck.script.echoed), deck, condition)).values:
        kept.close(healthy=False)  # One failed load can spoil every later one.
    return found
