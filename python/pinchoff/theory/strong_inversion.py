"""The classical models of strong inversion: square law, bulk charge, mobility and velocity."""

from typing import Literal, TypeAlias

import numpy as np

from pinchoff.theory.process import SILICON_PERMITTIVITY, Process, gain_factor, inversion_potential
from pinchoff.theory.ranges import Real, formula, require, require_choice

# The square law, and channel-length modulation in its lambda and Early forms.
#
# They hold for a long channel, an overdrive Vov = VGS - VT above about 10 kT/q, and a threshold
# that is the same all along the channel. Below threshold the model's current is zero.


def overdrive(vgs: Real, vt: Real) -> Real:
    """Return VGS - VT, or zero below threshold."""
    return np.maximum(vgs - vt, 0.0)


@formula
def square_law_current(
    process: Process, *, w: Real, l: Real, vgs: Real, vds: Real, vt: Real, lam: Real = 0.0
) -> Real:
    """Drain current (A): beta (Vov - V/2) V (1 + lam VDS), with V = min(VDS, Vov).

    `lam` (1/V) acts in both regions, which keeps the current and its slope continuous.
    """
    vov = overdrive(vgs, vt)
    drop = np.minimum(vds, vov)
    return gain_factor(process, w=w, l=l) * (vov - drop / 2) * drop * (1 + lam * vds)


@formula
def square_law_output_resistance(
    process: Process, *, w: Real, l: Real, vgs: Real, vt: Real, lam: Real
) -> Real:
    """Output resistance (ohm) in saturation: 1/(lam Isat), with Isat = beta Vov^2/2."""
    require("lam", lam, above=0, why="without it the resistance is infinite")
    require("vgs", vgs, above=vt, why="the threshold")
    return 1 / (lam * square_law_current(process, w=w, l=l, vgs=vgs, vds=vgs - vt, vt=vt))


@formula
def early_length_reduction(*, l: Real, vgs: Real, vds: Real, vt: Real, early_voltage: Real) -> Real:
    """Length (m) of the pinched-off region: dL = L (VDS - Vov)/(VA + VDS), or 0 unsaturated."""
    require("vgs", vgs, at_least=vt, why="the threshold")
    return l * np.maximum(vds - (vgs - vt), 0.0) / (early_voltage + vds)


@formula
def early_current(
    process: Process, *, w: Real, l: Real, vgs: Real, vds: Real, vt: Real, early_voltage: Real
) -> Real:
    """Drain current (A): Isat (VA + VDS)/(VA + Vov) in saturation, the square law below it.

    The current is continuous at VDS = Vov, but its slope has a step there.
    """
    vov = overdrive(vgs, vt)
    modulation = (early_voltage + np.maximum(vds, vov)) / (early_voltage + vov)
    return square_law_current(process, w=w, l=l, vgs=vgs, vds=vds, vt=vt) * modulation


@formula
def early_output_conductance(
    process: Process, *, w: Real, l: Real, vgs: Real, vt: Real, early_voltage: Real
) -> Real:
    """Output conductance (S) in saturation: Isat/(VA + Vov)."""
    vov = overdrive(vgs, vt)
    return square_law_current(process, w=w, l=l, vgs=vgs, vds=vov, vt=vt) / (early_voltage + vov)


# The body effect and the bulk-charge (3/2-power) model.
#
# They hold for a long channel in strong inversion, with uniform doping. `vg`, `vs` and `vd` are
# measured from the bulk. Below threshold the model's current is zero.


@formula
def threshold_voltage(process: Process, *, vsb: Real = 0.0) -> Real:
    """Threshold (V), from gate to source: VFB + 2 phif + gamma sqrt(2 phif + VSB)."""
    depletion = process.body_factor * np.sqrt(inversion_potential(process, vsb))
    return process.vfb + 2 * process.fermi_potential + depletion


@formula
def pinch_off_voltage(process: Process, *, vg: Real) -> Real:
    """Channel voltage VP (V, from the bulk) at which the inversion charge vanishes.

    VP = VG - VFB - 2 phif + gamma^2/2 - gamma sqrt(VG - VFB + gamma^2/4). It is the drain voltage
    at which the bulk-charge current saturates, and the pinch-off voltage of the EKV model.
    """
    root = _gate_root(process, vg) - process.body_factor / 2
    return root**2 - 2 * process.fermi_potential


@formula
def pinch_off_slope(process: Process, *, vg: Real) -> Real:
    """dVP/dVG = 1 - 1/sqrt(1 + 4 (VG - VFB)/gamma^2), which is 1/n.

    Multiplying the mobility by it makes the square law's transconductance about right.
    """
    return 1 - process.body_factor / (2 * _gate_root(process, vg))


@formula
def bulk_charge_current(
    process: Process, *, w: Real, l: Real, vg: Real, vd: Real, vs: Real = 0.0
) -> Real:
    """Drain current (A), with VD capped at the pinch-off voltage.

    beta {(VG - VFB - 2 phif - (VD + VS)/2)(VD - VS)
          - (2/3) gamma [(2 phif + VD)^1.5 - (2 phif + VS)^1.5]}
    """
    end = channel_end(process, vg, vd, vs)
    gate, depletion = mean_charges(process, vg, end, vs)
    return gain_factor(process, w=w, l=l) * np.maximum(gate - depletion, 0.0) * (end - vs)


@formula
def bulk_charge_transconductance(
    process: Process, *, w: Real, l: Real, vg: Real, vd: Real, vs: Real = 0.0
) -> Real:
    """Transconductance (S): beta (VD - VS) below saturation, and beta (VP - VS) in it."""
    return gain_factor(process, w=w, l=l) * (channel_end(process, vg, vd, vs) - vs)


def channel_end(process: Process, vg: Real, vd: Real, vs: Real) -> Real:
    """Return the voltage at the drain end of the inversion layer: VD, VP or, when off, VS."""
    inversion_potential(process, vs, "vs")
    require("vd", vd, at_least=vs, why="vs; the source is the lower terminal")
    pinch_off = pinch_off_voltage(process, vg=np.maximum(vg, process.vfb))
    return np.maximum(np.minimum(vd, pinch_off), vs)


def mean_charges(process: Process, vg: Real, vd: Real, vs: Real) -> tuple[Real, Real]:
    """Return the gate and depletion charges over Cox (V), averaged over the voltages VS to VD."""
    bending = 2 * process.fermi_potential
    source, drain = np.sqrt(bending + vs), np.sqrt(bending + vd)
    # The difference of the 3/2 powers with VD - VS divided out, so that VD = VS is not 0/0.
    mean_root = 2 / 3 * (source**2 + source * drain + drain**2) / (source + drain)
    return vg - process.vfb - bending - (vs + vd) / 2, process.body_factor * mean_root


def _gate_root(process: Process, vg: Real) -> Real:
    require("vg", vg, at_least=process.vfb, why="flat band")
    return np.sqrt(vg - process.vfb + process.body_factor**2 / 4)


# Surface mobility: empirical laws for its fall with the vertical field, in strong inversion.
#
# `theta_e` (m/V) multiplies the field and `theta` (1/V) the overdrive. `vg`, `vs`, `vd` and
# `vchannel` are measured from the bulk.


@formula
def effective_field(process: Process, *, vg: Real, vchannel: Real = 0.0) -> Real:
    """Vertical field (V/m) in the inversion layer: (|Qdep| + |Qinv|/2)/eps_si."""
    _require_inversion(process, vg, vchannel, "vchannel")
    return _mean_field(process, vg, vchannel, vchannel)


@formula
def local_mobility(process: Process, *, vg: Real, theta_e: Real, vchannel: Real = 0.0) -> Real:
    """Mobility (m^2/(V s)) at one point of the channel: mu/(1 + theta_e Eeff)."""
    return process.mobility / (1 + theta_e * effective_field(process, vg=vg, vchannel=vchannel))


@formula
def average_mobility(
    process: Process, *, vg: Real, vd: Real, theta_e: Real, vs: Real = 0.0
) -> Real:
    """Mobility (m^2/(V s)) of the whole channel: mu/(1 + theta_e mean(Eeff)).

    The mean takes the voltage as linear from VS to VD, with VD capped at the pinch-off voltage.
    """
    _require_inversion(process, vg, vs, "vs")
    field = _mean_field(process, vg, channel_end(process, vg, vd, vs), vs)
    return process.mobility / (1 + theta_e * field)


@formula
def theta_mobility(process: Process, *, vgs: Real, vt: Real, theta: Real) -> Real:
    """Mobility (m^2/(V s)) as mu/(1 + theta (VGS - VT)); here mu is the mobility at threshold."""
    require("vgs", vgs, at_least=vt, why="the threshold")
    return process.mobility / (1 + theta * (vgs - vt))


@formula
def equivalent_theta(process: Process, *, theta_e: Real, vsb: Real = 0.0) -> Real:
    """The `theta` (1/V) that matches `theta_e` at small VDS.

    It is a/(1 + 2 a gamma sqrt(2 phif + VSB)), with a = theta_e Cox/(2 eps_si). The mobility that
    goes with it is `local_mobility` at threshold, lower than mu by the same divisor.
    """
    slope = theta_e * process.oxide_capacitance / (2 * SILICON_PERMITTIVITY)
    depletion = process.body_factor * np.sqrt(inversion_potential(process, vsb))
    return slope / (1 + 2 * slope * depletion)


def _mean_field(process: Process, vg: Real, vd: Real, vs: Real) -> Real:
    gate, depletion = mean_charges(process, vg, vd, vs)
    return process.oxide_capacitance * (gate + depletion) / (2 * SILICON_PERMITTIVITY)


def _require_inversion(process: Process, vg: Real, voltage: Real, name: str) -> None:
    inversion_potential(process, voltage, name)
    threshold = threshold_voltage(process, vsb=voltage) + voltage
    require("vg", vg, at_least=threshold, why=f"strong inversion at {name}")


# Velocity saturation on square-law charge, in strong inversion, for three velocity-field laws.
#
# With Vc = L vsat/mu, the `form` is one of:
#
# - "smooth": v = mu E/(1 + mu E/vsat);
# - "two-piece": v = mu E/(1 + mu E/(2 vsat)) up to E = 2 vsat/mu, and vsat beyond;
# - "abrupt": v = min(mu E, vsat), taken to saturate when the mean field does, at VDS = Vc.
#
# All tend to the square law in a long channel and to W Cox vsat Vov in a short one. In between they
# differ by up to a factor of two, so a vsat fitted to one form does not carry over to another.

Form: TypeAlias = Literal["smooth", "two-piece", "abrupt"]

# The k of v = mu E/(1 + k mu E/vsat), below saturation.
_SOFTNESS = {"smooth": 1.0, "two-piece": 0.5, "abrupt": 0.0}


@formula
def velocity_saturation_voltage(
    process: Process, *, l: Real, vgs: Real, vt: Real, form: Form = "smooth"
) -> Real:
    """The VDS (V) at which the current saturates; zero below threshold.

    Smooth: Vc [sqrt(1 + 2 Vov/Vc) - 1]. Two-piece: Vov/(1 + Vov/(2 Vc)). Abrupt: min(Vov, Vc).
    """
    require_choice("form", form, _SOFTNESS)
    vov, critical = overdrive(vgs, vt), _critical_voltage(process, l)
    if form == "smooth":
        root: Real = np.sqrt(1 + 2 * vov / critical)
        return 2 * vov / (1 + root)  # no cancellation at long L
    if form == "two-piece":
        return vov / (1 + vov / (2 * critical))
    return np.minimum(vov, critical)


@formula
def velocity_saturation_current(
    process: Process, *, w: Real, l: Real, vgs: Real, vds: Real, vt: Real, form: Form = "smooth"
) -> Real:
    """Drain current (A): beta (Vov - V/2) V/(1 + k V/Vc), with V = min(VDS, VDsat).

    k is 1 for the smooth form, 1/2 for the two-piece form and 0 for the abrupt one.
    """
    drop = np.minimum(vds, velocity_saturation_voltage(process, l=l, vgs=vgs, vt=vt, form=form))
    current = square_law_current(process, w=w, l=l, vgs=vgs, vds=drop, vt=vt)
    return current / (1 + _SOFTNESS[form] * drop / _critical_voltage(process, l))


def _critical_voltage(process: Process, l: Real) -> Real:
    return l * process.vsat / process.mobility
