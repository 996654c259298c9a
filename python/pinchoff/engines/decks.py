"""Running a user's deck once in the ngspice program, and judging how the run went."""

from collections.abc import Sequence

from pinchoff.models.control import verb
from pinchoff.models.deck import Condition, Deck
from pinchoff.ngspice.output import Ending, Run
from pinchoff.ngspice.program import KEEP_PLOTS, run_program
from pinchoff.ngspice.simulator import TIMEOUT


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
