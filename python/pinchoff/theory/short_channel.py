"""Short channels: charge sharing, the minimum length, and barrier lowering."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.special import expit, exprel

from pinchoff.theory.process import (
    CHARGE,
    SILICON_PERMITTIVITY,
    Process,
    depletion_depth,
    depletion_width,
    inversion_potential,
)
from pinchoff.theory.ranges import Real, check_fields, formula, require
from pinchoff.theory.weak_inversion import drain_factor

# Yau's (1974) charge sharing: the gate controls only a trapezoid of the depletion charge.
#
# It holds for VDS near zero and uniform doping. It shows the trend but overstates the shift, the
# more so the longer the channel, and cannot give the rise that halo doping causes.


@formula
def yau_punch_through_length(process: Process, *, vsb: Real = 0.0) -> Real:
    """Length (m) at which the trapezoid closes: 2 x, with x = xj [sqrt(1 + 2 xdep/xj) - 1]."""
    depth = depletion_depth(process, vsb=vsb)
    root: Real = np.sqrt(1 + 2 * depth / process.xj)
    return 4 * depth / (1 + root)


@formula
def yau_threshold_shift(process: Process, *, l: Real, vsb: Real = 0.0) -> Real:
    """Change (V, negative) in the threshold's magnitude: -gamma sqrt(2 phif + VSB) x/L."""
    closed = yau_punch_through_length(process, vsb=vsb)
    require("l", l, above=closed, why="punch-through: the trapezoid has closed")
    return -process.body_factor * np.sqrt(inversion_potential(process, vsb)) * closed / (2 * l)


# The empirical scaling rule of Brews, Fichtner, Nicollian and Sze (1979).

_MICROMETRE = 1e-6
_ANGSTROM = 1e-10


@formula
def brews_minimum_length(
    process: Process, *, source_depletion: Real, drain_depletion: Real
) -> Real:
    """Shortest channel (m) with long-channel subthreshold behaviour.

    0.4 [xj tox (Ws + Wd)^2]^(1/3), with tox in angstroms and the rest in micrometres. The
    arguments are the junction depletion widths Ws and Wd in metres; see `depletion_width`.
    """
    widths = (source_depletion + drain_depletion) / _MICROMETRE
    volume = process.xj / _MICROMETRE * process.tox / _ANGSTROM * widths**2
    return 0.4 * _MICROMETRE * np.cbrt(volume)


# Barrier lowering, punch-through and subthreshold current of a short channel.
#
# T. A. Fjeldly and M. Shur, "Threshold Voltage Modeling and the Subthreshold Regime of Operation of
# Short-Channel MOSFET's", IEEE Trans. Electron Devices, 1993. Equation numbers are the paper's.


@dataclass(frozen=True)
class FjeldlyShur:
    """Fjeldly and Shur's (1993) model of a uniformly doped short channel in weak inversion.

    In every method `vgt` is VGS - VT, at most zero. VT includes the body effect but not DIBL.

    Attributes:
        process: the process.
        eta: ideality factor 1 + CD/Cox. It is usually fitted; `slope_factor` estimates it.
        chi: fitting factor of the barrier lowering.
        kappa: fitting factor of `charge_sharing_shift`.
        richardson: effective Richardson constant A* (A/(m^2 K^2)); the paper gives no value.
        vsb: reverse body bias (V). It deepens the depletion layer and leaves psi0 alone.
    """

    process: Process
    _: KW_ONLY
    eta: Real
    chi: Real = 0.5
    kappa: Real = 0.5
    richardson: Real = 1.12e6
    vsb: Real = 0.0

    def __post_init__(self) -> None:
        check_fields(self)
        inversion_potential(self.process, self.vsb)

    @formula
    def channel_potential(self, *, vgt: Real = 0.0) -> Real:
        """psi0 = 2 phif - Vbi + VGT/eta (V, negative), seen from the source (eq. 5, 6)."""
        return self._band_bending(vgt) - self.vsb - self.process.built_in_voltage

    @formula
    def source_depletion(self, *, vgt: Real = 0.0) -> Real:
        """xs = w(-psi0) (m), the part of the channel that the source depletes (eq. 9)."""
        return self.drain_depletion(vds=0.0, vgt=vgt)

    @formula
    def drain_depletion(self, *, vds: Real, vgt: Real = 0.0) -> Real:
        """xd = w(VDS - psi0) (m), the part of the channel that the drain depletes (eq. 10)."""
        return depletion_width(self.process, potential=vds - self.channel_potential(vgt=vgt))

    @formula
    def depletion_depth(self, *, vgt: Real = 0.0) -> Real:
        """d = w(2 phif + VSB + VGT/eta) (m), under the gate (eq. 17)."""
        return depletion_width(self.process, potential=self._band_bending(vgt))

    @formula
    def channel_thickness(self, *, vgt: Real = 0.0) -> Real:
        """delta (m): phit over the surface field (eq. 7)."""
        field = CHARGE * self.process.doping * self.depletion_depth(vgt=vgt) / SILICON_PERMITTIVITY
        return self.process.thermal_voltage / field

    @formula
    def decay_length(self, *, vgt: Real = 0.0) -> Real:
        """lambda = d/sqrt(1 + Cox d/eps_si) (m), over which the drain's effect decays (eq. 22)."""
        depth = self.depletion_depth(vgt=vgt)
        return depth / np.sqrt(1 + self.process.oxide_capacitance * depth / SILICON_PERMITTIVITY)

    @formula
    def punch_through_length(self, *, vds: Real, vgt: Real = 0.0) -> Real:
        """xs + xd (m), the length at which the two depletion regions meet."""
        return self.source_depletion(vgt=vgt) + self.drain_depletion(vds=vds, vgt=vgt)

    @formula
    def punch_through_voltage(self, *, l: Real, vgt: Real = 0.0) -> Real:
        """The VDS (V) at which they meet: q NA (L - xs)^2/(2 eps_si) + psi0."""
        self._neutral_length(l, 0.0, vgt)
        reach = l - self.source_depletion(vgt=vgt)
        drop = CHARGE * self.process.doping * reach**2 / (2 * SILICON_PERMITTIVITY)
        return drop + self.channel_potential(vgt=vgt)

    @formula
    def charge_sharing_shift(self, *, l: Real, vds: Real = 0.0, vgt: Real = 0.0) -> Real:
        """Threshold shift (V): -kappa gamma sqrt(2 phif + VSB) (xs + xd)/L (eq. 12, 13).

        Keep `vds` at zero when adding -sigma VDS to it, or the drain counts twice.
        """
        self._neutral_length(l, vds, vgt)
        shared = self.punch_through_length(vds=vds, vgt=vgt) / l
        return -self.kappa * self.process.body_factor * np.sqrt(self._band_bending(0.0)) * shared

    @formula
    def shortest_length(self, *, vds: Real, vgt: Real = 0.0) -> Real:
        """The length (m) above which `dibl` and `barrier_lowering` hold.

        Eq. 29 has a pole at punch-through. This is the slightly greater length at which it lowers
        the barrier by the whole of VDS, which no drain can exceed.
        """
        return self._length_at_coupling(1.0, vds, vgt)

    @formula
    def potential_amplitude(self, *, l: Real, vds: Real, vgt: Real = 0.0) -> Real:
        """V0 (V) of the potential V0 sinh(x/lambda) that the drain adds (eq. 25-28).

        V0 = 2 chi VDS (d/lambda)/[cosh((L - xd)/lambda) - cosh(xs/lambda)].
        """
        return vds * self._amplitude_per_volt(l, vds, vgt)

    @formula
    def barrier_lowering(self, *, l: Real, vds: Real, vgt: Real = 0.0) -> Real:
        """V0 sinh(xs/lambda) (V), by which the drain lowers the source barrier (eq. 29)."""
        return vds * self.dibl(l=l, vds=vds, vgt=vgt) / self.eta

    @formula
    def dibl(self, *, l: Real, vds: Real, vgt: Real = 0.0) -> Real:
        """sigma (V/V) of the threshold shift -sigma VDS (eq. 30, 31).

        Through xd, sigma itself grows with VDS, which measured devices do not show. For a linear
        shift, evaluate it once at a fixed bias.
        """
        source = self.source_depletion(vgt=vgt) / self.decay_length(vgt=vgt)
        return self.eta * self._amplitude_per_volt(l, vds, vgt) * np.sinh(source)

    @formula
    def long_channel_current(self, *, w: Real, l: Real, vds: Real, vgt: Real) -> Real:
        """Diffusion current (A) over the length L' = L - xs - xd, without DIBL (eq. 11)."""
        process, phit = self.process, self.process.thermal_voltage
        density = process.doping * np.exp(vgt / (self.eta * phit))
        charge = CHARGE * density * self.channel_thickness(vgt=vgt)
        saturated = w * process.mobility * phit * charge / self._neutral_length(l, vds, vgt)
        return saturated * drain_factor(process, vds)

    @formula
    def drift_diffusion_current(self, *, w: Real, l: Real, vds: Real, vgt: Real) -> Real:
        """`long_channel_current` times exp(lowering/phit) u/(1 - exp(-u)) (A; eq. 33, 34).

        u = V0 L'/(lambda phit).
        """
        boost = self._emission_boost(l, vds, vgt)
        field = self.potential_amplitude(l=l, vds=vds, vgt=vgt) / self.decay_length(vgt=vgt)
        u = field * self._neutral_length(l, vds, vgt) / self.process.thermal_voltage
        drift = 1 / np.asarray(exprel(-u), dtype=np.float64)
        return self.long_channel_current(w=w, l=l, vds=vds, vgt=vgt) * boost * drift

    @formula
    def thermionic_current(self, *, w: Real, l: Real, vds: Real, vgt: Real) -> Real:
        """W delta A* T^2 exp((psi0 + lowering)/phit) [1 - exp(-VDS/phit)] (A; eq. 35-38)."""
        process = self.process
        emitted = np.exp(self.channel_potential(vgt=vgt) / process.thermal_voltage)
        density = self.richardson * process.kelvin**2 * emitted * self._emission_boost(l, vds, vgt)
        return w * self.channel_thickness(vgt=vgt) * density * drain_factor(process, vds)

    @formula
    def current(self, *, w: Real, l: Real, vds: Real, vgt: Real) -> Real:
        """Drain current (A): drift-diffusion and thermionic emission in series (eq. 39)."""
        diffusion = self.drift_diffusion_current(w=w, l=l, vds=vds, vgt=vgt)
        emission = self.thermionic_current(w=w, l=l, vds=vds, vgt=vgt)
        total = diffusion + emission  # zero at VDS = 0
        return diffusion * (emission / np.where(total > 0, total, 1.0))

    def _band_bending(self, vgt: Real) -> Real:
        at_threshold = inversion_potential(self.process, self.vsb)
        require("vgt", vgt, above=-self.eta * at_threshold, at_most=0, why="flat band to threshold")
        return at_threshold + vgt / self.eta

    def _neutral_length(self, l: Real, vds: Real, vgt: Real) -> Real:
        depleted = self.punch_through_length(vds=vds, vgt=vgt)
        require("l", l, above=depleted, why="punch-through: the depletion regions meet")
        return l - depleted

    def _length_at_coupling(self, inverse_coupling: Real, vds: Real, vgt: Real) -> Real:
        """Solve eq. 29 for the length at which the barrier falls by VDS/inverse_coupling."""
        decay = self.decay_length(vgt=vgt)
        source = self.source_depletion(vgt=vgt) / decay
        weight = 2 * self.chi * self.depletion_depth(vgt=vgt) / decay * inverse_coupling
        reach = decay * np.arccosh(np.cosh(source) + weight * np.sinh(source))
        return self.drain_depletion(vds=vds, vgt=vgt) + reach

    def _amplitude_per_volt(self, l: Real, vds: Real, vgt: Real) -> Real:
        shortest = self.shortest_length(vds=vds, vgt=vgt)
        require("l", l, above=shortest, why="at or too near punch-through")
        decay = self.decay_length(vgt=vgt)
        near = self.source_depletion(vgt=vgt) / decay
        far = (l - self.drain_depletion(vds=vds, vgt=vgt)) / decay
        # 1/(cosh(far) - cosh(near)), written so that a long channel cannot overflow.
        reciprocal: Real = 2 * np.exp(-far) / (np.expm1(near - far) * np.expm1(-near - far))
        return 2 * self.chi * self.depletion_depth(vgt=vgt) / decay * reciprocal

    def _emission_boost(self, l: Real, vds: Real, vgt: Real) -> Real:
        """Return exp(lowering/phit), provided that some of the barrier is left."""
        inverse_coupling = np.maximum(vds / -self.channel_potential(vgt=vgt), 1.0)
        shortest = self._length_at_coupling(inverse_coupling, vds, vgt)
        require("l", l, above=shortest, why="punch-through: the drain removes the source barrier")
        return np.exp(self.barrier_lowering(l=l, vds=vds, vgt=vgt) / self.process.thermal_voltage)


@formula
def faded_dibl_shift(*, sigma: Real, vds: Real, vgt: Real, vfade: Real, vwidth: Real) -> Real:
    """Threshold shift (V) from DIBL that fades above threshold (Fjeldly and Shur, 1993, eq. 42).

    -sigma VDS/(1 + exp((VGT - vfade)/vwidth)), where `vgt` is VGS - VT at VDS = 0.
    """
    require("vwidth", vwidth, at_least=sigma * vds / 4, why="sigma vds/4, or gm turns negative")
    return -sigma * vds * np.asarray(expit((vfade - vgt) / vwidth), dtype=np.float64)
