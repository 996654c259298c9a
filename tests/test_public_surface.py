"""What the manual shows keeps working: public_surface.txt lists it, one promise a line.

Run this file to record the list again. A line may go only with an upgrade step in CHANGELOG.md.
"""

import dataclasses
import inspect
import re
from functools import cached_property
from pathlib import Path

import pinchoff
import typer
from pinchoff import theory
from pinchoff.cli import app
from pinchoff.models.parameters import output_table, parameter_table

ROOT = Path(__file__).parents[1]
LISTING = Path(__file__).with_name("public_surface.txt")
HEADER = "# Users rely on every line; see test_public_surface.py.\n"
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("testbenches/*.py")]
SHOWN = {
    word
    for page in PAGES
    if page.stem != "development"
    for word in re.findall(r"(?<![\w-])-[\w-]+|\w+", page.read_text())
}
# Users only read the other classes.
MADE_BY_USERS = ("Card", "CardInfo", "ForeignModel", "KitDevice", "ReadOptions", "WholeKit")


def call_lines(name, function):
    """Each optional keyword has its own line, so that a new one is an addition."""
    signature = inspect.signature(function)
    arguments = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    arguments = [p for p in arguments if p.name != "self"]
    optional = [p for p in arguments if p.kind is p.KEYWORD_ONLY and p.default is not p.empty]
    yield name, f"{name}{inspect.Signature([p for p in arguments if p not in optional])}"
    yield from ((f"{name}.{p.name}", f"{name}(..., {p})") for p in optional)


def class_lines(name, kind):
    if issubclass(kind, Exception):
        yield from ((name, f"{name} derives from {base.__name__}") for base in kind.__bases__)
        return
    if kind.__name__ in MADE_BY_USERS or ".theory." in name:
        yield from call_lines(name, kind)
    fields = [field.name for field in dataclasses.fields(kind)]
    for member in (one for one in dict.fromkeys([*fields, *vars(kind)]) if one[0] != "_"):
        if member in fields or isinstance(vars(kind)[member], property | cached_property):
            yield member, f"{name}.{member}"
        else:
            calls = call_lines(f"{name}.{member}", vars(kind)[member])
            yield from ((words.removeprefix(name), line) for words, line in calls)


def python_lines():
    """Yield each line with the words that the manual must hold, for it to be a promise."""
    for module in (pinchoff, theory):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                lines = class_lines if inspect.isclass(value) else call_lines
                yield from lines(f"{module.__name__}.{name}", value)


def command_lines():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            traits = ["takes a value"] * (not getattr(option, "is_flag", False))
            traits += ["repeatable"] * (option.multiple or option.nargs == -1)
            traits += ["required"] * option.required
            traits += [f"default {option.default}"] * bool(option.default)
            is_option = option.param_type_name == "option"
            for flag in option.opts if is_option else [option.name.upper()]:
                line = f"pinchoff {name} {flag}: {', '.join(traits) or 'a switch'}"
                yield flag if is_option else name, line


def model_lines():
    """A card leaves out what is at its default, so a new default would change users' devices."""
    weights = {}
    for p in parameter_table().values():
        quantity, _, shape = p.name.partition("_")
        if shape and p.is_instance:
            continue
        if shape and not p.default:
            weights.setdefault(quantity, []).append(shape)
        else:
            place = "instance" if p.is_instance else "card"
            yield f"{place} parameter {p.name} = {p.default!r} {p.unit}".rstrip()
    yield from (f"weights of {name} = 0: {' '.join(sorted(of))}" for name, of in weights.items())
    yield from (f"output {o.name} {o.unit}".rstrip() for o in output_table().values())


def documented():
    lines = [*python_lines(), *command_lines()]
    return [line for words, line in lines if set(filter(None, words.split("."))) <= SHOWN]


def promises():
    return [line for line in LISTING.read_text().splitlines() if not line.startswith("#")]


def test_nothing_promised_was_removed_or_changed():
    today = {*(line for _, line in [*python_lines(), *command_lines()]), *model_lines()}
    assert [line for line in promises() if line not in today] == []


def test_what_the_manual_shows_is_promised():
    new = sorted(set(documented()) - set(promises()))
    assert not new, "Run python tests/test_public_surface.py to record:\n" + "\n".join(new)


if __name__ == "__main__":
    LISTING.write_text(HEADER + "".join(f"{line}\n" for line in [*documented(), *model_lines()]))
