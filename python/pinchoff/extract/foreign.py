"""Measuring a foreign ngspice model as a lab would measure silicon."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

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
from pinchoff.models.points import Array, AxisLike, Points, checked_axis

MOST_DEVICES = 200
_FLOOR = 1e-12  # A; round-off in a model's internal resistors shows below it
_NO_JUNCTION = 1e-12  # F per metre of width
_USUAL_TEMPERATURES = (-40.0, 27.0, 125.0)
# Where the default sizes lie between the least and 10 um, in the logarithm.
_USUAL_PLACES = {"w": (0, 0.2, 0.55, 1), "l": (0, 0.05, 0.15, 0.35, 0.6, 1)}
# Voltages are in units of the supply, as for an n-channel device.
_GATE, _DRAIN = np.linspace(0, 1, 31), np.linspace(0, 1, 25)
_OUTPUT_CURVES = ((0.3, 0), (0.45, 0), (0.6, 0), (0.8, 0), (1, 0), (0.6, -0.5), (1, -0.5))
_NOISES = {"sid_thermal": "sid_white", "sid_flicker": "sid_flicker"}
_NOISES |= {"flicker_exponent": FLICKER_EXPONENT}

_Size = Mapping[str, float]


def measure_model(model: Model, given: Mapping[str, AxisLike | None], ldiff: float) -> Measurements:
    """Sweep every combination of the w, l and temp given, for current, capacitance and noise."""
    w, l, temp = _axes(model, given)
    if len(w) * len(l) * len(temp) > MOST_DEVICES:
        raise InputError(f"a fit takes at most {MOST_DEVICES} combinations of w, l and temp")
    check_turns_on(model, max(w), max(l))
    usual, bench = min(temp, key=lambda celsius: abs(celsius - 27)), _Bench(model)
    sizes = [{"w": a, "l": b, "temp": c} for a in w for b in l for c in temp]
    at_usual = [size for size in sizes if size["temp"] == usual]
    # Capacitance and noise take far longer, and follow the width and temperature simply.
    ends = [size for size in at_usual if size["w"] in (w[0], w[-1])]
    noisy = ends + [size for size in sizes if size["w"] == w[-1] and size["l"] in (l[0], l[-1])]
    junctions = [bench.junction(size, ldiff) for size in at_usual if size["l"] == l[0]]
    present = ldiff > 0 and any(j.value.max() > _NO_JUNCTION * j.area / ldiff for j in junctions)
    note = (
        f"the model's junctions are taken as diffusions {engineering(ldiff, 'm')} long"
        if present
        else "the instance line gives the model no junction capacitance; pass it areas to fit one"
    )
    return Measurements(
        transistors=tuple(bench.transistor(size, noise=size in noisy) for size in sizes),
        gate_capacitances=tuple(curve for size in ends for curve in bench.gate(size)),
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


class _Bench:
    """A model on the probe station."""

    def __init__(self, model: Model) -> None:
        self._model, self._file = model, Path(model.name)

    def transistor(self, size: _Size, *, noise: bool) -> Transistor:
        low = 0.05 / self._model.supply
        vd, vb = np.array([[low, 0.5, 1, low, 1], [0, 0, 0, -0.5, -0.5]])[..., np.newaxis]
        # Below zero, the gate shows GIDL, and turns off a native device.
        transfer = self._bias(np.append(-_GATE[9:0:-1], _GATE), vd, vb)
        vg, vb = np.transpose(_OUTPUT_CURVES)[..., np.newaxis]
        curves = [
            *self._curves(size, "vg", transfer),
            *self._curves(size, "vd", self._bias(vg, _DRAIN, vb)),
        ]
        if noise:
            curves.append(
                self._noise(size, self._bias(*np.meshgrid(_GATE[2::4], [low, 0.5, 1]), 0))
            )
        w, l, temp = size.values()
        return Transistor(name=_name(size), w=w, l=l, temp=temp, curves=tuple(curves), files=())

    def gate(self, size: _Size) -> Iterator[GateCapacitance]:
        drain = np.array([[0.0], [1.0]])
        bias = self._bias(drain - 1 + (2 - drain) * np.linspace(0, 1, 36), drain, 0)
        found = self._measure(size, bias, ["cgg", "csg", "cdg"])
        values = {"cgg": found["cgg"], "cgc": found["csg"] + found["cdg"]}
        for row, kind in [(0, "cgg"), (0, "cgc"), (1, "cgg")]:
            yield GateCapacitance(
                name=_name(size),
                kind=kind,  # type: ignore[arg-type]
                **size,  # type: ignore[arg-type]
                **{name: volts[row] for name, volts in bias.items()},  # type: ignore[arg-type]
                capacitance=values[kind][row],
                setup="saturated" if row else "unbiased",
                file=self._file,
            )

    def junction(self, size: _Size, ldiff: float) -> JunctionSweep:
        bias = self._bias(0, np.linspace(0, 1, 13), 0)
        bias["vs"] = bias["vd"]
        return JunctionSweep(
            name=_name(size),
            area=size["w"] * ldiff,
            perimeter=2 * (size["w"] + ldiff),
            temp=size["temp"],
            voltage=-bias["vd"],
            value=self._measure(size, bias, ["cdb"])["cdb"],
            setup="drain",
            file=self._file,
        )

    def _curves(self, size: _Size, swept: Terminal, bias: dict[str, Array]) -> Iterator[Curve]:
        columns = bias | self._measure(size, bias, ["id", "ig", "ib"], by=["ramps"])
        for row in range(len(bias["vg"])):
            values = {name: table[row] for name, table in columns.items()}
            yield Curve(swept=swept, **values, setup=f"id-{swept}", file=self._file)  # type: ignore[arg-type]

    def _noise(self, size: _Size, bias: dict[str, Array]) -> Curve:
        found = self._measure(size, bias, ["id", "ig", "ib", *_NOISES.values()])
        columns = bias | {name: found[name] for name in ("id", "ig", "ib")}
        columns |= {k: found[v] * (np.abs(found["id"]) >= _FLOOR) for k, v in _NOISES.items()}
        values = {name: table.ravel() for name, table in columns.items()}
        return Curve(swept=None, **values, setup="noise", file=self._file)  # type: ignore[arg-type]

    def _bias(self, vg: float | Array, vd: float | Array, vb: float | Array) -> dict[str, Array]:
        unit = self._model.polarity * self._model.supply
        volts = unit * np.array(np.broadcast_arrays(vg, vd, 0, vb)) + 0.0
        return dict(zip(TERMINALS, volts, strict=True))

    def _measure(
        self,
        size: _Size,
        bias: dict[str, Array],
        outputs: list[str],
        by: Sequence[str] = ("terminals",),
    ) -> dict[str, Array]:
        return evaluate(self._model, Points(None, **size, **bias), outputs, by=by)


def _name(size: _Size) -> str:
    return f"W={engineering(size['w'], 'm')} L={engineering(size['l'], 'm')}"
