"""Mobility and saturation of silicon inversion layers, from customary textbook laws."""

import math
from dataclasses import dataclass

from pinchoff import theory
from pinchoff.models.parameters import parameter_table
from pinchoff.process_card.technology import PER_CM3, Technology
from pinchoff.theory.process import CHARGE, SILICON_PERMITTIVITY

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
