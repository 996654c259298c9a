"""What differs between the inputs of a baseline and of today, in words."""

import difflib
from collections.abc import Iterator

from pinchoff.base.schema import Table
from pinchoff.models.spice_text import Statement, numbered, spice_number, statements
from pinchoff.regression import definitions

_TOOLS = {
    "pinchoff_version": "Pinchoff",
    "ngspice_version": "ngspice",
    "compiler_version": "compiler",
}
_MOST_A_FILE = 20
_LONGEST_LINE = 100


def differences(before: Table, after: Table, *, complete: bool = True) -> list[str]:
    """Return a line for each change to the card, the files, the Verilog-A and the tools.

    Unless today's run was `complete`, what it did not load is no news.
    """
    lines = list(_card_changes(before, after))
    old_files, new_files = before.get("files", {}), after.get("files", {})
    for name in old_files | new_files:
        changes = _file_changes(old_files.get(name), new_files.get(name))
        changes = [one for one in changes if complete or not one.endswith("no longer loaded")]
        if len(changes) > _MOST_A_FILE:
            changes[_MOST_A_FILE:] = [f"and {len(changes) - _MOST_A_FILE} more changes"]
        lines += [f"{name.lstrip('./') if name.startswith('../') else name}: {c}" for c in changes]
    old, new = before.get("source", {}), after.get("source", {})
    if old and new and (edited := [name for name in old | new if old.get(name) != new.get(name)]):
        lines.append(f"Verilog-A: {', '.join(edited)} changed")
    for key, tool in _TOOLS.items():
        was, now = before["tools"].get(key), after["tools"].get(key)
        if was and now and was != now:
            lines.append(f"{tool}: {was} -> {now}")
    return lines


def _card_changes(before: Table, after: Table) -> Iterator[str]:
    if ("card" in before) != ("card" in after):
        yield "model: a Pinchoff card is compared with a foreign model"
        return
    old, new = (side.get("defaults", {}) | side.get("card", {}) for side in (before, after))
    for name in old | new:
        given = any(name in side["card"] for side in (before, after))
        # A parameter that a later release adds is no news while the card leaves it alone.
        if old.get(name) != new.get(name) and (given or (name in old and name in new)):
            was, now = (spice_number(v[name]) if name in v else "none" for v in (old, new))
            yield f"{'card' if given else 'model default'}: {name} {was} -> {now}"


def _file_changes(before: Table | None, after: Table | None) -> list[str]:
    if before is None or after is None:
        return ["no longer loaded" if after is None else "newly loaded"]
    if before["hash"] == after["hash"]:
        return []
    if "defines" in before and "defines" in after:
        named = list(definitions.changes(before["defines"], after["defines"]))
        return named or ["changed, but not in what is loaded"]
    if "text" not in before or "text" not in after:
        return ["changed"]
    changes = _value_changes(*(statements(numbered(side["text"])) for side in (before, after)))
    return changes or _line_changes(before["text"], after["text"]) or ["only spacing changed"]


def _value_changes(before: list[Statement], after: list[Statement]) -> list[str]:
    """Name the changed `name=value` pairs, if nothing else differs in any statement."""
    if len(before) != len(after):
        return []
    changes = []
    for was, now in zip(before, after, strict=True):
        (head, old), (new_head, new) = was.split(), now.split()
        if head != new_head:
            return []
        owner = head[1] if head[:1] == [".model"] and head[1:] else " ".join(head[:1])
        changes += [
            f"{owner} {name} {old.get(name, 'none')} -> {new.get(name, 'none')}".strip()
            for name in old | new
            if old.get(name) != new.get(name)
        ]
    return changes


def _line_changes(before: str, after: str) -> list[str]:
    old, new = ([" ".join(line.split()) for line in text.split("\n")] for text in (before, after))
    changes = []
    for kind, first, last, start, stop in difflib.SequenceMatcher(None, old, new).get_opcodes():
        if kind != "equal":
            changes += [f"removed {line[:_LONGEST_LINE]}" for line in old[first:last] if line]
            changes += [
                f"line {number} is now {line[:_LONGEST_LINE]}"
                for number, line in enumerate(new[start:stop], start + 1)
                if line
            ]
    return changes
