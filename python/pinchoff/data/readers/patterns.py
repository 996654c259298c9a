"""Values in paths: those that a pattern such as `{temp}/{device}.csv` names, and plain ones."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from pinchoff.base.errors import InputError, unknown_name
from pinchoff.data.readers.quantities import KINDS, LABELS, MEASURED, plain_unit, quantity_named
from pinchoff.data.readers.statements import Rank, Statement, state, statements_in

_MOST_WILDCARDS = 6
_TOKEN = re.compile(r"\{([^{}]*)\}|\*\*/?|\*|\?|[^{}*?]+|[{}]")
_NUMBER = r"[-+mn]?(?:\d+(?:[.,punV]\d+)?|\.\d+)(?:e[-+]?\d+)?(?: ?[a-zµμ°]{1,4}?)??"
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}


@dataclass(frozen=True)
class Pattern:
    """Fits the end of a path, with or without its suffix, or some of its folders."""

    text: str
    expression: re.Pattern[str]
    fields: tuple[tuple[str, str], ...]

    def fit(self, path: Path) -> re.Match[str] | None:
        whole = Path(os.path.abspath(path))  # noqa: PTH100 (links keep their own names)
        tried = (whole.with_suffix("") if whole.name else whole, whole, *whole.parents)
        return next(filter(None, (self.expression.search(one.as_posix()) for one in tried)), None)

    def values(self, path: Path, rank: Rank) -> tuple[list[Statement], str] | None:
        """Return what a path states and the device's name, or None if it does not fit."""
        if (match := self.fit(path)) is None:
            return None
        stated, labels = [], []
        for (name, unit), text in zip(self.fields, match.groups(), strict=True):
            if name in LABELS:
                labels.append(text)
                continue
            said = state(name, _spelt_out(text), text, f"the pattern {self.text}", rank, unit)
            if name == "temp" and not said.has_unit and said.value > 0:
                raise InputError(
                    f"{path}: is {text} in K or in C? Write {{temp:K}} or {{temp:C}} in the pattern"
                )
            stated.append(said)
        return stated, "_".join(labels)


def compile_pattern(text: str) -> Pattern:
    """Read a pattern of `{name}`, `{name:unit}`, `*`, `**` and `?`."""
    tokens = list(_TOKEN.finditer(text.replace("\\", "/").removeprefix("./").rstrip("/")))
    parts, fields = [], []
    for token, after in zip(tokens, [*(token[0] for token in tokens[1:]), ""], strict=False):
        if token[0] in "{}":
            raise InputError(f"the pattern {text!r} has a {token[0]} without its partner")
        if token[1] is None:
            parts.append(_WILDCARDS.get(token[0]) or re.escape(token[0]))
            continue
        name, unit = _field(token[1], after, text)
        fields.append((name, unit))
        # A number's unit is greedy before a wildcard, which would else take it.
        number = _NUMBER.replace("?)??", ")?") if after[:1] in ("*", "{") else _NUMBER
        parts.append("([^/]+?)" if name in LABELS else rf"(?<![\d.])({number})")
    if not parts or sum("[^/]" in part or ".*" in part for part in parts) > _MOST_WILDCARDS:
        raise InputError(f"a pattern needs some text, and at most {_MOST_WILDCARDS} names and *")
    parts = [part.replace("[^/]*", "[^/]*?") for part in parts]
    return Pattern(text, re.compile(f"(?:^|/){''.join(parts)}$", re.IGNORECASE), tuple(fields))


def _field(text: str, after: str, pattern: str) -> tuple[str, str]:
    """Return a field's name and unit, which may also follow it, as in `{temp}K`."""
    key, _, unit = (part.strip() for part in text.lower().partition(":"))
    if key in LABELS:
        return key, ""
    name = quantity_named(key)
    if name is None or name in MEASURED:
        known = [*(name for name in KINDS if name not in MEASURED), *LABELS]
        raise InputError(f"the pattern {pattern!r}: {unknown_name('field', key, known)}")
    powers = KINDS[name].powers
    if unit and plain_unit(unit) not in powers:
        raise InputError(
            f"the pattern {pattern!r}: {name} needs a unit such as {KINDS[name].example}"
        )
    following = plain_unit(re.split(r"[^A-Za-zµμ°]", after.lstrip(" "))[0])
    following += "v" * (following == "m" and "mv" in powers)
    return name, plain_unit(unit) or (following if following in powers else "")


def _spelt_out(text: str) -> str:
    """Read a number as names of files write it: `m40C`, `0u13`, `1V2`."""
    text = re.sub(r"^[mn]", "-", text, flags=re.IGNORECASE)
    return re.sub(r"(\d)([unV])(\d+).*", r"\1.\3\2", text, flags=re.IGNORECASE).lower()


def path_statements(path: Path, root: Path) -> list[Statement]:
    """Return what a file's name and folders say plainly, as `77K` does. The nearest holds.

    Folders count from the one that was given on, or else from the file's own.
    """
    top = Path(os.path.abspath(root if root != path else path.parent))  # noqa: PTH100
    below = path.parent.relative_to(root).parts if root != path else ()
    given = () if root.is_absolute() else root.parts[:-1]
    found: dict[str, list[Statement]] = {}
    for name in (*given, top.name, *below, path.stem):
        stated = [one for one in statements_in(name, "its path", Rank.PATH) if one.name]
        found |= {one.name: [s for s in stated if s.name == one.name] for one in stated}
    return [statement for stated in found.values() for statement in stated]
