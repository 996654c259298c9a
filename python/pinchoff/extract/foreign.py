"""Measuring a foreign ngspice model as a lab would measure silicon."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pinchoff.base.errors import InputError
from pinchoff.base.numbers import engineering
from pinchoff.data.records import (
    Curve,
    GateCapacitance,
    JunctionSweep,
    Measurements,
    Terminal,
    Transistor,
)
from pinchoff.engines.terminals import check_turns_on, measure_points
from pinchoff.models.foreign import ForeignModel
from pinchoff.models.points import Array

MOST_DEVICES = 200
_FLOOR = 1e-12  # A; below it a foundry's model shows leakages that ours does not have
_NO_JUNCTION = 1e-12  # F per metre of width


def measure_model(
    model: ForeignModel, w: Sequence[float], l: Sequence[float], temp: Sequence[float], ldiff: float
) -> Measurements:
    """Sweep every combination of size and temperature, for current, capacitance and noise."""
    if len(w) * len(l) * len(temp) > MOST_DEVICES:
        raise InputError(f"a fit takes at most {MOST_DEVICES} combinations of w, l and temp")
    check_turns_on(model, max(w), max(l))
    usual = min(temp, key=lambda celsius: abs(celsius - 27))
    benches = [_Bench(model, *size) for size in itertools.product(w, l, temp)]
    at_usual = [bench for bench in benches if bench.size["temp"] == usual]
    junctions = [bench.junction(ldiff) for bench in at_usual if bench.size["l"] == min(l)]
    present = ldiff > 0 and any(j.value.max() > _NO_JUNCTION * j.area / ldiff for j in junctions)
    note = (
        f"the model's junctions are taken as diffusions {engineering(ldiff, 'm')} long"
        if present
        else "the instance line gives the model no junction capacitance; pass it areas to fit one"
    )
    return Measurements(
        transistors=tuple(bench.transistor(noise=bench in at_usual) for bench in benches),
        gate_capacitances=tuple(curve for bench in at_usual for curve in bench.gate()),
        junction_capacitances=tuple(junctions) if present else (),
        notes=(note,),
        floor=_FLOOR,
    )


class _Bench:
    """One size at one temperature. Voltages are in units of the supply, as for an n-channel."""

    def __init__(self, model: ForeignModel, w: float, l: float, temp: float) -> None:
        self.size = {"w": w, "l": l, "temp": temp}
        self._model = model
        self._name = f"W={engineering(w, 'm')} L={engineering(l, 'm')}"
        self._file = Path(model.name)

    def transistor(self, *, noise: bool) -> Transistor:
        low = 0.05 / self._model.supply
        gate, drain = np.linspace(0, 1, 31), np.linspace(0, 1, 25)
        curves = [
            self._curve("vg", gate, vd, vb, noise=noise and vb == 0)
            for vd, vb in [(low, 0), (0.5, 0), (1, 0), (low, -0.5), (1, -0.5)]
        ]
        curves += [
            self._curve("vd", vg, drain, vb, noise=False)
            for vg, vb in [(0.3, 0), (0.45, 0), (0.6, 0), (0.8, 0), (1, 0), (0.6, -0.5), (1, -0.5)]
        ]
        w, l, temp = self.size.values()
        return Transistor(name=self._name, w=w, l=l, temp=temp, curves=tuple(curves), files=())

    def gate(self) -> Iterator[GateCapacitance]:
        w, l, temp = self.size.values()
        for drain in (0.0, 1.0):
            bias = self._bias(np.linspace(drain - 1, 1, 41), drain, 0)
            found = self._measure(bias, ["cgg", "csg", "cdg"])
            for total in (True, False)[: 1 if drain else 2]:
                yield GateCapacitance(
                    name=self._name,
                    kind="cgg" if total else "cgc",
                    w=w,
                    l=l,
                    temp=temp,
                    **bias,  # type: ignore[arg-type]
                    capacitance=found["cgg"] if total else found["csg"] + found["cdg"],
                    setup="saturated" if drain else "unbiased",
                    file=self._file,
                )

    def junction(self, ldiff: float) -> JunctionSweep:
        bias = self._bias(0, np.linspace(0, 1, 13), 0)
        bias["vs"] = bias["vd"]
        return JunctionSweep(
            name=self._name,
            area=self.size["w"] * ldiff,
            perimeter=2 * (self.size["w"] + ldiff),
            temp=self.size["temp"],
            voltage=-bias["vd"],
            value=self._measure(bias, ["cdb"])["cdb"],
            setup="drain",
            file=self._file,
        )

    def _curve(
        self, swept: Terminal, vg: float | Array, vd: float | Array, vb: float, *, noise: bool
    ) -> Curve:
        bias = self._bias(vg, vd, vb)
        found = self._measure(bias, ["id", "ig", "ib", *["sid_white", "sid_flicker"] * noise])
        return Curve(
            swept=swept,
            **bias,  # type: ignore[arg-type]
            id=found["id"],
            ig=found["ig"],
            ib=found["ib"],
            sid_thermal=found.get("sid_white"),
            sid_flicker=found.get("sid_flicker"),
            setup=f"id-{swept}",
            file=self._file,
        )

    def _bias(self, vg: float | Array, vd: float | Array, vb: float) -> dict[str, Array]:
        volts = (
            self._model.polarity * self._model.supply * np.array(np.broadcast_arrays(vg, vd, 0, vb))
        )
        return dict(zip(("vg", "vd", "vs", "vb"), volts + 0.0, strict=True))

    def _measure(self, bias: dict[str, Array], outputs: list[str]) -> dict[str, Array]:
        return measure_points(self._model, {**self.size, **bias}, outputs)
