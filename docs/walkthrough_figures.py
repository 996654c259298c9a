"""Draw the figures of theory.md. Every curve of the model comes from ngspice."""

from pathlib import Path

import numpy as np
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
from pinchoff import Card, derive_card, load_card, sweep, theory
from pinchoff.data import merit
from pinchoff.models.parameters import EFFECTS
from pinchoff.report.figures import new_figure, save_figure

PROCESS = theory.Process(tox=8e-9, doping=3e23, xj=1e-7, mobility=0.054, kelvin=300.15)
VT = float(theory.threshold_voltage(PROCESS))
DERIVED = derive_card(tox=8e-9, doping=3e17, xj=1e-7, vfb=-1.0)
W, LONG, SHORT = 1e-5, 1e-5, 3e-7
STEPS = (
    "Body effect",
    "Vertical-field mobility",
    "Coulomb scattering",
    "Velocity saturation",
    "Channel-length modulation",
    "Charge sharing",
    "DIBL",
)
# The two-dimensional solution and the published DIBL, from the end of theory.md.
POISSON_L = (0.15, 0.21, 0.25, 0.35)
POISSON_SHIFT, POISSON_DIBL = (-157, -53, -26, -4), (116, 41.3, 20.6, 3.3)
PUBLISHED_L, PUBLISHED_DIBL = (0.21, 0.25), (56, 38)
MODEL = {"color": "black", "lw": 2, "label": "Pinchoff", "zorder": 1}


def having(*effects):
    """The derived card with only these effects."""
    off = {k: v for name, how in EFFECTS.items() if name not in effects for k, v in how.items()}
    return Card("step", {**DERIVED.parameters, **off, "jsw": 0, "jgensw": 0})


def up_to(effect):
    return having(*STEPS[: STEPS.index(effect) + 1])


def simulate(card, output="id", **axes):
    return sweep(card, w=W, outputs=output, **axes)[output].to_numpy()


def threshold(card, l, vd=merit.VDS_LINEAR):
    vg = np.linspace(-0.4, 1.2, 161)
    return merit.threshold(vg, simulate(card, l=l, vg=vg, vd=vd), W, l)


def length_axis(axes):
    axes.set(xscale="log", xlabel="L (µm)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def body_effect(axes):
    vd, size = np.linspace(0, 2, 81), {"w": W, "l": LONG}
    square = theory.square_law_current(PROCESS, vgs=2.0, vds=vd, vt=VT, **size)
    bulk = theory.bulk_charge_current(PROCESS, vg=2.0, vd=vd, **size)
    axes.plot(vd, 1e6 * square, "--", label="Square law")
    axes.plot(vd, 1e6 * bulk, "--", label="Bulk charge")
    axes.plot(vd, 1e6 * simulate(up_to("Body effect"), l=LONG, vg=2.0, vd=vd), **MODEL)
    axes.set(title="Body effect: L = 10 µm, Vgs = 2 V", xlabel="Vds (V)", ylabel="Id (µA)")


def weak_inversion(axes):
    size = {"w": W, "l": LONG}
    above, below = VT + np.geomspace(3e-4, 0.6, 80), np.linspace(0.1, VT, 40)
    psis = theory.surface_potential(PROCESS, vg=below)
    square = theory.square_law_current(PROCESS, vgs=above, vds=1.0, vt=VT, **size)
    axes.semilogy(above, square, "--", label="Square law")
    axes.plot(
        below,
        theory.subthreshold_current(PROCESS, psis=psis, vds=1.0, **size),
        "--",
        label="Diffusion",
    )
    vg = np.linspace(0.1, above[-1], 100)
    axes.plot(vg, simulate(up_to("Body effect"), l=LONG, vg=vg, vd=1.0), **MODEL)
    axes.set(title="Weak inversion: L = 10 µm, Vds = 1 V", xlabel="Vgs (V)", ylabel="Id (A)")


def mobility(axes):
    vg, gain = np.linspace(0, 3.3, 133), theory.gain_factor(PROCESS, w=W, l=LONG)
    constant = np.where(vg > VT, gain * 0.05, 0)
    axes.plot(vg, 1e6 * constant, "--", label="Constant mobility")
    on, theta_e = vg[vg > VT], 1 / 9e7
    field_limited = theory.local_mobility(PROCESS, vg=on, theta_e=theta_e) / PROCESS.mobility
    slope = np.gradient(gain * field_limited * (on - VT) * 0.05, on)
    axes.plot(on, 1e6 * slope, "--", label="µ/(1 + θE Eeff)")
    axes.plot(
        vg, 1e6 * simulate(up_to("Coulomb scattering"), "gm", l=LONG, vg=vg, vd=0.05), **MODEL
    )
    axes.set(title="Mobility: L = 10 µm, Vds = 50 mV", xlabel="Vgs (V)", ylabel="gm (µS)")
    axes.legend(frameon=False, fontsize=9, loc=(0.55, 0.66))


def velocity(axes):
    vd = np.linspace(0, 2, 81)
    bias = {"w": W, "l": SHORT, "vgs": 2.0, "vds": vd, "vt": VT}
    axes.plot(vd, 1e3 * theory.square_law_current(PROCESS, **bias), "--", label="Square law")
    for form in ("abrupt", "two-piece", "smooth"):
        current = theory.velocity_saturation_current(PROCESS, form=form, **bias)
        axes.plot(vd, 1e3 * current, "--", label=form.capitalize())
    axes.plot(vd, 1e3 * simulate(having("Velocity saturation"), l=SHORT, vg=2.0, vd=vd), **MODEL)
    axes.set(title="Velocity: L = 0.3 µm, Vgs = 2 V", xlabel="Vds (V)", ylabel="Id (mA)")
    axes.set_ylim(top=10)


def length_modulation(axes):
    vd, card = np.linspace(0, 3.3, 331), having("Channel-length modulation")
    bias = {"w": W, "l": 1e-6, "vgs": 1.2, "vt": VT}
    gds = simulate(card, "gds", l=1e-6, vg=1.2, vd=vd)
    # Give both classical forms the model's conductance at 2 V.
    saturated = theory.square_law_current(PROCESS, vds=2.0, **bias)
    lam = np.interp(2.0, vd, gds) / saturated
    forms = {
        "1 + λ Vds": theory.square_law_current(PROCESS, vds=vd, lam=lam, **bias),
        "Early": theory.early_current(PROCESS, vds=vd, early_voltage=1 / lam - (1.2 - VT), **bias),
    }
    for (label, current), style in zip(forms.items(), ("--", ":"), strict=True):
        axes.semilogy(vd, np.gradient(current, vd), style, label=label)
    axes.plot(vd, gds, **MODEL)
    axes.set(title="Length modulation: L = 1 µm, Vgs = 1.2 V", xlabel="Vds (V)", ylabel="gds (S)")


def roll_off(axes):
    l = np.geomspace(0.15e-6, 2e-6, 30)
    shift = threshold(up_to("Charge sharing"), l) - threshold(up_to("Velocity saturation"), l)
    axes.plot(1e6 * l, 1e3 * theory.yau_threshold_shift(PROCESS, l=l), "--", label="Yau")
    axes.plot(POISSON_L, POISSON_SHIFT, "o", label="2-D Poisson")
    axes.plot(1e6 * l, 1e3 * shift, **MODEL)
    axes.set(title="Charge sharing", ylabel="Threshold shift (mV)")
    length_axis(axes)


def barrier_lowering(axes):
    l, card = np.linspace(0.15e-6, 0.35e-6, 41), having("Body effect", "DIBL")
    formula = theory.FjeldlyShur(PROCESS, eta=theory.slope_factor(PROCESS)).dibl(l=l, vds=1.0)
    axes.semilogy(1e6 * l, 1e3 * formula, "--", label="Fjeldly-Shur at 1 V")
    axes.plot(POISSON_L, POISSON_DIBL, "o", label="2-D Poisson")
    axes.plot(PUBLISHED_L, PUBLISHED_DIBL, "s", label="Published, another device")
    fitted = card.with_parameters(lmin=1.5e-7, dibl=0.429 * np.exp(-150 / 103.2), lshort=1.032e-7)
    styles = MODEL | {"label": "Pinchoff, derived"}, MODEL | {"label": "Pinchoff, fitted", "lw": 1}
    for which, style in zip((card, fitted), styles, strict=True):
        axes.plot(1e6 * l, 1e3 * (threshold(which, l, 0.5) - threshold(which, l, 1.5)), **style)
    axes.set(title="Barrier lowering", xlabel="L (µm)", ylabel="DIBL (mV/V)")


def all_effects(axes):
    vd = np.linspace(0, 3.3, 100)
    cards = {"No effect": having()} | {f"+ {step}": up_to(step) for step in STEPS}
    for label, card in cards.items():
        current = 1e3 * simulate(card, l=SHORT, vg=1.5, vd=vd)
        axes.plot(
            vd, current, **(MODEL | {"label": label} if "DIBL" in label else {"label": label})
        )
    axes.set(title="One by one: L = 0.3 µm, Vgs = 1.5 V", xlabel="Vds (V)", ylabel="Id (mA)")
    axes.legend(frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5))


def real_silicon(axes):
    l, fitted = np.geomspace(0.13e-6, 10e-6, 40), load_card("sg13g2_lv_n")
    tox, gamma = fitted.value("tox"), fitted.value("gamma")
    doping = 3e17 * (gamma / theory.Process(tox=tox, doping=3e23).body_factor) ** 2
    derived = derive_card(tox=tox, doping=doping, xj=5e-8, vt0=0.4)
    cards = {"Derived from its tox and body factor": derived, "Fitted to IHP SG13G2": fitted}
    for label, card in cards.items():
        vth = threshold(Card("any_length", card.parameters), l)
        axes.plot(1e6 * l, 1e3 * (vth - vth[-1]), label=label)
    axes.set(title="A process with pocket implants", ylabel="Threshold shift (mV)")
    length_axis(axes)


FIGURES = {
    "long": (body_effect, weak_inversion),
    "transport": (mobility, velocity),
    "modulation": (length_modulation,),
    "short": (roll_off, barrier_lowering),
    "effects": (all_effects,),
    "silicon": (real_silicon,),
}


def main():
    folder = Path(__file__).parent / "figures"
    folder.mkdir(exist_ok=True)
    for name, panels in FIGURES.items():
        figure, axes = new_figure(1, len(panels), panel=(4.6 if len(panels) > 1 else 6.8, 3.4))
        for draw, one in zip(panels, axes, strict=True):
            draw(one)
            one.title.set_fontsize(10)
            if one.get_legend() is None:
                one.legend(frameon=False, fontsize=9)
        save_figure(figure, folder / f"walkthrough-{name}.svg")


if __name__ == "__main__":
    main()
