"""Finding the points that are to blame when a simulation of many fails."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from pinchoff.base.errors import SimulationError, SimulationTimeout

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")


def by_halves(
    attempt: Callable[[_Part], _Result],
    part: _Part,
    halve: Callable[[_Part], Sequence[_Part]],
    *,
    again: bool = True,
) -> Iterator[tuple[_Part, _Result | SimulationError]]:
    """Yield, in order, the largest parts that can be simulated and the smallest that cannot.

    `halve` gives nothing for a single point. A timeout is raised: splitting would take too long.
    """
    try:
        found = attempt(part)
    except SimulationTimeout:
        raise
    except SimulationError as error:
        # The whole is tried twice, so that a simulator that was killed changes no digit.
        for smaller in (parts := [part] if again else halve(part)):
            yield from by_halves(attempt, smaller, halve, again=False)
        if not parts:
            yield part, error
    else:
        yield part, found
