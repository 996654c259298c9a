"""Exact derivatives of the NumPy reference by a card's parameters, whatever its equations are.

A function of the card is run once on stand-ins that record each NumPy operation. The record is
replayed for new values, and walked backward for the derivatives. Every operation is elementwise,
so one walk gives each point's derivative by each parameter. What no moving parameter reaches is
computed once, and what no output needs is never computed.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import wrightomega

from pinchoff.models.points import Array
from pinchoff.reference.numerics import Quantities, Value

Values = Mapping[str, float]
_Operation = Callable[..., Any]

# For each argument: its adjoint, from the result's adjoint g, the result y and the arguments.
# An output moves by Re(g·dy), which also carries the reference's complex step.
_PULLBACKS: dict[_Operation, Sequence[_Operation | None]] = {
    np.add: (lambda g, y, a, b: g, lambda g, y, a, b: g),
    np.subtract: (lambda g, y, a, b: g, lambda g, y, a, b: -g),
    np.multiply: (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    np.divide: (lambda g, y, a, b: g / b, lambda g, y, a, b: g * (y / -b)),
    np.power: (
        lambda g, y, a, b: g * (b * a ** (b - 1)),
        lambda g, y, a, b: g * y * np.log(np.where(a == 0, 1.0, a)),
    ),
    np.maximum: (lambda g, y, a, b: g * (a >= b), lambda g, y, a, b: g * (a < b)),
    np.minimum: (lambda g, y, a, b: g * (a <= b), lambda g, y, a, b: g * (a > b)),
    np.hypot: (lambda g, y, a, b: g * a / y, lambda g, y, a, b: g * b / y),
    np.logaddexp: (lambda g, y, a, b: g * np.exp(a - y), lambda g, y, a, b: g * np.exp(b - y)),
    np.where: (None, lambda g, y, c, a, b: g * c, lambda g, y, c, a, b: g * np.logical_not(c)),
    np.negative: (lambda g, y, a: -g,),
    np.square: (lambda g, y, a: g * (2 * a),),
    np.sqrt: (lambda g, y, a: g * (0.5 / y),),
    np.cbrt: (lambda g, y, a: g * y / (3 * a),),
    np.exp: (lambda g, y, a: g * y,),
    np.expm1: (lambda g, y, a: g * (y + 1),),
    np.log: (lambda g, y, a: g / a,),
    np.log1p: (lambda g, y, a: g / (1 + a),),
    np.tanh: (lambda g, y, a: g * (1 - y**2),),
    np.arcsinh: (lambda g, y, a: g / np.sqrt(1 + a**2),),
    np.absolute: (lambda g, y, a: g * np.conj(np.sign(a)),),
    np.real: (lambda g, y, a: np.real(g),),
    np.imag: (lambda g, y, a: -1j * np.real(g),),
    np.broadcast_to: (lambda g, y, a, shape: g, None),
    wrightomega: (lambda g, y, a: g * (y / (1 + y)),),
}
_STEPS: set[_Operation] = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal, np.isfinite),
    *(np.logical_and, np.logical_or, np.logical_not, np.bitwise_and, np.bitwise_or, np.invert),
    *(np.sign, np.floor, np.floor_divide, np.all, np.any),
}
_COUNTER = itertools.count()


def _refuse(name: str) -> None:
    """Stand for an operation that has no rule, which matters only if an output needs it."""
    raise TypeError(f"{name} has no derivative in {__name__}")


class _Node(NDArrayOperatorsMixin):
    """Stands for a moving parameter, or for the result of an operation on one."""

    def __init__(self, decided: list["_Node"], operation: _Operation, *arguments: Value) -> None:
        self.decided, self.operation, self.arguments = decided, operation, arguments
        self.order = next(_COUNTER)

    @cached_property
    def value(self) -> Value:
        return self.operation(*(a.value if isinstance(a, _Node) else a for a in self.arguments))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        if self.operation is np.broadcast_to:
            return tuple(self.arguments[1])
        shapes = {a.shape for a in self.arguments if hasattr(a, "shape")}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)

    @cached_property
    def is_complex(self) -> bool:
        if self.operation in _STEPS or self.operation in (np.real, np.imag, np.absolute):
            return False
        return any(np.iscomplexobj(argument) for argument in self.arguments)

    def astype(self, kind: type) -> "_Node":
        return self

    def __bool__(self) -> bool:
        if self.operation is np.float64:
            return True  # A weight that moves must not be skipped for being zero now.
        self.decided.append(self)
        return bool(self.value)

    def __array__(self, *_: object, **__: object) -> Array:
        raise TypeError("a traced value cannot become an array: use elementwise operations")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Value, **_: Any) -> Value:
        if ufunc is np.power and isinstance(arguments[1], int) and arguments[1] == 2:
            return self._then(np.square, arguments[0])
        if ufunc in (np.multiply, np.add):
            # An effect that is off leaves such constants, and then costs nothing.
            other = arguments[1] if arguments[0] is self else arguments[0]
            if isinstance(other, float) and other == ufunc.identity:
                return self
            if isinstance(other, float) and other == 0:
                return 0.0
        return self._then(ufunc, *arguments) if method == "__call__" else NotImplemented

    def __array_function__(
        self, function: _Operation, types: object, arguments: Sequence[Value], _: object
    ) -> Value:
        if function is np.shape:
            return self.shape
        if function is np.iscomplexobj:
            return self.is_complex
        if function is np.clip:
            return np.minimum(np.maximum(arguments[0], arguments[1]), arguments[2])
        return self._then(function, *arguments)

    def _then(self, operation: _Operation, *arguments: Value) -> "_Node":
        if operation not in _PULLBACKS and operation not in _STEPS:
            return _Node(self.decided, _refuse, operation.__name__)
        return _Node(self.decided, operation, *arguments)


class _Record:
    """The operations that lead from the moving parameters to a function's outputs."""

    def __init__(self, function: _Operation, values: Quantities, names: Sequence[str]) -> None:
        decided: list[_Node] = []
        leaves = [_Node(decided, np.float64, values[name]) for name in names]
        outputs = list(function({**values, **dict(zip(names, leaves, strict=True))}))
        self.names = tuple(names)
        self._others = {name: value for name, value in values.items() if name not in self.names}
        self._slots: list[Value] = [None] * len(leaves)
        places = {leaf.order: place for place, leaf in enumerate(leaves)}
        self._forward: list[tuple[int, _Operation, list[int]]] = []
        self._backward: list[tuple[int, list[int], list[tuple[int, _Operation]]]] = []

        def slot(value: Value) -> int:
            if isinstance(value, _Node) and value.order in places:
                return places[value.order]
            self._slots.append(None if isinstance(value, _Node) else value)
            return len(self._slots) - 1

        for node in _ancestors([*outputs, *decided]):
            if node.order not in places:
                sources = [slot(argument) for argument in node.arguments]
                places[node.order] = place = slot(node)
                self._forward.append((place, node.operation, sources))
                rules = zip(sources, _PULLBACKS.get(node.operation, ()), strict=False)
                moving = [(at, rule) for at, rule in rules if rule and self._slots[at] is None]
                self._backward.append((place, sources, moving))
        self._backward.reverse()
        self._outputs = [slot(output) for output in outputs]
        self._decisions = [(slot(node), bool(node.value)) for node in decided]

    def replay(self, values: Quantities) -> bool:
        """Run for new values. Returns False if the function would now do something else."""
        if values.keys() - self.names != self._others.keys():
            return False
        if not all(_same(values[name], value) for name, value in self._others.items()):
            return False
        slots, moved = self._slots, [np.float64(values[name]) for name in self.names]
        if not (moved and all(map(_same, moved, slots))):
            slots[: len(moved)] = moved
            for place, operation, sources in self._forward:
                slots[place] = operation(*[slots[at] for at in sources])
        return all(bool(slots[at]) == outcome for at, outcome in self._decisions)

    def outputs(self) -> Array:
        return _stacked([self._slots[at] for at in self._outputs])

    def derivatives(self) -> Array:
        found = np.zeros((len(self.names), *self.outputs().shape))
        for row, output in enumerate(self._outputs):
            self._walk(output, found[:, row], masked=False)
            if not np.isfinite(found[:, row].sum()):
                self._walk(output, found[:, row], masked=True)
        return found

    def _walk(self, output: int, into: Array, *, masked: bool) -> None:
        """`masked` keeps an infinity in a branch that was not taken from spoiling the rest."""
        slots = self._slots
        adjoints: dict[int, Value] = {output: 1.0}
        for place, sources, moving in self._backward:
            if (adjoint := adjoints.pop(place, None)) is None:
                continue
            arguments = [slots[at] for at in sources]
            for at, rule in moving:
                part = rule(adjoint, slots[place], *arguments)
                if masked:
                    part = np.where(np.isfinite(part), part, 0.0)
                adjoints[at] = adjoints[at] + part if at in adjoints else part
        for leaf in adjoints.keys() & range(len(into)):
            into[leaf] = np.real(adjoints[leaf])


def _ancestors(values: Sequence[Value]) -> list[_Node]:
    found: dict[int, _Node] = {}
    waiting = list(values)
    while waiting:
        node = waiting.pop()
        if isinstance(node, _Node) and node.order not in found:
            found[node.order] = node
            waiting += node.arguments
    return [found[order] for order in sorted(found)]


def _same(first: Value, second: Value) -> bool:
    return first is second or bool(
        first == second if type(first) is float is type(second) else np.array_equal(first, second)
    )


def _stacked(outputs: Sequence[Value]) -> Array:
    return np.array(np.broadcast_arrays(*outputs), dtype=float)


class Differentiable:
    """A function from named values to a list of arrays, which broadcast, made elementwise.

    It may call any part of the reference, and must depend on nothing else that changes.
    """

    def __init__(self, function: Callable[[Quantities], Sequence[Value]]) -> None:
        self._function = function
        self._record: _Record | None = None

    def __call__(self, values: Quantities) -> Array:
        """Return the outputs, stacked along a first axis."""
        with np.errstate(all="ignore"):
            if self._record and self._record.replay(values):
                return self._record.outputs()
            return _stacked(self._function(values))

    def derivatives(self, values: Quantities, names: Sequence[str]) -> Array:
        """Return the outputs' derivatives by each of `names`, stacked along one more first axis."""
        with np.errstate(all="ignore"):
            record = self._record
            if not (record and record.names == tuple(names) and record.replay(values)):
                self._record = record = _Record(self._function, values, names)
                record.replay(values)
            return record.derivatives()
