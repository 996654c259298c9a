"""`pinchoff card`."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pinchoff.base.files import check_destinations
from pinchoff.base.numbers import engineering, parse_number
from pinchoff.cli import options
from pinchoff.cli.output import check_plot, print_json, say, wrote

if TYPE_CHECKING:
    from pinchoff.models.card import Card
    from pinchoff.process_card.survey import Row
    from pinchoff.process_card.technology import Technology


def command(
    tox: Annotated[str, typer.Option(metavar="METRES", help="Oxide thickness, as 8n.")],
    doping: Annotated[str, typer.Option(metavar="N", help="Channel doping in cm^-3, as 3e17.")],
    xj: Annotated[str, typer.Option(metavar="METRES", help="Junction depth, as 0.1u.")],
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="The model's name; nch or pch by default."),
    ] = None,
    polarity: Annotated[str, typer.Option(metavar="n|p", help="The channel's type.")] = "n",
    vt0: Annotated[
        str | None, typer.Option(metavar="VOLTS", help="Long-channel threshold, as a magnitude.")
    ] = None,
    vfb: Annotated[
        str | None, typer.Option(metavar="VOLTS", help="Flat-band voltage, with its true sign.")
    ] = None,
    supply: Annotated[
        str | None,
        typer.Option(metavar="VOLTS", help="The supply; by default the usual one for the oxide."),
    ] = None,
    l: options.L = None,
    output: Annotated[Path | None, options.output("Write the card.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Estimate a card from process numbers.

    It reports threshold, roll-off, DIBL and swing at the lengths of --l, which do not change the
    card. Without --vt0 or --vfb, the gate is n+ poly for an NMOS and p+ poly for a PMOS.
    """
    from pinchoff.models.card_file import write_cards
    from pinchoff.models.points import parse_axis
    from pinchoff.process_card.derivation import card_for
    from pinchoff.process_card.survey import survey
    from pinchoff.process_card.technology import describe_technology

    check_destinations([output, plot])
    check_plot(plot)
    given = {"tox": tox, "doping": doping, "xj": xj, "vt0": vt0, "vfb": vfb, "supply": supply}
    numbers = {k: parse_number(text, f"--{k}") for k, text in given.items() if text is not None}
    technology = describe_technology(polarity=polarity, **numbers)
    card = card_for(technology, name)
    rows = survey(card, technology, None if l is None else parse_axis(l, "l").tolist())
    if plot is not None:
        from pinchoff.report.figures import save_figure
        from pinchoff.report.process_card import survey_figure

        save_figure(survey_figure(card, technology, rows), plot)
    if output is not None:
        write_cards(output, card)

    files = [path for path in (output, plot) if path is not None]
    if as_json:
        print_json(_summary(card, technology, rows) | {"files": files})
        return
    say(_text(card, technology, rows))
    say(f"\n{wrote(files)}" if files else "\nAdd -o FILE to write the card.")


def _summary(card: "Card", technology: "Technology", rows: list["Row"]) -> dict[str, object]:
    return {
        "model": card.name,
        "polarity": card.polarity,
        "supply": card.supply,
        "punch_through_length": technology.punch_through_length,
        "brews_length": technology.brews_length,
        "valid": card.info.valid,
        "lengths": [asdict(row) for row in rows],
        "trust": card.info.errors,
        "parameters": dict(card.parameters),
    }


def _text(card: "Card", technology: "Technology", rows: list["Row"]) -> str:
    lengths = (technology.punch_through_length, technology.brews_length, card.info.valid["l"][0])
    punched, brews, shortest = (engineering(length, "m") for length in lengths)
    return "\n".join(
        [
            f"{card.name}: {'NMOS' if card.polarity > 0 else 'PMOS'} for {card.supply:g} V",
            card.info.data,
            f"Long channel: threshold {card.value('vt0'):.3f} V, "
            f"body factor {card.value('gamma'):.3f} V^0.5",
            f"Punch-through below {punched}, Brews' minimum {brews}; valid from {shortest}",
            "",
            "        L  Threshold   Roll-off       DIBL      Swing",
            "                  mV         mV       mV/V  mV/decade",
            *map(_line, rows),
            "",
            card.info.notes,
            *(f"  {k.replace('_', ' '):9}{text}" for k, text in card.info.errors.items()),
        ]
    )


def _line(row: "Row") -> str:
    values = (row.vth, row.roll_off, row.dibl, row.swing)
    cells = "".join(f"{'-':>11}" if math.isnan(v) else f"{1e3 * v:z11.1f}" for v in values)
    return f"{engineering(row.l, 'm'):>9}{cells}  {row.warning}".rstrip()
