"""Argument checks, so that a formula outside its range says so instead of returning nonsense."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pinchoff.base.errors import InputError

Real: TypeAlias = float | NDArray[np.float64]
P = ParamSpec("P")


class OutOfRangeError(InputError):
    """An argument lies where the formula does not hold; the message names it and its range."""


class Quantity(NamedTuple):
    """The unit of an argument, and the bounds that hold wherever its name is used."""

    unit: str = ""
    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None


# One name means one thing throughout the package. The limits on process numbers are wide: they
# are there to catch nanometres, Celsius and centimetre units given in place of SI.
QUANTITIES: dict[str, Quantity] = {
    **dict.fromkeys(("vg", "vd", "vs", "vgs", "vsb", "vt", "vgt", "vfb"), Quantity("V")),
    **dict.fromkeys(("vchannel", "vfade", "psis"), Quantity("V")),
    **dict.fromkeys(("vds", "vdsat", "potential"), Quantity("V", at_least=0)),
    **dict.fromkeys(("early_voltage", "vwidth", "reference_shift"), Quantity("V", above=0)),
    **dict.fromkeys(("w", "l", "source_depletion", "drain_depletion"), Quantity("m", above=0)),
    **dict.fromkeys(("n", "eta", "alpha"), Quantity(at_least=1)),
    **dict.fromkeys(("chi", "kappa", "sigma"), Quantity(at_least=0)),
    **dict.fromkeys(("lam", "theta"), Quantity("1/V", at_least=0)),
    **dict.fromkeys(("ids", "isub"), Quantity("A", at_least=0)),
    "tox": Quantity("m", above=0, at_most=1e-5),
    "xj": Quantity("m", above=0, at_most=1e-4),
    "doping": Quantity("m^-3", above=1e19, at_most=5e25),
    "contact_doping": Quantity("m^-3", above=0),
    "ni300": Quantity("m^-3", at_least=1e15, at_most=1e17),
    "interface_traps": Quantity("m^-2 eV^-1", at_least=0),
    "mobility": Quantity("m^2/(V s)", above=0, at_most=5),
    "vsat": Quantity("m/s", above=0),
    "kelvin": Quantity("K", at_least=77, at_most=600),
    "theta_e": Quantity("m/V", at_least=0),
    "normalized_voltage": Quantity(),
    "quantum_thickness": Quantity("m", at_least=0),
    "richardson": Quantity("A/(m^2 K^2)", above=0),
    "ionization_rate": Quantity("1/m", above=0),
    "ionization_field": Quantity("V/m", above=0),
    "time": Quantity("s", at_least=0),
    "dose": Quantity("C/m", at_least=0),
    "reference_dose": Quantity("C/m", above=0),
    "energy_ratio": Quantity(above=0),
    "time_exponent": Quantity(above=0, at_most=1),
}


def require(
    name: str,
    value: Real,
    *,
    above: Real | None = None,
    at_least: Real | None = None,
    at_most: Real | None = None,
    why: str = "",
) -> None:
    """Refuse the first element of `value` that breaks a bound, giving the range at that element."""
    checks = (
        ("above", np.greater, above),
        ("at least", np.greater_equal, at_least),
        ("at most", np.less_equal, at_most),
    )
    bounds = [(words, holds, bound) for words, holds, bound in checks if bound is not None]
    inside = np.isfinite(value)
    for _, holds, bound in bounds:
        inside = inside & holds(value, bound)
    if inside.all():
        return

    def shown(numbers: Real) -> str:
        number = np.broadcast_to(numbers, inside.shape).flat[np.argmin(inside)]
        return f"{number:.6g} {QUANTITIES[name].unit}".rstrip()

    allowed = " and ".join(f"{words} {shown(bound)}" for words, _, bound in bounds)
    if not np.isfinite(value).all():
        allowed = f"finite and {allowed}" if allowed else "finite"
    reason = f" ({why})" if why else ""
    raise OutOfRangeError(f"{name} = {shown(value)} is out of range: it must be {allowed}{reason}")


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    """Refuse a word that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        allowed = ", ".join(map(repr, choices))
        raise OutOfRangeError(f"{name} = {value!r} is unknown: it must be one of {allowed}")


def formula(function: Callable[P, Real]) -> Callable[P, Real]:
    """Check a formula's keyword arguments against QUANTITIES, and its result for overflow."""
    optional = {name for name, value in (function.__kwdefaults__ or {}).items() if value is None}

    @functools.wraps(function)
    def checked_formula(*args: Any, **kwargs: Any) -> Real:
        given = {k: v for k, v in kwargs.items() if not (v is None and k in optional)}
        numbers = _checked(given, args)
        with np.errstate(all="ignore"):
            result = np.asarray(function(*args, **{**given, **numbers}))
        if not np.isfinite(result).all():
            names = ", ".join(numbers)
            raise OutOfRangeError(f"{function.__name__} overflows: check the units of {names}")
        return result[()]

    return checked_formula


def check_fields(record: Any) -> None:
    """Check the numbers of a frozen dataclass against QUANTITIES, and store them as floats."""
    fields = dataclasses.fields(record)
    given = {
        field.name: value
        for field in fields
        if not ((value := getattr(record, field.name)) is None and field.default is None)
    }
    for name, value in _checked(given, ()).items():
        object.__setattr__(record, name, value if np.ndim(value) else float(value))


def _checked(arguments: Mapping[str, Any], records: Collection[Any]) -> dict[str, Real]:
    """Return the numerical arguments as floats, all in range and of shapes that broadcast."""
    numbers = {k: _as_real(k, v) for k, v in arguments.items() if k in QUANTITIES}
    shapes = _shapes({**arguments, **numbers})
    for record in records:
        shapes |= _shapes({"": record})
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"these shapes do not broadcast together: {listed}") from None
    return numbers


def _shapes(values: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    """Return the shape of every array among `values`, and inside the dataclasses among them."""
    shapes: dict[str, tuple[int, ...]] = {}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            shapes[name] = value.shape
        elif dataclasses.is_dataclass(value):
            shapes |= _shapes(vars(value))
    return shapes


def _as_real(name: str, value: Any) -> Real:
    try:
        # A copy, so that a caller's later writes cannot get past the check.
        array = np.asarray(value).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a real number or an array of them: {value!r}") from None
    _, above, at_least, at_most = QUANTITIES[name]
    require(name, array, above=above, at_least=at_least, at_most=at_most)
    array.flags.writeable = False
    return array[()]
