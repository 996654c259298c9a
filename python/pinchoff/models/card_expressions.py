"""Having ngspice work out a card's expressions, and the `.if` blocks around it."""

from collections.abc import Iterable, Iterator, Sequence

from pinchoff.base.errors import InputError, SimulationError
from pinchoff.base.numbers import significant
from pinchoff.models.spice_text import DRAWS, Line, Statement
from pinchoff.ngspice.simulator import simulate

_CALCULATING = (".param", ".func", ".if", ".elseif", ".else", ".endif")

# A `.model` statement, with the values on it that are not plain numbers.
Candidate = tuple[Statement, Sequence[Line]]


def evaluated(
    found: Sequence[Statement], candidates: Sequence[Candidate]
) -> list[tuple[Statement, list[float]]]:
    """Return those of the candidates that ngspice would load, each with its values."""
    where = candidates[0][0].words[0].where
    deck = "\n".join(["card", "vreference reference 0 0", *_lines(found, candidates)])
    try:
        runs = [
            simulate(f"{deck}\n.option seed={seed}", ["op"], None).vectors
            for seed in (1, 2)[: 2 if DRAWS.search(deck) else 1]
        ]
    except SimulationError as error:
        raise InputError(f"{where}: the card's expressions cannot be worked out: {error}") from None
    values = [{name: significant(vector[0], 15) for name, vector in run.items()} for run in runs]
    for number, (_, expressions) in enumerate(candidates):
        for index, word in enumerate(expressions):
            if len({one.get(f"x{number}_{index}") for one in values}) > 1:
                raise InputError(
                    f"{word.where}: {word.text[:60]} draws random numbers, so it is no one card; "
                    "turn its statistics off, or run Monte Carlo as a campaign"
                )
    return [
        (model, [values[0][f"x{number}_{index}"] for index in range(len(expressions))])
        for number, (model, expressions) in enumerate(candidates)
        if f"x{number}" in values[0]
    ]


def is_conditional(found: Iterable[Statement], model: Statement) -> bool:
    """Say whether a statement stands inside `.if`."""
    depth = 0
    for statement in found:
        if statement is model:
            break
        depth += {".if": 1, ".endif": -1}.get(statement.words[0].text, 0)
    return depth > 0


def _lines(found: Sequence[Statement], candidates: Sequence[Candidate]) -> Iterator[str]:
    """Yield the parameters and conditions, with a source for each candidate and each value."""
    numbers = {id(model): number for number, (model, _) in enumerate(candidates)}
    depth = 0
    for statement in found:
        kind = statement.words[0].text
        depth += {".subckt": 1, ".ends": -1}.get(kind, 0)
        if (number := numbers.get(id(statement))) is not None:
            if depth > 0:
                raise InputError(
                    f"{statement.words[0].where}: this card depends on its subcircuit's "
                    "parameters; place that with --include and --instance"
                )
            yield f"vx{number} x{number} 0 1"
            for index, word in enumerate(candidates[number][1]):
                expression = word.text.strip("{}'")
                yield f"vx{number}_{index} x{number}_{index} 0 {{{expression}}}"
        elif kind in _CALCULATING and depth <= 0:
            yield from (line.text for line in statement.lines)
