"""The numbers behind `pinchoff demo`: a card's curves from both engines, and its effects."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pinchoff.comparison.agreement import compare
from pinchoff.data import merit
from pinchoff.engines import evaluate
from pinchoff.models.card import Card
from pinchoff.models.model import LARGE, Model
from pinchoff.models.parameters import EFFECTS
from pinchoff.models.points import Array, Grid

DEMO_CARDS = ("sg13g2_lv_n", "sg13g2_lv_p")
# What an effect is judged by. A change in "%" is relative; the others are differences.
FIGURE_UNITS = {
    "Vth": "mV",
    "Body shift": "mV",
    "DIBL": "mV/V",
    "Swing": "mV/dec",
    "Ion": "%",
    "Ibulk": "%",
    "gm/gds": "%",
    "Cgg": "%",
    "Cdd": "%",
    "Noise": "%",
}
_NOISE_FREQUENCY = 1e6


@dataclass(frozen=True)
class Curves:
    """A family of curves as magnitudes: `x` and `y` by engine, with one row for each label."""

    labels: Array
    x: Mapping[str, Array]
    y: Mapping[str, Array]


@dataclass(frozen=True)
class Showcase:
    """Everything that the demonstration shows of one card."""

    card: Card
    w: float
    l: float
    agreement: xr.Dataset
    curves: Mapping[str, Curves]
    # The change in each of `FIGURE_UNITS` when an effect goes off; None if the card has it off.
    effects: Mapping[str, Mapping[str, float] | None]


def showcase(card: Card) -> Showcase:
    """Simulate a card for the demonstration."""
    width = _Width(card)
    curves = {
        "transfer": width.transfer(),
        "output": width.output(),
        "efficiency": width.efficiency(),
        "roll-off": width.roll_off(),
    }
    return Showcase(card, width.w, width.shortest, compare(card), curves, width.effects())


class _Width:
    """One width of a card, from its shortest length to its longest."""

    def __init__(self, card: Card) -> None:
        self.card, self.supply = card, card.supply
        model = Model.of_card(card)
        self.w, self.shortest = model.nearest_valid("w", LARGE), model.smallest("l") or LARGE
        self.longest = model.nearest_valid("l", max(LARGE, 10 * self.shortest))
        self.vgs = np.linspace(-0.25, 1, 126) * self.supply
        self.vds = np.array([merit.VDS_LINEAR, self.supply])

    def transfer(self) -> Curves:
        vgs = self.vgs[self.vgs >= 0]
        current = self._both("id", [self.shortest, self.longest], vgs, self.vds)
        rows = {engine: i.swapaxes(1, 2).reshape(4, -1) for engine, i in current.items()}
        labels = np.array([(l, vds) for l in (self.shortest, self.longest) for vds in self.vds])
        return Curves(labels, dict.fromkeys(rows, vgs), rows)

    def output(self) -> Curves:
        vgs, vds = np.linspace(0.5, 1, 5) * self.supply, np.linspace(0, self.supply, 81)
        rows = {engine: i[0] for engine, i in self._both("id", [self.shortest], vgs, vds).items()}
        return Curves(vgs, dict.fromkeys(rows, vds), rows)

    def efficiency(self) -> Curves:
        lengths = np.geomspace(self.shortest, self.longest, 4)
        current, ratio = (
            self._both(name, lengths, self.vgs, [self.supply / 2]) for name in ("id", "gm_id")
        )
        per_square = {k: i[..., 0] * lengths[:, None] / self.w for k, i in current.items()}
        return Curves(lengths, per_square, {k: values[..., 0] for k, values in ratio.items()})

    def roll_off(self) -> Curves:
        lengths = np.geomspace(self.shortest, self.longest, 36)
        rows = {
            engine: merit.threshold(self.vgs, i.transpose(2, 0, 1), self.w, lengths)
            for engine, i in self._both("id", lengths, self.vgs, self.vds).items()
        }
        return Curves(self.vds, dict.fromkeys(rows, lengths), rows)

    def effects(self) -> dict[str, dict[str, float] | None]:
        full = self._figures(self.card)
        changes: dict[str, dict[str, float] | None] = dict.fromkeys(EFFECTS)
        for effect, off in EFFECTS.items():
            if any(self.card.value(name) != value for name, value in off.items()):
                without = self._figures(self.card.with_parameters(**off))
                changes[effect] = {k: _change(k, full[k], without[k]) for k in FIGURE_UNITS}
        return changes

    def _figures(self, card: Card) -> dict[str, float]:
        w, l, half = self.w, self.shortest, self.supply / 2
        grid = self._grid([l], self.vgs, [*self.vds, half], [0.0, -half])
        names = ["id", "ib", "gain", "cgg", "cdd", "sid_thermal", "sid_shot", "sid_flicker"]
        out = {k: np.abs(v.squeeze()) for k, v in evaluate(card, grid, names).items()}
        vth = merit.threshold(self.vgs, out["id"].transpose(1, 2, 0), w, l)
        mid = {k: v[np.abs(self.vgs - half).argmin(), 2, 0] for k, v in out.items()}
        flicker = mid["sid_flicker"] / _NOISE_FREQUENCY ** card.value("ef")
        return {
            "Vth": vth[0, 0],
            "Body shift": vth[0, 1] - vth[0, 0],
            "DIBL": (vth[0, 0] - vth[1, 0]) / (self.vds[1] - self.vds[0]),
            "Swing": float(merit.swing(self.vgs, out["id"][:, 1, 0], w, l)),
            "Ion": out["id"][-1, 1, 0],
            "Ibulk": out["ib"][:, 1, 0].max(),
            "gm/gds": mid["gain"],
            "Cgg": mid["cgg"],
            "Cdd": mid["cdd"],
            "Noise": mid["sid_thermal"] + mid["sid_shot"] + flicker,
        }

    def _both(
        self, name: str, lengths: Array | list[float], vgs: Array, vds: Array | list[float]
    ) -> dict[str, Array]:
        """Return an output's magnitude over length, gate and drain, from each engine."""
        grid = self._grid(lengths, vgs, vds, [0.0])
        results = {
            "ngspice": evaluate(self.card, grid, [name]),
            "reference": evaluate(self.card, grid, [name], by=["reference"]),
        }
        return {engine: np.abs(out[name][0, :, 0, :, :, 0, 0]) for engine, out in results.items()}

    def _grid(self, lengths: Array | list[float], *volts: Array | list[float]) -> Grid:
        vg, vd, vb = (self.card.polarity * np.asarray(values) for values in volts)
        return Grid(w=self.w, l=lengths, vg=vg, vd=vd, vb=vb)


def _change(figure: str, full: float, without: float) -> float:
    if FIGURE_UNITS[figure] != "%":
        return float(1e3 * (without - full))
    return float(100 * (without / full - 1)) if full else np.nan
