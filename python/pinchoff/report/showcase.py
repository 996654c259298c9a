"""The page of `pinchoff demo`."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from pinchoff.base.numbers import engineering
from pinchoff.comparison.showcase import FIGURE_UNITS, Curves, Showcase
from pinchoff.models.card_file import cards_text
from pinchoff.models.parameters import EFFECTS
from pinchoff.report.agreement import add_agreement, verdict
from pinchoff.report.figures import COLORS, new_figure
from pinchoff.report.page import Page

_STYLES: dict[str, dict[str, Any]] = {
    "reference": {"linewidth": 6.0, "alpha": 0.22, "solid_capstyle": "round"},
    "ngspice": {"linewidth": 1.3},
}
_GREY = "#56616d"


def demo_page(shows: Sequence[Showcase]) -> Page:
    """Return the page: the verdicts, then curves, effects and errors for each card."""
    page = Page("Pinchoff", "A charge-based MOSFET model for ngspice, run on this machine")
    page.paragraph(
        "The Verilog-A model was compiled and simulated in ngspice, then evaluated again by a "
        "separate NumPy implementation of the same equations. Agreement shows that the plugin "
        "computes those equations; how well a card matches silicon is a matter of its fit."
    )
    for show in shows:
        page.paragraph(verdict(show.agreement))
    for show in shows:
        _add_card(page, show)
    page.heading("Use it in a netlist")
    page.paragraph("Run pinchoff build -o pinchoff.osdi, save the card above as cards.lib, and:")
    page.code(_netlist(shows[-1]))
    tools = shows[0].agreement.attrs
    page.paragraph(
        f"This page was made with ngspice {tools['ngspice_version']} and "
        f"{tools['compiler_version']}. For a card of your own, run pinchoff demo CARD."
    )
    return page


def _add_card(page: Page, show: Showcase) -> None:
    card = show.card
    page.heading(f"{card.name}: {'NMOS' if card.polarity > 0 else 'PMOS'}, {card.supply:g} V")
    if credit := " ".join(f"{t.rstrip('.')}." for t in (card.info.data, card.info.credit) if t):
        page.paragraph(credit)
    size = f"W = {_metres(show.w)}"
    page.figure(
        curves_figure(show),
        f"{size}, 27 °C, source and bulk grounded; voltages and currents are magnitudes. "
        "The threshold is the gate voltage for 100 nA times W/L.",
    )
    page.heading("What each effect contributes", 3)
    page.figure(
        effects_figure(show),
        f"{size}, L = {_metres(show.l)}. "
        "Vth is at Vds = 50 mV, and the body shift is its rise for half the supply on the bulk. "
        "Swing, Ion and the peak Ibulk have the drain at the supply. The rest, with the drain "
        "current's noise power at 1 MHz, have gate and drain at half the supply. "
        "A blank is a change under 0.05.",
    )
    page.heading("Agreement with the reference", 3)
    add_agreement(page, show.agreement)
    with page.section("The card"):
        page.code(cards_text([card]))


def curves_figure(show: Showcase) -> Figure:
    """Draw the transfer, output, gm/Id and roll-off curves, ngspice over the reference."""
    figure, (transfer, output, efficiency, roll_off) = new_figure(2, 2, panel=(5.2, 3.7))
    curves = show.curves["transfer"]
    _draw(transfer, curves, [f"L = {_metres(l)}, Vds = {v:g} V" for l, v in curves.labels])
    transfer.set(title="Transfer", xlabel="Vgs (V)", ylabel="Id (A)", yscale="log")

    curves = show.curves["output"]
    _draw(output, curves, [f"Vgs = {v:.3g} V" for v in curves.labels], scale=1e3)
    output.set(title=f"Output, L = {_metres(show.l)}", xlabel="Vds (V)", ylabel="Id (mA)")

    curves = show.curves["efficiency"]
    _draw(efficiency, curves, [f"L = {_metres(l, 2)}" for l in curves.labels])
    efficiency.set(title=f"Efficiency, Vds = {show.card.supply / 2:g} V", xscale="log")
    efficiency.set(xlabel="Id / (W/L) (A)", ylabel="gm/Id (S/A)", ylim=(0, None))
    efficiency.set_xlim(1e-10, 2 * curves.x["ngspice"].max())

    curves = show.curves["roll-off"]
    _draw(roll_off, curves, [f"Vds = {v:g} V" for v in curves.labels])
    roll_off.set(title="Threshold against length", xlabel="L", ylabel="Vth (V)", xscale="log")
    roll_off.xaxis.set_major_formatter(FuncFormatter(lambda l, _: _metres(l)))
    roll_off.xaxis.set_minor_formatter("")

    keys = [Line2D([], [], color=_GREY, label=k, **style) for k, style in _STYLES.items()]
    figure.legend(handles=keys[::-1], loc="outside upper center", ncols=2, frameon=False)
    return figure


def effects_figure(show: Showcase) -> Figure:
    """Draw the changes as a table, shaded by each one's share of its column's largest."""
    figure, (axes,) = new_figure(
        title="The change when one effect is turned off", panel=(10.4, 5.5)
    )
    rows = [[(row or {}).get(k, 0.0) for k in FIGURE_UNITS] for row in show.effects.values()]
    changes = np.array(rows)
    shown = np.where(np.abs(changes) >= 0.05, changes, 0.0)
    shade = np.sign(shown) * np.sqrt(np.abs(shown) / np.abs(shown).max(axis=0).clip(min=1))
    edges = (np.arange(count + 1) - 0.5 for count in changes.shape[::-1])
    axes.pcolormesh(*edges, shade, cmap="RdBu_r", vmin=-2, vmax=2, edgecolor="white", lw=2)
    for (row, column), change in np.ndenumerate(changes):
        if shown[row, column] or np.isnan(change):
            axes.text(column, row, _signed(change), ha="center", va="center", fontsize=9)
    for row, (effect, entry) in enumerate(show.effects.items()):
        setting = " ".join(f"{name}={value:g}" for name, value in EFFECTS[effect].items())
        small = {"va": "center", "color": _GREY, "fontsize": 8}
        axes.text(
            len(FIGURE_UNITS) - 0.4,
            row,
            textwrap.fill(setting, 22),
            small | {"family": "monospace"},
        )
        if entry is None:
            axes.text(-0.35, row, "already off in this card", small | {"style": "italic"})
    axes.set_xticks(range(len(FIGURE_UNITS)), [f"{k}\n{unit}" for k, unit in FIGURE_UNITS.items()])
    axes.set_yticks(range(len(rows)), list(show.effects))
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(visible=False)
    axes.invert_yaxis()
    return figure


def _draw(axes: Axes, curves: Curves, labels: Sequence[str], scale: float = 1.0) -> None:
    for engine, style in _STYLES.items():
        x, y = np.broadcast_arrays(curves.x[engine], curves.y[engine])
        for row, (label, color) in enumerate(zip(labels, COLORS, strict=False)):
            shown = label if engine == "ngspice" else None
            axes.plot(x[row], scale * y[row], color=color, label=shown, **style)
    axes.legend(fontsize=8, frameon=False)


def _signed(change: float) -> str:
    if np.isnan(change):
        return "n/a"
    return f"{change:+.{0 if abs(change) >= 10 else 1}f}".replace("-", "\N{MINUS SIGN}")


def _metres(length: float, digits: int = 3) -> str:
    return engineering(length, "m", digits).replace("u", "\N{MICRO SIGN}")


def _netlist(show: Showcase) -> str:
    volts = show.card.polarity * show.card.supply
    return "\n".join(
        [
            "* One transistor. Run it with: ngspice -b FILE",
            ".include cards.lib",
            f"n1 d g 0 0 {show.card.name} w={show.w * 1e6:g}u l={show.l * 1e6:g}u",
            f"vg g 0 {volts / 2:g}",
            f"vd d 0 {volts:g}",
            ".control",
            "pre_osdi ./pinchoff.osdi",
            "op",
            "print @n1[id] @n1[gm] @n1[gm_id] @n1[ft]",
            "quit",
            ".endc",
            ".end",
        ]
    )
