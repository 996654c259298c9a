"""Weak inversion, and the models that span all levels of inversion."""

import math
from typing import Literal

import numpy as np
from scipy.special import wrightomega

from pinchoff.theory.process import (
    CHARGE,
    SILICON_PERMITTIVITY,
    Process,
    depletion_width,
    gain_factor,
)
from pinchoff.theory.ranges import Real, formula, require, require_choice
from pinchoff.theory.strong_inversion import pinch_off_voltage, threshold_voltage

# Diffusion current and swing of a long channel in weak inversion, with the source at the bulk.
#
# Weak inversion is a surface potential `psis` from phif to 2 phif. CD = eps_si/w(psis) is the
# depletion capacitance.


@formula
def surface_potential(process: Process, *, vg: Real) -> Real:
    """The psis (V) that solves VG = VFB + psis + gamma sqrt(psis), from flat band to threshold.

    Charge in interface traps is left out.
    """
    threshold = threshold_voltage(process)
    require("vg", vg, at_least=process.vfb, at_most=threshold, why="flat band to threshold")
    # Rounding must not carry the result past 2 phif, where the formulas below refuse it.
    return 2 * process.fermi_potential + np.minimum(pinch_off_voltage(process, vg=vg), 0.0)


@formula
def subthreshold_current(process: Process, *, w: Real, l: Real, psis: Real, vds: Real) -> Real:
    """Drain current (A): mu (W/L) CD phit^2 exp((psis - 2 phif)/phit) [1 - exp(-VDS/phit)]."""
    phit = process.thermal_voltage
    at_threshold = process.mobility * w / l * _depletion_capacitance(process, psis) * phit**2
    gate = np.exp((psis - 2 * process.fermi_potential) / phit)
    return at_threshold * gate * drain_factor(process, vds)


@formula
def slope_factor(process: Process, *, psis: Real | None = None) -> Real:
    """n = 1 + (CD + q Dit)/Cox, at threshold unless `psis` is given.

    At threshold and without traps it equals 1 + gamma/(2 sqrt(2 phif)).
    """
    depletion = _depletion_capacitance(
        process, 2 * process.fermi_potential if psis is None else psis
    )
    return 1 + (depletion + CHARGE * process.interface_traps) / process.oxide_capacitance


@formula
def subthreshold_swing(process: Process, *, psis: Real | None = None) -> Real:
    """Swing (V/decade): n phit ln(10), at threshold unless `psis` is given.

    It ignores how CD varies, so it is about 2% below the swing of `subthreshold_current`.
    """
    return slope_factor(process, psis=psis) * process.thermal_voltage * math.log(10)


def drain_factor(process: Process, vds: Real) -> Real:
    """Return 1 - exp(-VDS/phit). Unlike the gate's factor, it has no n."""
    return -np.expm1(-vds / process.thermal_voltage)


def _depletion_capacitance(process: Process, psis: Real) -> Real:
    phif = process.fermi_potential
    require("psis", psis, at_least=phif, at_most=2 * phif, why="weak inversion")
    return SILICON_PERMITTIVITY / depletion_width(process, potential=psis)


# The EKV current of a long channel, at any level of inversion.


@formula
def ekv_charge(*, normalized_voltage: Real) -> Real:
    """The normalised inversion charge q that solves 2 q + ln(q) = v, where v = (VP - V)/phit."""
    return np.asarray(wrightomega(normalized_voltage + np.log(2)), dtype=np.float64) / 2


@formula
def ekv_current(
    process: Process,
    *,
    w: Real,
    l: Real,
    vg: Real,
    vd: Real,
    vt: Real,
    n: Real,
    vs: Real = 0.0,
    interpolation: Literal["charge", "log-squared"] = "charge",
) -> Real:
    """Drain current (A): 2 n beta phit^2 [F((VP - VS)/phit) - F((VP - VD)/phit)].

    VP = (VG - VT)/n, and all voltages are measured from the bulk; VD may lie below VS.
    The "charge" interpolation is F = q^2 + q, with q from `ekv_charge`, and "log-squared" is
    F(v) = ln(1 + exp(v/2))^2. The second is from 22% below to 14% above the first.
    """
    require_choice("interpolation", interpolation, _INTERPOLATIONS)
    level, phit = _INTERPOLATIONS[interpolation], process.thermal_voltage
    pinch_off = (vg - vt) / n
    specific_current = 2 * n * gain_factor(process, w=w, l=l) * phit**2
    return specific_current * (level((pinch_off - vs) / phit) - level((pinch_off - vd) / phit))


def _charge_level(voltage: Real) -> Real:
    charge = ekv_charge(normalized_voltage=voltage)
    return charge * (charge + 1)


def _log_squared_level(voltage: Real) -> Real:
    return np.logaddexp(0.0, voltage / 2) ** 2


_INTERPOLATIONS = {"charge": _charge_level, "log-squared": _log_squared_level}


# The unified charge control model (UCCM): Fjeldly and Shur (1993), eq. 40 and 41.


@formula
def uccm_sheet_density(
    process: Process,
    *,
    vgt: Real,
    eta: Real,
    vchannel: Real = 0.0,
    sigma: Real = 0.0,
    vds: Real = 0.0,
    alpha: Real | None = None,
    quantum_thickness: Real = 0.0,
) -> Real:
    """Electron sheet density ns (m^-2), at any level of inversion.

    It solves VGT + sigma VDS - alpha V = eta phit ln(ns/n0) + a (ns - n0), where
    a = q/Cox + q quantum_thickness/eps_si. The paper leaves n0 open; here it is eta phit/(2 a).

    `vgt` is VGS - VT at VDS = 0, `vchannel` the quasi-Fermi voltage V from the source, `eta` the
    ideality factor and `sigma` the DIBL. The body parameter `alpha` defaults to `eta`: only then
    does the weak-inversion charge fall as exp(-V/phit).
    """
    drive = vgt + sigma * vds - (eta if alpha is None else alpha) * vchannel
    scale = eta * process.thermal_voltage
    a = CHARGE * (1 / process.oxide_capacitance + quantum_thickness / SILICON_PERMITTIVITY)
    # With q = ns/(4 n0) this is the EKV charge equation, at a slightly higher threshold.
    return 2 * scale / a * ekv_charge(normalized_voltage=drive / scale + 0.5 - np.log(4))
