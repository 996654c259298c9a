"""Eq. 3.1 to 3.9: the EKV core, from the voltages of an n-channel device to its current."""

from typing import NamedTuple

import numpy as np

from pinchoff.reference import corrections
from pinchoff.reference.effects import mobility
from pinchoff.reference.effects.charge_sharing import charge_sharing
from pinchoff.reference.effects.clm import length_modulation
from pinchoff.reference.effects.dibl import dibl_coefficient
from pinchoff.reference.effects.pocket import pocket
from pinchoff.reference.effects.velocity_saturation import velocity_limit, velocity_saturation
from pinchoff.reference.numerics import (
    EPS_OXIDE,
    Quantities,
    Value,
    depletion_root,
    magnitude,
    normalised_charge,
    smooth_max,
    thermal_voltage,
)


class Channel(NamedTuple):
    """One operating point, under the names of va/ekv_core.vams. Charges are divided by Cox."""

    vfb: Value
    gamma_surface: Value  # the body factor of a depletion layer with no depth
    gamma_fall: Value  # its fall with the root of the surface potential
    vds: Value
    vds_smooth: Value  # the size of Vds
    q_dep: Value
    dvt_drain: Value  # by how much the drain lowers the threshold
    dvt_total: Value  # with what the body bias adds
    sqrt_psi_p: Value  # the root of the surface potential at pinch-off
    n_body: Value
    n: Value
    overdrive: Value
    dvp_slope: Value  # what the changes of slope below threshold add to the pinch-off voltage
    dvp_drain: Value  # what the drain adds to the pinch-off voltage in inversion
    vdsat_ratio: Value
    vdseff_ratio: Value  # the share of the drain bias that the channel sees
    vds_excess: Value  # the drain bias beyond saturation
    vp_mid: Value  # the pinch-off voltage, from the middle of the channel
    q_high: Value  # the normalised charge at the source end, whichever terminal that is
    qi_mid: Value
    qi_eff: Value
    delta_qi: Value  # the charge at terminal s less that at terminal d
    heating: Value  # the lateral field's part of the mobility's divisor, over the rest
    beta_eff: Value
    current: Value  # from d to s


def channel(x: Quantities, vg: Value, vd: Value, vs: Value) -> Channel:
    """Evaluate the channel of the transistor `x`, for voltages measured from the bulk."""
    # Eq. 3.1.
    ut, phi = thermal_voltage(x["t_eff"]), x["phi"]
    beta = x["kgain"] * x["factuo"] * x["mu0"] * EPS_OXIDE / x["tox"] * x["w"] / x["l"]
    vfb = x["vt0"] + x["dvt"] - phi - x["gamma"] * np.sqrt(phi)
    gamma_0, sharing_fall = charge_sharing(x)
    gamma_fall = x["kretro"] + sharing_fall
    gamma_surface = gamma_0 * (1 + gamma_fall * np.sqrt(phi))

    # Eq. 3.2, 3.3.
    vds = vd - vs
    vds_smooth = np.sqrt(vds**2 + 0.1**2) - 0.1
    vsb_smooth = (vd + vs - vds_smooth) / 2
    psi = smooth_max(phi + vsb_smooth, 0.1)
    sqrt_psi = np.sqrt(psi)
    gamma = gamma_surface / (1 + gamma_fall * sqrt_psi)
    q_dep = gamma * sqrt_psi

    # Eq. 3.4 to 3.6.
    more_sigma, dvt_body = corrections.threshold(x, psi, vds_smooth)
    dvt_drain = (dibl_coefficient(x, psi) + more_sigma) * vds_smooth
    dvt_total = dvt_drain + dvt_body
    sqrt_psi_p = depletion_root(vg - vfb + dvt_total, gamma, 0.03)
    vp_ideal = sqrt_psi_p**2 - phi - vsb_smooth
    n_body = 1 + gamma / (sqrt_psi_p + sqrt_psi)
    n = x["nstrong"] * n_body
    vp_strong = smooth_max(vp_ideal, x["nmoderate"] * ut)
    overdrive = vp_strong / x["nstrong"]
    dvp_pocket, r_pocket = pocket(x, vds_smooth, vp_strong)
    lost, more_dvp = corrections.subthreshold(x, vp_ideal, vp_strong, vds_smooth)
    dvp_drain = dvp_pocket + more_dvp
    vp = (vp_ideal - vp_strong) / x["nweak"] + overdrive - lost

    # Eq. 3.7.
    qi_source, rho = n_body * vp_strong, mobility.series_resistance(x)
    at_source = mobility.surface_scattering(x, q_dep, qi_source) + rho * qi_source
    vdsat_ratio = x["kvdsat"] * velocity_limit(x, overdrive, at_source)
    vds_sat = vdsat_ratio * overdrive + x["nsat"] * ut
    z2 = (vds / vds_sat) ** 2
    vdseff_ratio = (1 + x["knee"] * z2**2 + x["kneetail"] * z2**3 + z2**4) ** -0.125
    vds_excess = (1 - vdseff_ratio) * vds_smooth

    # Eq. 3.8.
    vp_mid = vp + dvp_drain - vds_smooth / 2 + (1 - vdseff_ratio) * magnitude(vds) / 2
    half_vds = vdseff_ratio * vds / 2
    qs, qd = (normalised_charge(end / ut) for end in (vp_mid + half_vds, vp_mid - half_vds))
    qi_mid, delta_psi = n * ut * (qs + qd), 2 * ut * (qs - qd)
    qi_eff = qi_mid + n * ut

    # Eq. 3.9.
    scattering = mobility.surface_scattering(x, q_dep, qi_mid)
    scattering = scattering + mobility.coulomb_scattering(x, qi_mid)
    mobility_factor = scattering + rho * qi_mid + r_pocket
    vsat_factor = velocity_saturation(x, delta_psi, scattering)
    beta_eff = beta * length_modulation(x, vds_excess, vds_sat) / (mobility_factor + vsat_factor)
    current = beta_eff * qi_eff * delta_psi

    q_high = np.where(np.real(vds) < 0, qd, qs)
    dvp_slope, heating = vp - vp_ideal / x["nstrong"], vsat_factor / mobility_factor
    return Channel(
        *(vfb, gamma_surface, gamma_fall, vds, vds_smooth, q_dep, dvt_drain, dvt_total, sqrt_psi_p),
        *(n_body, n, overdrive, dvp_slope, dvp_drain, vdsat_ratio, vdseff_ratio, vds_excess),
        *(vp_mid, q_high, qi_mid, qi_eff, n * delta_psi, heating, beta_eff, current),
    )
