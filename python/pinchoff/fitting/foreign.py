"""Measuring a foreign ngspice model as a lab would measure silicon."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import engineering, significant
from pinchoff.data.records import (
    TERMINALS,
    Curve,
    GateCapacitance,
    JunctionSweep,
    Measurements,
    Terminal,
    Transistor,
)
from pinchoff.engines import evaluate
from pinchoff.engines.outputs import FLICKER_EXPONENT
from pinchoff.engines.vetting import check_turns_on
from pinchoff.models.model import LARGE, Model
from pinchoff.models.points import AxisLike, Points, checked_axis

MOST_DEVICES = 200
_FLOOR = 1e-12  # A; round-off in a model's internal resistors shows below it
_NO_JUNCTION = 1e-12  # F per metre of width
_USUAL_TEMPERATURES = (-40.0, 27.0, 125.0)
# Where the default sizes lie between the least and 10 um, in the logarithm.
_USUAL_PLACES = {"w": (0, 0.2, 0.55, 1), "l": (0, 0.05, 0.15, 0.35, 0.6, 1)}
# Voltages are in units of the supply, as for an n-channel device.
_GATE, _DRAIN = np.linspace(0, 1, 31), np.linspace(0, 1, 25)
_OUTPUT_CURVES = ((0.3, 0), (0.45, 0), (0.6, 0), (0.8, 0), (1, 0), (0.6, -0.5), (1, -0.5))
_GATE_CURVES: Sequence[tuple[int, Literal["cgg", "cgc"]]] = ((0, "cgg"), (0, "cgc"), (1, "cgg"))
_CURRENTS = ("id", "ig", "ib")
_NOISES = {"sid_thermal": "sid_white", "sid_flicker": "sid_flicker"}
_NOISES |= {"flicker_exponent": FLICKER_EXPONENT}

_Size = Mapping[str, Any]  # w, l and temp
_Table = dict[str, Any]


def measure_model(model: Model, given: Mapping[str, AxisLike | None], ldiff: float) -> Measurements:
    """Sweep every combination of the w, l and temp given, for current, capacitance and noise."""
    w, l, temp = _axes(model, given)
    if len(w) * len(l) * len(temp) > MOST_DEVICES:
        raise InputError(f"a fit takes at most {MOST_DEVICES} combinations of w, l and temp")
    check_turns_on(model, max(w), max(l))
    usual, bench = min(temp, key=lambda celsius: abs(celsius - 27)), _ProbeStation(model)
    sizes = [{"w": a, "l": b, "temp": c} for a in w for b in l for c in temp]
    at_usual = [size for size in sizes if size["temp"] == usual]
    # Capacitance and noise take far longer, and follow the width and temperature simply.
    ends = [size for size in at_usual if size["w"] in (w[0], w[-1])]
    noisy = ends + [size for size in sizes if size["w"] == w[-1] and size["l"] in (l[0], l[-1])]
    junctions = list(bench.junctions([size for size in at_usual if size["l"] == l[0]], ldiff))
    present = ldiff > 0 and any(j.value.max() > _NO_JUNCTION * j.area / ldiff for j in junctions)
    note = (
        f"the model's junctions are taken as diffusions {engineering(ldiff, 'm')} long"
        if present
        else "the instance line gives the model no junction capacitance; pass it areas to fit one"
    )
    return Measurements(
        transistors=tuple(bench.transistors(sizes, [size for size in sizes if size in noisy])),
        gate_capacitances=tuple(bench.gates(ends)),
        junction_capacitances=tuple(junctions) if present else (),
        notes=(note,),
        floor=_FLOOR,
        signed=True,
    )


def _axes(model: Model, given: Mapping[str, AxisLike | None]) -> list[list[float]]:
    """Return w, l and temp: as given, or else spread over the model's valid range."""
    axes = {k: checked_axis(v, k).tolist() for k, v in given.items() if v is not None}
    low, high = model.info.valid.get("temp", (-np.inf, np.inf))
    over_range = np.clip(_USUAL_TEMPERATURES, low, high).tolist()
    axes.setdefault("temp", [27.0] if {"w", "l"} & axes.keys() else over_range)
    for name in _USUAL_PLACES.keys() - axes.keys():
        if not (least := model.smallest(name)):
            raise InputError("give the widths and lengths to fit over, with --w and --l")
        most = model.nearest_valid(name, LARGE)
        inside = (least * (most / least) ** place for place in _USUAL_PLACES[name][1:-1])
        axes[name] = [least, *np.clip([significant(size, 2) for size in inside], least, most), most]
    return [sorted(set(map(float, axes[name]))) for name in ("w", "l", "temp")]


class _ProbeStation:
    """A model on the probe station. Each kind of sweep is one call, for all sizes."""

    def __init__(self, model: Model) -> None:
        self._model, self._file = model, Path(model.name)

    def transistors(self, sizes: Sequence[_Size], noisy: Sequence[_Size]) -> Iterator[Transistor]:
        low = 0.05 / self._model.supply
        vd, vb = np.array([[low, 0.5, 1, low, 1], [0, 0, 0, -0.5, -0.5]])[..., np.newaxis]
        # Below zero, the gate shows GIDL, and turns off a native device.
        transfers = self._measure(sizes, _CURRENTS, np.append(-_GATE[9:0:-1], _GATE), vd, vb)
        vg, vb = np.transpose(_OUTPUT_CURVES)[..., np.newaxis]
        outputs = self._measure(sizes, _CURRENTS, vg, _DRAIN, vb)
        vg, vd = np.meshgrid(_GATE[2::4], [low, 0.5, 1])
        noises = self._measure(noisy, [*_CURRENTS, *_NOISES.values()], vg, vd)
        for size, transfer, output in zip(sizes, transfers, outputs, strict=True):
            curves = [*self._curves("vg", transfer), *self._curves("vd", output)]
            curves += [self._noise(noises[noisy.index(size)])] if size in noisy else []
            yield Transistor(name=_name(size), **size, curves=tuple(curves), files=())

    def gates(self, sizes: Sequence[_Size]) -> Iterator[GateCapacitance]:
        drain = np.array([[0.0], [1.0]])
        vg = drain - 1 + (2 - drain) * np.linspace(0, 1, 36)
        tables = self._measure(sizes, ["cgg", "csg", "cdg"], vg, drain)
        for size, table in zip(sizes, tables, strict=True):
            table["cgc"] = table["csg"] + table["cdg"]
            for row, kind in _GATE_CURVES:
                yield GateCapacitance(
                    name=_name(size),
                    kind=kind,
                    **size,
                    **{name: table[name][row] for name in TERMINALS},
                    capacitance=table[kind][row],
                    setup="saturated" if row else "unbiased",
                    file=self._file,
                )

    def junctions(self, sizes: Sequence[_Size], ldiff: float) -> Iterator[JunctionSweep]:
        reverse = np.linspace(0, 1, 13)[np.newaxis]
        tables = self._measure(sizes, ["cdb"], 0, reverse, vs=reverse)
        for size, table in zip(sizes, tables, strict=True):
            yield JunctionSweep(
                name=_name(size),
                area=size["w"] * ldiff,
                perimeter=2 * (size["w"] + ldiff),
                temp=size["temp"],
                voltage=-table["vd"][0],
                value=table["cdb"][0],
                setup="drain",
                file=self._file,
            )

    def _curves(self, swept: Terminal, table: _Table) -> Iterator[Curve]:
        for row in range(len(table["vg"])):
            columns = {name: values[row] for name, values in table.items()}
            yield Curve(swept=swept, **columns, setup=f"id-{swept}", file=self._file)

    def _noise(self, table: _Table) -> Curve:
        columns = {name: table[name].ravel() for name in (*TERMINALS, *_CURRENTS)}
        flowing = np.abs(columns["id"]) >= _FLOOR
        columns |= {field: table[output].ravel() * flowing for field, output in _NOISES.items()}
        return Curve(swept=None, **columns, setup="noise", file=self._file)

    def _measure(
        self,
        sizes: Sequence[_Size],
        outputs: Sequence[str],
        vg: ArrayLike,
        vd: ArrayLike,
        vb: ArrayLike = 0,
        vs: ArrayLike = 0,
    ) -> list[_Table]:
        """Return, for each size, its voltages and outputs by curve and point."""
        unit = self._model.polarity * self._model.supply
        volts = unit * np.array(np.broadcast_arrays(vg, vd, vs, vb)) + 0.0
        bias: _Table = dict(zip(TERMINALS, volts, strict=True))
        where = {name: np.reshape([size[name] for size in sizes], (-1, 1, 1)) for name in sizes[0]}
        found = evaluate(self._model, Points(None, **where, **bias), outputs, by=["terminals"])
        return [bias | {name: found[name][at] for name in found} for at in range(len(sizes))]


def _name(size: _Size) -> str:
    return f"W={engineering(size['w'], 'm')} L={engineering(size['l'], 'm')}"
