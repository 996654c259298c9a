"""Making a whole netlist noisy in a transient, once it sets `noisefmax`.

A library tells its transistors apart by ngspice's random draws, which differ from run to run and
shift those of mismatch. Here each gets a number made from its path instead. Plain resistors get a
source of thermal noise beside them, and whatever stays quiet is named.
"""

import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from pinchoff.base.errors import warn
from pinchoff.base.resources import source_dir
from pinchoff.models.spice_text import Statement, blocks, numbered, statements

_DEFAULTS = {"noisefmin": "0", "noisescale": "1", "noiseseed": "1"}
_SOURCE = """\
.param noise_path=0
.model resistor_noise resistor_noise noisefmax={noisefmax} noisescale={noisescale}
+ noiseseed={noiseseed}
.subckt noise_of_resistor p n r=1 tc1=0 tc2=0 temp=-1000 dtemp=0 noise_path=0
.param m=1
nnoise p n resistor_noise r={r} tc1={tc1} tc2={tc2} temp={temp} dtemp={dtemp} m={m}
+ noisestream={noise_path}
.ends"""
# The largest prime below 2^36, and a multiplier that keeps the product exact in a double.
_PATHS, _MULTIPLIER = 2**36 - 5, 48271
# What a library gives as `noisestream`. With no spread, when noise is off, ngspice makes no draw.
DRAWN_STREAM = "agauss(0,1e12*(noisefmax>0),1)"
_OUR_MODEL = re.compile(r"^\s*\.model\s+(\S+)\s+(pinchoff)?", re.I | re.M)
_FUNCTION = re.compile(r"^\s*\.(?:func|param)\s+(\w+)\s*\(", re.I | re.M)
_LITERAL = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?[a-z]*")
_EXPRESSION = re.compile(r"[{'a-z_].*")
_FOLLOWED = {
    "m",
    "tc1",
    "tc2",
    "temp",
    "dtemp",
}  # what a resistor's line may set, besides its value
_ALTER = re.compile(r"\s*alter\s+@?(?:r\.(\S+\.))?(r\w*)(?:\[|\s+(?=\w))?(\w*)\]?\s*=(.*)", re.I)
_NOISY_LETTERS = "djmnqrswz"  # the devices that ngspice's .noise hears
_MOST_NAMED = 12


def with_noise(circuit: str, own: str) -> str:
    """Return a flattened circuit, made noisy if the user's `own` part has `.param noisefmax`."""
    if "noisefmax" not in own.lower():
        return circuit
    outer = (line for one in blocks(numbered(own)) if one.kind == ".param" for line in one.lines)
    given = {name for statement in statements(outer) for name in statement.split()[1]}
    if "noisefmax" not in given:
        return circuit
    netlist = _Netlist(circuit.replace(DRAWN_STREAM, "noise_path"))
    if quiet := list(dict.fromkeys(netlist.quiet)):
        more = f" and {len(quiet) - _MOST_NAMED} more" if len(quiet) > _MOST_NAMED else ""
        warn(f"these make no noise in a transient: {', '.join(quiet[:_MOST_NAMED])}{more}")
    defaults = [f".param {name}={value}" for name, value in _DEFAULTS.items() if name not in given]
    # Of two values ngspice takes the last, so a campaign's own still follow these.
    return "\n".join([*defaults, _SOURCE, *netlist.lines])


def plugins_of(circuit: str) -> list[Path]:
    """Return the Verilog-A that a circuit from `with_noise` needs besides our model."""
    return [source_dir() / "resistor_noise.va"] if _SOURCE in circuit else []


def with_noise_commands(circuit: str, commands: Sequence[str]) -> list[str]:
    """Return control commands in which each `alter` of a resistor alters its noise too."""
    found = []
    for command in commands:
        found.append(command)
        if alter := _ALTER.fullmatch(command):
            path, name, parameter = ((part or "").lower() for part in alter.groups()[:3])
            if f"\nxnoise_{name} " in circuit and parameter in ("", "r", "resistance", *_FOLLOWED):
                found.append(f"alter n.{path}xnoise_{name}.nnoise {parameter or 'r'} ={alter[4]}")
    return found


class _Netlist:
    """A circuit's `lines` with noise added wherever they are used, and what stays `quiet`."""

    def __init__(self, circuit: str) -> None:
        self.lines, self.quiet = circuit.split("\n"), list[str]()
        self._is_ours = {name.lower(): bool(ours) for name, ours in _OUR_MODEL.findall(circuit)}
        calls = "|".join(["v", "i", *_FUNCTION.findall(circuit)])
        self._varying = re.compile(rf"\b(({calls})\s*\(|temper\b|time\b|hertz\b)", re.I)
        found = list(blocks(numbered(circuit)))
        self._noisy_cards = {
            name
            for one in found
            if one.kind == ".model" and any("noisefmax" in line.text.lower() for line in one.lines)
            for name in one.names
        }
        subcircuits = [one for one in found if one.kind == ".subckt"]
        queue = [one for one in found if one.kind not in (".subckt", ".model", ".param")]
        # A kit has hundreds of subcircuits, so only those that are called are read.
        self._called: set[str] = set()
        for block in queue:
            place = f" in {block.names[0]}" if block.names else ""
            called = {name for one in statements(block.lines) for name in self._edit(one, place)}
            called -= self._called
            self._called |= called
            queue += (
                [one for one in subcircuits if called.intersection(one.names)] if called else []
            )

    def _edit(self, statement: Statement, place: str) -> Iterator[str]:
        """Add noise to one statement, and yield any subcircuit that it calls."""
        bare, values = statement.split()
        name, target = bare[0], [word for word in bare if word != "params:"][-1]
        # A path is made of names, so that another device leaves this one's noise as it was.
        path = f"{{(noise_path*{_MULTIPLIER}+{zlib.crc32(name.encode())})%{_PATHS}}}"
        if name == ".subckt":
            self._append(statement, "+ noise_path=0")
        elif name[0] == "x":
            self._append(statement, f"+ noise_path={path}")
            yield target
        elif (
            name[0] == "n"
            and self._is_ours.get(target)
            and ("noisefmax" in values or target in self._noisy_cards)
        ):
            if "noisestream" not in values:
                self._append(statement, f"+ noisestream={path}")
        elif name[0] == "r" and values.get("noisy", values.get("noise")) == "0":
            return
        elif name[0] == "r" and (ohms := self._resistance(bare, values)):
            self._add_source(statement, ohms, path)
        elif name[0] in _NOISY_LETTERS:
            self.quiet.append(name + place)

    def _resistance(self, bare: list[str], values: dict[str, str]) -> str | None:
        """Return the value of a resistor that has no model and does not vary in time."""
        given = [*bare[3:], *(values[key] for key in ("r", "resistance") if key in values)]
        others = values.keys() - _FOLLOWED - {"r", "resistance", "ac", "noisy", "noise"}
        if len(given) != 1 or others or given[0] in self._is_ours or self._varying.search(given[0]):
            return None
        return given[0] if _LITERAL.fullmatch(given[0]) or _EXPRESSION.fullmatch(given[0]) else None

    def _add_source(self, statement: Statement, ohms: str, path: str) -> None:
        """Put a source beside a resistor, in a subcircuit so that an outer `m` multiplies both."""
        (name, first, second, *_), values = statement.split()
        lines, start = [], statement.lines[0].number
        if not _LITERAL.fullmatch(ohms):
            # An expression may draw a random number, and both must get the same.
            held, expression = f"noise_ohms_{start}", ohms.strip("{}'")
            lines += [f".param {held}_anew={{{expression}}}", f".param {held}={{{held}_anew}}"]
            ohms = f"{{{held}}}"
        rest = {key: text for key, text in values.items() if key not in ("r", "resistance")}
        settings = "".join(f" {key}={text}" for key, text in rest.items() if key in _FOLLOWED)
        lines.append(" ".join([name, first, second, ohms, *map("=".join, rest.items())]))
        lines.append(f"xnoise_{name} {first} {second} noise_of_resistor r={ohms}{settings}")
        for line in statement.lines:
            self.lines[line.number - 1] = ""
        self.lines[start - 1] = "\n".join([*lines, f"+ noise_path={path}"])

    def _append(self, statement: Statement, line: str) -> None:
        self.lines[statement.lines[-1].number - 1] += f"\n{line}"
