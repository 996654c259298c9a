"""`pinchoff twin`."""

import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pinchoff.base.errors import InputError
from pinchoff.base.files import check_destinations
from pinchoff.base.numbers import parse_number
from pinchoff.base.text import counted
from pinchoff.cli import options
from pinchoff.cli.output import note, print_json, public_fields, say, wrote

if TYPE_CHECKING:
    from pinchoff.twins.checking import TwinCheck
    from pinchoff.twins.folder import Twin

# What each way to use the command takes, besides --pdk-root.
_COMPANIONS = {
    "-o": ("--refit", "--osdi", "--jobs", "--cluster", "--timeout", "--report", "--json"),
    "--check": ("--tolerance", "--ignore", "--osdi", "--timeout", "--report", "--json"),
    "--run": ("ARGUMENTS",),
}


def command(
    kit: Annotated[str, typer.Argument(metavar="KIT", help="sg13g2, sky130, gf180 or FILE.toml.")],
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="ARGUMENTS", help="For ngspice, with --run.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="DIR", help="Write the twin here.")
    ] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Fit the installed kit afresh.")] = False,
    check: Annotated[
        Path | None, options.text("--check", "NETLIST", "Run it on the kit and on the twin.")
    ] = None,
    tolerance: Annotated[
        list[str] | None,
        options.text(
            "--tolerance", "SHARE", "For --check: 10% by default, or one result's own, as vos=1m."
        ),
    ] = None,
    ignore: Annotated[
        list[str] | None,
        options.text("--ignore", "GLOB", "Results that --check leaves out. Repeatable."),
    ] = None,
    run: Annotated[
        bool, typer.Option("--run", help="Run ngspice on the twin, as `--run -- -b circuit.cir`.")
    ] = False,
    pdk_root: options.PdkRoot = None,
    osdi: Annotated[
        list[str] | None, options.text("--osdi", "FILE", "A plugin of the kit's. Repeatable.")
    ] = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    timeout: Annotated[
        float | None, options.text("--timeout", "SECONDS", "Stop any one simulation after this.")
    ] = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Write a fast twin of a design kit, on which its designs run unchanged.

    A twin is for exploring, and the kit for sign-off. --check shows what the twin does to one of
    your netlists, and exits with 1 past the tolerance.
    """
    given: dict[str, object] = {"-o": output, "--check": check, "--run": run, "--json": as_json}
    given |= {"--refit": refit, "--tolerance": tolerance, "--ignore": ignore, "--osdi": osdi}
    given |= {"--jobs": jobs, "--cluster": cluster, "--timeout": timeout, "--report": report}
    _check_companions([flag for flag, value in (given | {"ARGUMENTS": arguments}).items() if value])
    check_destinations([report], filter(None, [check, Path(kit)]))
    shared: dict[str, Any] = {"pdk_root": pdk_root, "osdi": osdi or (), "timeout": timeout}
    if run:
        from pinchoff.twins.launch import run_on_twin

        if (ended := run_on_twin(kit, arguments or (), pdk_root)).fault:
            note(f"FAILED: {ended.verdict}")
        raise typer.Exit(1 if ended.fault else 0)
    if check:
        from pinchoff.twins.checking import check_twin

        result = check_twin(kit, check, ignore=ignore or (), **_tolerances(tolerance), **shared)
        _show_check(result, report, as_json)
        raise typer.Exit(0 if result.passed else 1)
    from pinchoff.twins.folder import twin

    made = twin(kit, output or "", refit=refit, jobs=jobs, cluster=cluster, **shared)
    if report:
        from pinchoff.report.twin import twin_page

        check_destinations([report], [*made.entries, made.plugin, *made.folder.glob("*.json")])
        twin_page(made, pdk_root, osdi or ()).write(report)
    if as_json:
        print_json(public_fields(made))
    else:
        say(_directions(made, shlex.quote(kit)) + (f"\n{wrote([report])}" if report else ""))


def _check_companions(given: list[str]) -> None:
    if not (way := next((flag for flag in _COMPANIONS if flag in given), None)):
        raise InputError("give -o DIR, --check NETLIST or --run")
    for flag in given:
        if flag not in (way, *_COMPANIONS[way]):
            raise InputError(f"{flag} does not go with {way}")


def _tolerances(texts: list[str] | None) -> dict[str, Any]:
    """Return the arguments of `check_twin` for SHARE and NAME=VALUE."""
    found: dict[str, Any] = {"absolute_tolerance": {}}
    for name, named, text in (one.rpartition("=") for one in texts or ()):
        if named:
            found["absolute_tolerance"][name.strip()] = re.sub(r"(?i)\s*(db|deg|rad)$", "", text)
        else:
            share = parse_number(text.removesuffix("%"), "--tolerance")
            found["tolerance"] = share / 100 if "%" in text else share
    return found


def _directions(made: "Twin", kit: str) -> str:
    from pinchoff.twins.folder import pointing_lines

    library, folder = made._library, made.folder
    rest = f"Its other devices are from {made.installed}."
    rest = rest if made.installed else "No kit is installed (set PDK_ROOT), so it has nothing else."
    section = next(iter(library.kit.corners.values()))
    devices = counted(len(made.devices), "transistor")
    lines = [
        f"wrote the twin of {library.kit.title} to {folder}",
        f"It has {devices} at {', '.join(library.cards.cards)}. {rest}",
        "\nTo use it, start ngspice or xschem after",
        f"    export SPICE_USERINIT_DIR={shlex.quote(str(folder))}",
        "or, if a .spiceinit lies beside your netlist, add at its end",
        *(f"    {line}" for line in pointing_lines(folder)),
        f"Decks that name {made.entries[0].name} with no path then run on the twin. Others need",
        f"    {'.lib' if section else '.include'} {made.entries[0]} {section}".rstrip(),
    ]
    if variables := library.interface.xschem:
        lines += ["which xschem writes if your xschemrc ends with"]
        lines += [f"    set {name} {{{folder}}}" for name in variables]
    names = ", and keeps the kit's @m... names" if library.interface.is_bsim else ""
    lines += [
        f"\nThis needs none of that{names}:",
        f"    pinchoff twin {kit} --run -- -b NETLIST",
        "A twin is for exploring; sign off with the kit. To compare the two on your circuit:",
        f"    pinchoff twin {kit} --check NETLIST",
    ]
    return "\n".join(lines)


def _show_check(result: "TwinCheck", report: Path | None, as_json: bool) -> None:
    from pinchoff.report.twin import check_page

    if report:
        check_destinations([report], result._files)
        check_page(result, whole=True).write(report)
    if as_json:
        groups = {"measurements": result.measurements, "waveforms": result.waveforms}
        found = {name: list(map(public_fields, rows)) for name, rows in groups.items()}
        verdict = {"speedup": result.speedup, "passed": result.passed}
        print_json(public_fields(result) | found | verdict)
    else:
        say(check_page(result).text() + (f"\n{wrote([report])}" if report else ""))
