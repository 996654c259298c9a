"""Reading ngspice's binary raw files, and saying how far two waveforms are apart."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pinchoff.models.points import Array

Values = NDArray[Any]  # real or complex

_HEADER = re.compile(rb"Title:.*?\nBinary:\n", re.DOTALL)
_VARIABLE = re.compile(r"^\t\d+\t(\S+)\t(\S+)(.*)$", re.MULTILINE)
# A difference is a share of no less than these, or a node at rest would fail on round-off.
_LEAST_LEVELS = {"voltage": 0.1, "current": 1e-9}
_LEAST_SWING = 1e-3  # V
_DEEPEST_NOTCH = 1e-4
_STRETCHES = np.linspace(0.8, 1.2, 401)
_SAMPLES = 4000


@dataclass(frozen=True)
class Plot:
    """The result of one analysis. `scale` is the name of its axis; an operating point has none."""

    name: str
    scale: str
    vectors: dict[str, Values]
    kinds: dict[str, str]

    @property
    def axis(self) -> Array:
        """The values of the axis."""
        return np.asarray(self.vectors[self.scale].real) if self.scale else np.zeros(1)


def read_plots(content: bytes) -> Iterator[Plot]:
    """Yield each plot, with those of its vectors that are as long as its axis."""
    start = 0
    while match := _HEADER.match(content, start):
        header = match[0].decode(errors="replace")
        fields = dict(re.findall(r"^([\w. ]+):[ \t]*(.*?)\s*$", header, re.MULTILINE))
        variables, points = _VARIABLE.findall(header), int(fields["No. Points"])
        kind = np.dtype(complex if "complex" in fields["Flags"] else float)
        start = match.end() + kind.itemsize * points * len(variables)
        if start > len(content):
            return
        table = np.frombuffer(content[match.end() : start], kind).reshape(points, len(variables))
        whole = [(k, one[0], one[1]) for k, one in enumerate(variables) if "dims=" not in one[2]]
        if points and whole:
            swept = points > 1 or whole[0][1] == "frequency"
            vectors = {name: table[:, k] for k, name, _ in whole}
            kinds = {name: one for _, name, one in whole}
            yield Plot(fields["Plotname"], whole[0][1] * swept, vectors, kinds)


def distance(kit: Plot, twin: Plot, name: str, stretch: float = 1.0) -> float:
    """Return the rms difference of a vector, as a share of the kit's. `stretch` slows the twin."""
    theirs, ours = kit.vectors[name], twin.vectors[name]
    if kit.scale == "time":
        end = min(kit.axis[-1], twin.axis[-1] * stretch) if stretch != 1 else kit.axis[-1]
        times = np.linspace(kit.axis[0], end, max(_SAMPLES, theirs.size * (stretch == 1)))
        theirs = np.interp(times, kit.axis, theirs)
        ours = np.interp(times, twin.axis * stretch, ours, right=np.nan if stretch == 1 else None)
    if theirs.shape != ours.shape:
        return np.nan
    peak, error = np.abs(theirs).max(), ours - theirs
    in_decibels = np.isreal(theirs).all() and (theirs.real < 0).any()  # or in degrees
    if kit.scale == "frequency" and not in_decibels and kit.kinds[name] != "decibel":
        return _rms(error / np.maximum(np.abs(theirs), _DEEPEST_NOTCH * peak + 1e-30))
    found = _rms(error) / max(float(peak), _LEAST_LEVELS.get(kit.kinds[name], 1e-30))
    if kit.kinds[name] != "voltage" or "@" in name:
        return found
    # A node may carry a small signal on a large bias.
    return max(found, _rms(error - error.mean()) / max(float(np.ptp(theirs.real)), _LEAST_SWING))


def best_stretch(kit: Plot, twin: Plot, name: str) -> float:
    """Return the factor on the twin's time that suits best. An oscillator drifts without it."""
    return float(min(_STRETCHES, key=lambda s: max(abs(s - 1), distance(kit, twin, name, s))))


def _rms(values: Values) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
