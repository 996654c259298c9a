"""Whatever is public stays public: public_surface.txt lists it, one promise a line.

To record an addition, run this file: `python tests/test_public_surface.py`. It only adds lines.
"""

import dataclasses
import inspect
import sys
import typing
from functools import cached_property
from pathlib import Path

import pinchoff
import typer
from pinchoff import theory
from pinchoff.cli import app
from pinchoff.models.parameters import output_table, parameter_table

LISTING = Path(__file__).with_name("public_surface.txt")
HEADER = "# Users rely on every line. Never edit or remove one; see test_public_surface.py.\n"
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pinchoff, theory)
    for name in module.__all__
}
# Users only read the other classes.
MADE_BY_USERS = ("Card", "CardInfo", "ForeignModel", "KitDevice", "ReadOptions", "WholeKit")


def call_lines(name, function):
    """Each optional keyword has its own line, so that a new one is an addition."""
    signature = inspect.signature(function)
    arguments = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    arguments = [p for p in arguments if p.name != "self"]
    optional = [p for p in arguments if p.kind is p.KEYWORD_ONLY and p.default is not p.empty]
    line = f"{name}{inspect.Signature([p for p in arguments if p not in optional])}"
    if inspect.isfunction(function) and name in PUBLIC and ".theory." not in name:
        returned = signature.return_annotation
        line += f" -> {getattr(returned, '__name__', str(returned)).removeprefix('xr.')}"
    yield line
    yield from (f"{name}(..., {p})" for p in optional)


def class_lines(name, kind):
    if issubclass(kind, Exception):
        yield from (f"{name} derives from {base.__name__}" for base in kind.__bases__)
        return
    if kind.__name__ in MADE_BY_USERS or ".theory." in name:
        yield from call_lines(name, kind)
    fields = [field.name for field in dataclasses.fields(kind)]
    for member in dict.fromkeys([*fields, *vars(kind)]):
        if member.startswith("_") and member != "__bool__":
            continue
        if member in fields or isinstance(vars(kind)[member], property | cached_property):
            yield f"{name}.{member}"
        else:
            yield from call_lines(f"{name}.{member}", vars(kind)[member])


def python_lines():
    for name, value in PUBLIC.items():
        yield from (class_lines if inspect.isclass(value) else call_lines)(name, value)


def command_lines(name, command):
    yield name
    for option in command.params:
        traits = ["takes a value"] * (not getattr(option, "is_flag", False))
        traits += ["repeatable"] * (option.multiple or option.nargs == -1)
        traits += ["required"] * option.required
        traits += [f"default {option.default}"] * bool(option.default)
        flags = option.opts if option.param_type_name == "option" else [option.name.upper()]
        yield from (f"{name} {flag}: {', '.join(traits) or 'a switch'}" for flag in flags)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from command_lines(f"{name} {word}", subcommand)


def model_lines():
    """A card leaves out what is at its default, so a new default would change users' devices."""
    for p in parameter_table().values():
        place = "instance" if p.is_instance else "card"
        yield f"{place} parameter {p.name} = {p.default!r} {p.unit}".rstrip()
    yield from (f"output {o.name} {o.unit}".rstrip() for o in output_table().values())


def surface():
    commands = command_lines("pinchoff", typer.main.get_command(app))
    return [*python_lines(), *commands, *model_lines()]


def promises():
    return [line for line in LISTING.read_text().splitlines() if not line.startswith("#")]


def broken():
    today = set(surface())
    return [line for line in promises() if line not in today]


def test_nothing_public_was_removed_or_changed():
    assert not (lines := broken()), "Users rely on these; put them back:\n" + "\n".join(lines)


def test_every_addition_is_recorded():
    new = sorted(set(surface()) - set(promises()))
    advice = "If these are to stay public for ever, run python tests/test_public_surface.py"
    assert not new, f"{advice}:\n" + "\n".join(new)


def our_classes(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith("pinchoff"):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from our_classes(argument)


def test_what_is_public_returns_only_what_is_public():
    reached = set()
    for value in PUBLIC.values():
        if dataclasses.is_dataclass(value):
            types = [f.type for f in dataclasses.fields(value) if not f.name.startswith("_")]
        else:
            types = [value.__annotations__["return"]] if inspect.isfunction(value) else []
        reached |= {kind for annotation in types for kind in our_classes(annotation)}
    assert pinchoff.Finding in reached
    assert reached <= set(PUBLIC.values())


if __name__ == "__main__":
    if lost := broken():
        sys.exit("Users rely on these; put them back:\n" + "\n".join(lost))
    LISTING.write_text(HEADER + "".join(f"{line}\n" for line in surface()))
