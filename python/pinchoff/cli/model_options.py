"""CARD, or the options that describe a foreign model, for the commands that take either."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import parse_number
from pinchoff.cli.options import CARD_HELP, text
from pinchoff.cli.output import check_destinations

if TYPE_CHECKING:
    from pinchoff.models.model import Model


def _model_from_options(
    card: Annotated[
        str | None,
        typer.Argument(metavar="CARD", help=f"{CARD_HELP} Omit it for a foreign model."),
    ] = None,
    include: Annotated[
        list[str] | None, text("--include", "FILE", "Foreign model: a file to load. Repeatable.")
    ] = None,
    lib: Annotated[
        list[str] | None,
        text("--lib", "FILE:SECTION", "Foreign model: a library section to load. Repeatable."),
    ] = None,
    instance: Annotated[
        str | None,
        text("--instance", "LINE", "Foreign model: as 'M1 {d} {g} {s} {b} nch w={w} l={l}'."),
    ] = None,
    osdi: Annotated[
        list[str] | None, text("--osdi", "FILE", "Foreign model: a plugin to load. Repeatable.")
    ] = None,
    polarity: Annotated[
        str | None, text("--polarity", "n|p", "Foreign model: its polarity; n by default.")
    ] = None,
    supply: Annotated[
        str | None, text("--supply", "VOLTS", "The supply; by default the card's, or else 1.2.")
    ] = None,
) -> "Model":
    from dataclasses import replace

    from pinchoff.models.foreign import ForeignModel
    from pinchoff.models.loading import load_model

    volts = None if supply is None else parse_number(supply, "--supply")
    if card is not None:
        if include or lib or instance or osdi or polarity:
            raise InputError("give either CARD or the options of a foreign model, not both")
        ours = load_model(card)
        return ours if volts is None else replace(ours, info=replace(ours.info, supply=volts))
    if instance is None:
        raise InputError("give a CARD, or a foreign model with --instance and --include or --lib")
    foreign = ForeignModel(
        instance,
        include=include or (),
        lib=[_library_section(given) for given in lib or ()],
        osdi=osdi or (),
        polarity=polarity or "n",
        supply=1.2 if volts is None else volts,
    )
    return replace(m := load_model(foreign), origin=_Given(m.origin, foreign))


def takes_model(
    command: Callable[..., None], *, optional: bool = False, cards: bool = True
) -> Callable[..., None]:
    """Offer CARD and the foreign-model options, and pass the model as the first argument.

    No `Path` option of the command may then name one of the model's own files. A command may
    declare one of these options itself, to have its value with or without a model.
    """
    card, *foreign = inspect.signature(_model_from_options).parameters.values()
    leading = [card] if cards else []
    own = list(inspect.signature(command).parameters.values())[1:]
    shared_names = {p.name for p in foreign} & {p.name for p in own}
    foreign = [p for p in foreign if p.name not in shared_names]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*leading, *own, *foreign)]

    @functools.wraps(command)
    def run(**options: Any) -> None:
        given = {shared.name: options.pop(shared.name) for shared in (*leading, *foreign)}
        if optional and not any(given.values()):
            return command(None, **options)
        if not cards and given["instance"] is None:
            flag = next(name for name, value in given.items() if value)
            raise InputError(f"--{flag} is for a foreign model, which needs --instance")
        model = _model_from_options(**given, **{name: options[name] for name in shared_names})
        paths = {name: path for name, path in options.items() if isinstance(path, Path)}
        suite = [paths.pop("suite")] if "suite" in paths else []
        check_destinations(paths.values(), [*model.files, *suite])
        command(model if cards else model.origin["given"], **options)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def takes_optional_model(command: Callable[..., None]) -> Callable[..., None]:
    """As `takes_model`, but pass None if no model is named."""
    return takes_model(command, optional=True)


def takes_foreign_model(command: Callable[..., None]) -> Callable[..., None]:
    """As `takes_optional_model`, but without CARD."""
    return takes_model(command, optional=True, cards=False)


def _library_section(given: str) -> tuple[str, str]:
    file, _, section = given.rpartition(":")
    if not file or not section:
        raise InputError(f"--lib takes FILE:SECTION, not {given!r}")
    return file, section


class _Given(dict[str, Any]):
    """To be removed when `fit` takes a Model."""

    def __init__(self, origin: Any, given: object) -> None:
        super().__init__(origin)
        self.given = given

    def __missing__(self, _key: str) -> object:
        return self.given
