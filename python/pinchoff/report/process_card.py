"""The figure of a derived card against length."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from pinchoff.models.card import Card
from pinchoff.process_card.survey import Row, figures
from pinchoff.process_card.technology import Technology
from pinchoff.report.figures import COLORS, new_figure

_PANELS = {"vth": "Threshold (mV)", "dibl": "DIBL (mV/V)", "swing": "Swing (mV/decade)"}


def survey_figure(card: Card, technology: Technology, rows: list[Row]) -> Figure:
    """Draw threshold, DIBL and swing, with the rows as dots and the limits on length marked."""
    punched, brews = technology.punch_through_length, technology.brews_length
    asked = np.array([row.l for row in rows])
    ends = 0.8 * min(punched, brews, asked.min()), 1.1 * max(3 * punched, brews, asked.max())
    lengths = np.geomspace(punched, ends[1], 200)
    curves = figures(card, technology, lengths)
    title = f"{card.name}: an estimate from process numbers"
    figure, axes = new_figure(1, 3, title=title, panel=(3.8, 3.4))
    for panel, (name, label) in zip(axes, _PANELS.items(), strict=True):
        panel.semilogx(1e6 * lengths, 1e3 * curves[name], color=COLORS[0])
        panel.plot(1e6 * asked, [1e3 * getattr(row, name) for row in rows], "o", color=COLORS[0])
        panel.axvspan(
            1e6 * ends[0], 1e6 * punched, color=COLORS[1], alpha=0.2, lw=0, label="Punch-through"
        )
        panel.axvline(1e6 * brews, color=COLORS[6], ls="--", lw=1, label="Brews' minimum")
        panel.set(xlabel="L (µm)", ylabel=label, xlim=1e6 * np.array(ends))
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        panel.xaxis.set_minor_formatter(NullFormatter())
    axes[1].legend(frameon=False)
    return figure
