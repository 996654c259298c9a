"""Finding what a library defines, and leaving out what a device does not use.

ngspice's time to load grows faster than a library does, and a kit holds hundreds of devices.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pinchoff.models.spice_text import Line, uncommented

_NAME = re.compile(r"[a-z_][\w.]*")
_ASSIGNED = re.compile(r"([a-z_]\w*)\s*(?:\([^()=]*\)\s*)?=(?!=)")
_BIN = re.compile(r"\.\d+$")


class Block(NamedTuple):
    """A statement or a whole subcircuit. `kind` is its first word, and `names` what it defines."""

    kind: str
    names: list[str]
    lines: list[Line]


def blocks(lines: Sequence[Line]) -> Iterator[Block]:
    """Yield the outermost blocks. The bins of a model have its name."""
    start, depth, joined = 0, 0, False
    for index, line in enumerate(lines):
        if line.text[:1] == "+" and "\\" not in line.text:  # Most lines of a kit.
            joined = False
            continue
        head = line.text.lstrip()[:8].lower()
        if index > start and not (depth or joined or head.startswith(("+", "$", "#", "*#"))):
            yield _block(lines[start:index])
            start = index
        depth += head.startswith((".subckt", ".control")) - head.startswith((".ends", ".endc"))
        depth, joined = max(depth, 0), line.text.rstrip().endswith("\\")
    if lines:
        yield _block(lines[start:])


def needed(found: Sequence[Block], user: str) -> list[Line]:
    """Return the lines without the models, subcircuits and parameters that nothing refers to."""
    defining = defaultdict(list)
    for index, block in enumerate(found):
        for name in block.names:
            defining[name].append(index)
    queue = [index for index, block in enumerate(found) if not block.names]
    queue += [index for name in _NAME.findall(user.lower()) for index in defining.pop(name, ())]
    kept = set()
    for index in queue:
        if index not in kept:
            kept.add(index)
            text = " ".join(line.text for line in found[index].lines).lower()
            queue += [
                other for name in set(_NAME.findall(text)) for other in defining.pop(name, ())
            ]
    return [line for index in sorted(kept) for line in found[index].lines]


def _block(lines: Sequence[Line]) -> Block:
    kind = (uncommented(lines[0].text).split() or [""])[0]
    names: list[str] = []
    if kind in (".param", ".model", ".subckt"):
        code = " ".join(
            uncommented(one.text).lstrip("+") for one in lines[: None if kind == ".param" else 2]
        )
        names = _ASSIGNED.findall(code) if kind == ".param" else code.split()[1:2]
        names += [_BIN.sub("", name) for name in names if _BIN.search(name)]
    # What has an odd name cannot be traced, and so stays.
    return Block(kind, names if all(map(_NAME.fullmatch, names)) else [], list(lines))
