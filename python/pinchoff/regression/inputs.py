"""What a baseline's results depend on, and what differs in that today, in words.

Of a file that is too large to copy, a baseline keeps what it defines, so that an edit can be named.
"""

import difflib
import hashlib
import os
import re
from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from pinchoff.base.errors import InputError
from pinchoff.base.schema import Table
from pinchoff.base.text import first_few
from pinchoff.models.deck import Deck
from pinchoff.models.includes import closes_section, section_opened
from pinchoff.models.model import Model
from pinchoff.models.parameters import parameter_table
from pinchoff.models.provenance import tool_versions
from pinchoff.models.sources import Library, Sources
from pinchoff.models.spice_text import Line, every_statement, numbered, spice_number
from pinchoff.toolchain.compiler import our_source, source_files

# A whole design kit would make the baseline large; past this, a file keeps only what is loaded.
MAX_COPIED = 300_000

_TOOLS = {"pinchoff": "Pinchoff", "ngspice": "ngspice", "compiler": "compiler"}
_MOST_A_FILE = 20
_LONGEST_LINE = 100

Definitions = dict[str, dict[str, str]]

_HEAD = "(line)"  # stands for the words before a statement's first assignment
_ASSIGNMENT = re.compile(r"""\{[^{}]*\}|'[^']*'|(?<![\w.])([a-z_]\w*)\s*=(?!=)""")
_BIN = re.compile(r"\.\d+$")


def relative_path(path: Path, home: Path) -> str:
    """Return a path from `home`, through the links that the user named where that leads there."""
    real = os.path.realpath(path)
    named = os.path.relpath(path, home)
    if os.path.realpath(home / named) != real:
        named = os.path.relpath(real, os.path.realpath(home))
    if named.encode(errors="replace").decode() != named:
        raise InputError(f"a baseline cannot hold the name {path}, which is not UTF-8; rename it")
    return Path(named).as_posix()


def _file_records(libraries: Sequence[Library], home: Path, known: Table, room: int) -> Table:
    """Return each file's hash by its path from `home`, and what would explain an edit to it.

    That is its text while there is room, and else what it defines. A file whose hash is `known`
    needs neither. Our own Verilog-A is left out.
    """
    records: Table = {}
    for path, text in {k: v for one in libraries for k, v in one.texts.items()}.items():
        name = relative_path(path, home)
        record = records[name] = {"hash": fingerprint(text.encode())}
        old = known.get(name, {})
        if "text" in old or (len(text) <= room and "defines" not in old):
            record["text"] = text
            room -= len(text)
        elif old.get("hash") != record["hash"]:
            file = str(path)
            loaded = (line for one in libraries for line in one.lines if line.file == file)
            record["defines"] = packed(definitions(text, loaded))
    for files in (files for one in libraries for files in one.plugin_files):
        if next(iter(files)).parent != our_source().parent:
            records |= {relative_path(k, home): {"hash": fingerprint(v)} for k, v in files.items()}
    return records


def fingerprint(content: bytes) -> str:
    """Return a short hash."""
    return hashlib.sha256(content).hexdigest()[:16]


def _text_hash(content: bytes) -> str:
    return fingerprint(content.replace(b"\r\n", b"\n"))


def describe_inputs(
    decks: Mapping[Path, Deck], models: Sequence[Model], home: Path, known: Table, *, copies: bool
) -> Table:
    """Return all that the results of models and circuits depend on, to explain a later change.

    `known` is what a baseline holds of that, and `copies` allows the text of small files.
    """
    netlists = (Sources(((path, None),), plugins=d.sources.plugins) for path, d in decks.items())
    libraries = [*map(Library, netlists), *(model.library for model in models)]
    plugins = dict.fromkeys(plugin for one in libraries for plugin in one.plugins)
    inputs: Table = {"tools": tool_versions(plugins)}
    inputs["tools"].pop("source_hash", None)
    if our_source() in plugins:
        inputs["source"] = {name: _text_hash(text) for name, text in sorted(source_files().items())}
    for card in filter(None, (model.card for model in models)):
        # A weight at zero and a value that means "not given" are no news, and would fill the file.
        table = [p for p in parameter_table().values() if p.default or "_" not in p.name]
        unset = [p for p in table if p.name not in card.parameters and not p.is_optional]
        inputs["card"] = dict(card.parameters)
        inputs["defaults"] = {parameter.name: parameter.default for parameter in unset}
    files = _file_records(libraries, home, known.get("files", {}), MAX_COPIED if copies else 0)
    for path in (path for deck in decks.values() for path in deck.files if path not in plugins):
        files.setdefault(relative_path(path, home), {"hash": _text_hash(path.read_bytes())})
    return inputs | ({"files": files} if files else {})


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
        lines.append(f"Verilog-A: {first_few(edited)} changed")
    for key, tool in _TOOLS.items():
        was, now = (side["tools"].get(f"{key}_version") for side in (before, after))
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
        named = changed_definitions(unpacked(before["defines"]), unpacked(after["defines"]))
        return list(named) or ["changed, but not in what is loaded"]
    if "text" not in before or "text" not in after:
        return ["changed"]
    old, new = (definitions(side["text"], numbered(side["text"])) for side in (before, after))
    # Values are named if nothing else differs in any statement.
    heads = [[(owner, values.get(_HEAD)) for owner, values in side.items()] for side in (old, new)]
    named = changed_definitions(old, new) if heads[0] == heads[1] else iter(())
    return list(named) or _line_changes(before["text"], after["text"]) or ["only spacing changed"]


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


def definitions(text: str, loaded: Iterable[Line]) -> Definitions:
    """Return the values in the lines that are loaded of a file, by what they belong to."""
    marks = [(0, "")]
    for line in numbered(text) if re.search(r"(?im)^\s*\.endl", text) else ():
        if (name := section_opened(line)) or closes_section(line):
            marks.append((line.number, f" in section {name}" if name else ""))
    found: Definitions = {}
    inside: list[str] = []
    counts: Counter[str] = Counter()
    for statement in every_statement(sorted(set(loaded), key=lambda line: line.number)):
        head, values = _split(statement.code)
        if not statement.code:  # A command in a comment.
            continue
        kind, *words = head.split() or [""]
        if kind == ".ends":
            inside = inside[:-1]
            continue
        name = words[0] if kind in (".model", ".subckt") and words else kind
        section = marks[bisect(marks, (statement.lines[0].number, "~")) - 1][1]
        owner = " of ".join([name, *inside[::-1]]) + section
        if kind == ".subckt":
            inside.append(name)
        elif kind == ".param":
            found.setdefault(owner, {}).update(values)
            continue
        counts[owner] += 1
        owner += f" (number {counts[owner]})" if counts[owner] > 1 else ""
        found[owner] = {_HEAD: "_".join(words[1:] if kind == ".model" else words)} | values
    return found


def packed(found: Definitions) -> dict[str, str]:
    """Return one text for each owner. A bin holds only what differs from its model's first."""
    texts: dict[str, str] = {}
    firsts: Definitions = {}
    for owner, values in found.items():
        first = firsts.setdefault(_family(owner), values)
        if first is not values:
            values = {k: values.get(k, "") for k in first | values if first.get(k) != values.get(k)}
        texts[owner] = " ".join(f"{name}={value}" for name, value in values.items())
    return texts


def unpacked(texts: Mapping[str, str]) -> Definitions:
    """Undo `packed`."""
    found: Definitions = {}
    firsts: Definitions = {}
    for owner, text in texts.items():
        values = dict(word.partition("=")[::2] for word in text.split())
        merged = firsts.setdefault(_family(owner), values) | values
        found[owner] = {name: value for name, value in merged.items() if value}
    return found


def changed_definitions(old: Definitions, new: Definitions) -> Iterator[str]:
    """Name each value that differs."""
    for owner in old | new:
        if owner not in old or owner not in new:
            yield f"{owner} is {'newly' if owner in new else 'no longer'} loaded"
            continue
        for name in old[owner] | new[owner]:
            was, now = (side[owner].get(name, "none") for side in (old, new))
            if was != now:
                yield f"{owner}: {name} {_around(was, now)} -> {_around(now, was)}"


def _around(text: str, other: str) -> str:
    """Cut a long expression down to where it parts from the other."""
    start = max(len(os.path.commonprefix([text, other])) - 40, 0)  # noqa: RUF071 (no paths)
    before, after = "..." if start else "", "..." if len(text) > start + 80 else ""
    return before + text[start : start + 80] + after


def _family(owner: str) -> str:
    name, _, place = owner.partition(" ")
    return f"{_BIN.sub('.', name)} {place}"


def _split(code: str) -> tuple[str, dict[str, str]]:
    """Return what precedes the first assignment, and each whole value without its spaces."""
    found = [match for match in _ASSIGNMENT.finditer(code) if match[1]]
    starts = [*(match.start() for match in found), len(code)]
    values = {
        m[1]: "".join(code[m.end() : end].split()) for m, end in zip(found, starts[1:], strict=True)
    }
    return code[: starts[0]], values
