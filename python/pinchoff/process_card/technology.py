"""What the user knows of a process, checked, and the limits and transport laws that follow."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from pinchoff import theory
from pinchoff.base.errors import InputError
from pinchoff.base.numbers import engineering, finite_number
from pinchoff.models.card import Card, check_supply, parse_polarity
from pinchoff.models.parameters import parameter_table
from pinchoff.theory.process import CHARGE, EXTRAPOLATED_GAP, SILICON_PERMITTIVITY

PER_CM3 = 1e6  # m^-3
NOMINAL_KELVIN = 300.15
BAND_GAP = 1.12  # V, at room temperature
LONGEST = 1e-2  # m
_DOPING = (1e14, 1e19)  # cm^-3


@dataclass(frozen=True)
class Technology:
    """One transistor type of a process. `process` is the NMOS that mirrors it."""

    process: theory.Process
    polarity: int
    supply: float

    @cached_property
    def punch_through_length(self) -> float:
        """Where the depletion regions meet: at the supply, or by Yau's trapezoid if longer."""
        met = self.short_channel().punch_through_length(vds=self.supply)
        return max(float(met), float(theory.yau_punch_through_length(self.process)))

    @cached_property
    def brews_length(self) -> float:
        """Brews' minimum length, with the drain at the supply."""
        process, built_in = self.process, self.process.built_in_voltage
        source = theory.depletion_width(process, potential=built_in)
        drain = theory.depletion_width(process, potential=built_in + self.supply)
        return float(
            theory.brews_minimum_length(process, source_depletion=source, drain_depletion=drain)
        )

    def short_channel(self, vsb: float = 0.0) -> theory.FjeldlyShur:
        """Fjeldly and Shur's model, with the long channel's slope factor and no fitting."""
        return theory.FjeldlyShur(self.process, eta=theory.slope_factor(self.process), vsb=vsb)

    def process_at(self, kelvin: float) -> theory.Process:
        """The process at another temperature, its flat band moving as a poly gate's does."""
        heated = replace(self.process, kelvin=kelvin)
        drift = _poly_flat_band(heated) - _poly_flat_band(self.process)
        return replace(heated, vfb=self.process.vfb + drift)


def describe_technology(
    *,
    tox: float | str,
    doping: float | str,
    xj: float | str,
    polarity: int | str = 1,
    vt0: float | str | None = None,
    vfb: float | str | None = None,
    supply: float | str | None = None,
) -> Technology:
    """Check the arguments of `derive_card`, and fill in the flat band and the supply."""
    polarity = parse_polarity(polarity)
    tox = check_length("tox", tox, 5e-10, 5e-7, slip="n")
    process = theory.Process(
        tox=tox,
        doping=_check_doping(doping) * PER_CM3,
        xj=check_length("xj", xj, 2e-9, 1e-5),
        kelvin=NOMINAL_KELVIN,
    )
    process = replace(process, vfb=_flat_band(process, polarity, vt0, vfb))
    _check_threshold(process)
    volts = Card("usual", {"tox": tox}).supply if supply is None else check_supply(supply)
    return Technology(process, polarity, volts)


def check_length(name: str, value: float | str, low: float, high: float, slip: str = "u") -> float:
    """Return a length in metres, or refuse it and suggest the suffix that was left out."""
    metres = finite_number(value, name)
    if low <= metres <= high:
        return metres
    units = {"n": (1e-9, "nanometres"), "u": (1e-6, "micrometres")}
    fitting = [key for key in (slip, *units) if low <= metres * units[key][0] <= high]
    hint = f", so write {metres:g}{fitting[0]} for {units[fitting[0]][1]}" if fitting else ""
    raise InputError(
        f"{name} = {metres:g} is outside {engineering(low, 'm')} to {engineering(high, 'm')}; "
        f"lengths are in metres{hint}"
    )


def _check_doping(value: float | str) -> float:
    doping, (low, high) = finite_number(value, "doping"), _DOPING
    if low <= doping <= high:
        return doping
    hint = ""
    if low <= doping / PER_CM3 <= high:
        hint = f"; if that is in m^-3, write {doping / PER_CM3:g}"
    elif doping < 0:
        hint = "; it is positive for donors too, and the polarity makes a PMOS"
    raise InputError(f"doping = {doping:g} is outside {low:g} to {high:g} cm^-3{hint}")


def _poly_flat_band(process: theory.Process) -> float:
    """Flat band under n+ poly, whose Fermi level is at the band edge, with a clean oxide."""
    gap = EXTRAPOLATED_GAP - (EXTRAPOLATED_GAP - BAND_GAP) * process.kelvin / NOMINAL_KELVIN
    return float(-gap / 2 - process.fermi_potential)


def _flat_band(
    process: theory.Process, polarity: int, vt0: float | str | None, vfb: float | str | None
) -> float:
    if vt0 is None:
        return _poly_flat_band(process) if vfb is None else polarity * finite_number(vfb, "vfb")
    if vfb is not None:
        raise InputError("give vt0 or vfb, not both: each fixes the other")
    threshold = parameter_table()["vt0"].check(vt0)
    if polarity < 0 and threshold < 0:
        raise InputError(
            f"vt0 is a magnitude, so write {-threshold:g} for this PMOS; "
            "for one that conducts at Vgs = 0, give vfb"
        )
    return float(process.vfb + threshold - theory.threshold_voltage(process))


def _check_threshold(process: theory.Process) -> None:
    derived = {
        "gamma": (process.body_factor, "body factor", "tox and doping"),
        "vt0": (theory.threshold_voltage(process), "threshold", "tox, doping and vfb"),
    }
    for name, (value, meaning, causes) in derived.items():
        allowed = parameter_table()[name]
        if not allowed.low <= round(float(value), 9) <= allowed.high:
            raise InputError(
                f"these numbers give a {meaning} of {value:.3g} {allowed.unit}, outside the "
                f"model's range {allowed.range_text}; check {causes}"
            )


_INVERSION_DEPTH = 1e-8  # m
# Past this `coulomb` times `vscreen`, the drain end's loss of screening makes gds negative.
_LARGEST_COULOMB_TAIL = 0.1  # V
_LIFETIME = 1e-6  # s


@dataclass(frozen=True)
class Carrier:
    """Electrons or holes at room temperature, in SI units.

    The surface mobility is `mobility`/(1 + (E/`field`)^`power`), where E counts `eta` of the
    inversion charge. The bulk's falls from `pure` to `doped`, halfway at `half_doping`.
    """

    mobility: float
    field: float
    power: float
    eta: float
    vsat: float
    pure: float
    doped: float
    half_doping: float
    steepness: float

    def bulk_mobility(self, doping: float) -> float:
        """Mobility in bulk silicon, in the form of Caughey and Thomas."""
        fall = 1 + math.pow(doping / self.half_doping, self.steepness)
        return self.doped + (self.pure - self.doped) / fall


CARRIERS = {
    1: Carrier(0.054, 9e7, 1.85, 0.5, 1e5, 0.133, 0.0065, 8.5e16 * PER_CM3, 0.72),
    -1: Carrier(0.0185, 4.5e7, 1.0, 0.4, 8e4, 0.0495, 0.00477, 6.3e16 * PER_CM3, 0.76),
}


def mobility_parameters(technology: Technology) -> dict[str, float]:
    """The universal surface mobility, with scattering by dopants added by Matthiessen's rule."""
    process, carrier = technology.process, CARRIERS[technology.polarity]
    cox, doping = float(process.oxide_capacitance), float(process.doping)
    field_per_volt = cox / (SILICON_PERMITTIVITY * carrier.field)
    coulomb = carrier.mobility * (1 / carrier.bulk_mobility(doping) - 1 / carrier.pure)
    # Carriers screen the dopants once they outnumber those within the inversion layer.
    screening = min(CHARGE * doping * _INVERSION_DEPTH / cox, _LARGEST_COULOMB_TAIL / coulomb)
    quadratic = min(carrier.power - 1, _largest_quadratic_share(technology, field_per_volt))
    return {
        "mu0": carrier.mobility,
        "mu0_t": -1.5,
        # A power between 1 and 2, as the mix of the two with its value and slope at `field`.
        "theta1": (1 - quadratic) * field_per_volt,
        "theta2": quadratic * field_per_volt**2,
        "eta": carrier.eta,
        "coulomb": coulomb,
        "vscreen": max(screening, parameter_table()["vscreen"].low),
    }


def _largest_quadratic_share(technology: Technology, field_per_volt: float) -> float:
    """Past this share, mobility falls faster than charge grows before the gate is at the supply."""
    process = technology.process
    # The shortest channel loses half of the depletion charge, and DIBL takes a little more.
    shared = process.body_factor * math.sqrt(2 * process.fermi_potential) / 2
    charge = max(float(technology.supply - theory.threshold_voltage(process) + shared), 0.0) + 0.1
    return 0.8 / (CARRIERS[technology.polarity].eta * charge * field_per_volt) ** 2


def saturation_parameters(technology: Technology, lmin: float) -> dict[str, float]:
    """Velocity saturation, and the length dL = lc asinh(V/(lc Esat)) that an excess bias V takes.

    `lambda` is the slope of dL/L at the supply, and `clm` that tangent's intercept.
    """
    carrier, supply = CARRIERS[technology.polarity], technology.supply
    reach = 1 / float(theory.peak_channel_field(technology.process, vds=1.0, vdsat=0.0))
    # Esat = 2 vsat/mu, where the vertical field has halved mu.
    saturation_field = 4 * carrier.vsat / carrier.mobility
    knee = reach * saturation_field
    slope = reach / math.hypot(supply, knee)
    intercept = reach * math.asinh(supply / knee) - slope * supply
    # A velocity-limited current follows L + Vov/Esat; take a third of the supply for Vov.
    velocity_length = supply / (3 * saturation_field)
    return {
        "vsat": carrier.vsat,
        "vsat_t": -0.3,
        # Early enough for length modulation to take over from exp(-Vds/UT) without a deep dip.
        "nsat": 2.5,
        "nsat_x": -0.15,
        "nmoderate": 9.0,
        "lambda": slope / lmin,
        "lambda_x": 1.0,
        "clm": intercept / lmin,
        "clm_x": 1.0,
        "clm_l": -math.log1p(velocity_length / lmin),
        "kclm": 0.3,
    }


def junction_currents(technology: Technology) -> tuple[float, float]:
    """Shockley's diffusion and the generation current (A/m^2) of a one-sided junction."""
    process = technology.process
    doping, intrinsic = float(process.doping), float(process.intrinsic_density)
    diffusivity = CARRIERS[technology.polarity].bulk_mobility(doping) * process.thermal_voltage
    width = float(theory.depletion_width(process, potential=process.built_in_voltage))
    diffusion = CHARGE * intrinsic**2 / doping * math.sqrt(diffusivity / _LIFETIME)
    return diffusion, CHARGE * intrinsic * width / (2 * _LIFETIME)
