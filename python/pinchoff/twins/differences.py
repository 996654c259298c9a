"""How far a twin's result is from its kit's, as a designer would judge it."""

import ast
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.numbers import is_number, parse_number
from pinchoff.ngspice.output import Plot

Values = NDArray[Any]  # real or complex

_DB, _DEGREES = 20 / math.log(10), 180 / math.pi  # in a neper, and in a radian
_DEFINITION = re.compile(
    r"(?:let|setcs|set)\s+([^\s=\[]+)[^=]*=(.*)"
    r"|echo\s+[\"']?\s*([^\s=]+)\s*=[\s\"']*(\$[&\w]+)"
    r"|\.?meas\w*\s+\w+\s+(\S+)\s+param\s*=(.*)"
    r"|\.?meas\w*\s+\w+\s+(\S+)\s+(?:find|max|min|avg|pp|rms)\s+(par\('.*'\)|\S+)"
)
_TOKEN = re.compile(r"\[[^\]]*\]|\.?\d[\d.]*(?:e[-+]?\d+)?[a-z]*|[@$a-z_][\w.#$&]*")
_KEEP_THE_UNIT = "v par abs mag real re unwrap min max vecmin vecmax minimum maximum mean avg"

# A node's or a source's difference is a share of no less than these, or one at rest would fail on
# round-off. For those that the deck names, it is ten times ngspice's own tolerance.
_LEAST_NAMED = {"voltage": 1e-5, "current": 1e-11}
_LEAST_UNNAMED = {"voltage": 0.1, "current": 1e-9}
_OF_LEVELS = ("transient", "dc", "operating")
_DEEPEST_NOTCH, _FFT_FLOOR = 1e-9, 1e-4  # of the peak
_FARTHEST_ROOT = 1e12  # rad/s; any beyond come from a model's inner nodes
_STRETCHES = np.linspace(0.8, 1.2, 401)
_SAMPLES = 4000


class Distance(NamedTuple):
    """A difference as a share, and in the result's own unit."""

    share: float = math.nan
    absolute: float = math.nan


class _Logarithm(NamedTuple):
    """A level or an angle, with so many of its units to a neper or a radian."""

    is_angle: bool
    factor: float


class Units:
    """Which of a deck's results are in "dB", "deg" or "rad", by the commands that work them out."""

    def __init__(self, commands: Sequence[str]) -> None:
        in_degrees = any(re.match(r"(set|\.?opt).*\bunits\s*=\s*[dD]", one) for one in commands)
        angle = _Logarithm(True, _DEGREES if in_degrees else 1)
        self._functions = dict.fromkeys(("ph", "cph", "phase", "cphase", "vp", "ip"), angle)
        self._functions |= dict.fromkeys(("db", "vdb", "idb"), _Logarithm(False, _DB))
        self._functions["log10"] = _Logarithm(False, 1 / math.log(10))
        self._known: dict[str, float | _Logarithm | None] = {"pi": math.pi}
        for match in filter(None, (_DEFINITION.match(one.lower()) for one in commands)):
            name, expression = (one for one in match.groups() if one is not None)
            self._known[re.sub(r"\$\{?&?\w+\}?", "*", name)] = self._of_text(expression)

    def defines(self, name: str) -> bool:
        """Say whether the deck works a vector out itself."""
        return any(fnmatchcase(name, pattern) for pattern in self._known)

    def of(self, expression: str) -> str:
        """Return the unit of a name or an expression, or "" for any other."""
        if isinstance(found := self._of_text(expression), _Logarithm):
            units = {1: "rad", _DEGREES: "deg"} if found.is_angle else {_DB: "dB", _DB / 2: "dB"}
            return next((u for k, u in units.items() if abs(found.factor / k - 1) < 0.01), "")
        return ""

    def _of_text(self, expression: str) -> float | _Logarithm | None:
        def in_python(match: re.Match[str]) -> str:
            if is_number(word := match[0]):
                return repr(parse_number(word))
            return "" if word[0] == "[" else "_" + re.sub(r"\W", "_", word.lstrip("$&"))

        try:
            code = _TOKEN.sub(in_python, re.sub(r"[\"'{}]", "", expression)).replace("^", "**")
            return self._of_node(ast.parse(code.strip(), mode="eval").body)
        except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
            return None

    def _of_node(self, node: ast.expr) -> float | _Logarithm | None:
        """Return a constant's magnitude, or what kind of logarithm an expression is."""
        match node:
            case ast.Constant(float(value)):
                return value
            case ast.Name(name):
                known = reversed(self._known.items())
                return next((one for key, one in known if fnmatchcase(name[1:], key)), None)
            case ast.UnaryOp(_, operand):
                return self._of_node(operand)
            case ast.Call(ast.Name(name), [first, *_]):
                keeps = name[1:] in _KEEP_THE_UNIT.split()
                return self._of_node(first) if keeps else self._functions.get(name[1:])
            case ast.BinOp(left, ast.Add() | ast.Sub(), right):
                terms = map(self._of_node, (left, right))
                return next((one for one in terms if isinstance(one, _Logarithm)), None)
            case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right):
                one, other = self._of_node(left), self._of_node(right)
                if isinstance(operator, ast.Div):
                    other = 1 / other if isinstance(other, float) else None
                one, other = (other, one) if isinstance(one, float) else (one, other)
                if isinstance(one, _Logarithm) and isinstance(other, float):
                    return one._replace(factor=one.factor * other)
                if isinstance(one, float) and isinstance(other, float):
                    return one * other
        return None


def between_values(kit: complex, twin: complex, unit: str = "") -> Distance:
    """Return the distance of two numbers. A level or an angle counts as it would in a gain."""
    if unit:
        return _between_logarithms(np.real([kit]), np.real([twin]), unit)
    return Distance(abs(twin - kit) / max(abs(kit), 1e-300), abs(twin - kit))


def between_vectors(
    kit: Plot, twin: Plot, name: str, unit: str = "", least: float = 0.0, stretch: float = 1.0
) -> Distance:
    """Return the rms distance of a vector. `least` is its least level; `stretch` slows the twin."""
    theirs, ours = kit.vectors[name], twin.vectors[name]
    if kit.scale == "time":
        end = min(kit.axis[-1], twin.axis[-1] * stretch) if stretch != 1 else kit.axis[-1]
        times = np.linspace(kit.axis[0], end, max(_SAMPLES, theirs.size if stretch == 1 else 0))
        theirs = np.interp(times, kit.axis, theirs)
        ours = np.interp(times, twin.axis * stretch, ours, right=np.nan if stretch == 1 else None)
    if theirs.shape != ours.shape:
        return Distance()
    notch = _FFT_FLOOR if kit.name.lower() == "spectrum" else _DEEPEST_NOTCH
    if unit:
        floor = theirs.real.max() + _DB * math.log(notch) if unit == "dB" else -math.inf
        return _between_logarithms(
            np.maximum(theirs.real, floor), np.maximum(ours.real, floor), unit
        )
    peak, error = float(np.abs(theirs).max()), ours - theirs
    changes_sign = np.isreal(theirs).all() and (theirs.real < 0).any() and (theirs.real > 0).any()
    if kit.scale == "frequency" and not changes_sign:
        return Distance(
            _rms(error / np.maximum(np.abs(theirs), notch * peak + 1e-300)), _rms(error)
        )
    share = _rms(error) / max(peak, least, 1e-300)
    if least and kit.kinds[name] == "voltage":  # A node may carry a small signal on a large bias.
        swing = max(float(np.ptp(theirs.real)), 1e-3 * peak, min(least, 1e-3))
        share = max(share, _rms(error - error.mean()) / swing)
    return Distance(share, _rms(error))


def least_level(plot: Plot, name: str, *, is_named: bool) -> float:
    """Return the level below which a vector is at rest. ngspice calls much else a voltage."""
    kind = plot.kinds[name]
    if not plot.name.lower().startswith(_OF_LEVELS) or ("@" in name and kind != "current"):
        return 0.0
    return (_LEAST_NAMED if is_named else _LEAST_UNNAMED).get(kind, 0.0)


def best_stretch(kit: Plot, twin: Plot, name: str) -> float:
    """Return the factor on the twin's time that suits best. An oscillator drifts without it."""

    def cost(stretch: float) -> float:
        return max(abs(stretch - 1), between_vectors(kit, twin, name, "", 1e-30, stretch).share)

    return float(min(_STRETCHES, key=cost))


def paired_roots(
    kit: Iterable[complex], twin: Iterable[complex]
) -> Iterator[tuple[complex, complex]]:
    """Yield poles or zeros with their nearest, the slowest first. A lone one stands beside NaN."""
    theirs, ours = list(kit), list(twin)
    pairs = []
    while theirs and ours:
        every = ((one, other) for one in theirs for other in ours)
        pairs.append(pair := min(every, key=lambda two: between_values(*two).share))
        theirs.remove(pair[0])
        ours.remove(pair[1])
    pairs += [(one, math.nan) for one in theirs] + [(math.nan, one) for one in ours]
    by_speed = ((float(np.nanmin(np.abs(pair))), pair) for pair in pairs)
    for speed, pair in sorted(by_speed, key=lambda one: one[0]):
        if speed < _FARTHEST_ROOT:
            yield pair


def _between_logarithms(kit: Values, twin: Values, unit: str) -> Distance:
    if unit == "dB":
        apart = _rms(twin - kit)
        return Distance(math.expm1(min(apart / _DB, 700)), apart)
    factor = _DEGREES if unit == "deg" else 1.0
    apart = _rms(np.angle(np.exp(1j * (twin - kit) / factor)))
    return Distance(apart, apart * factor)


def _rms(values: Values) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
