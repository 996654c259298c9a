"""`pinchoff setup`."""

from pinchoff.cli import options
from pinchoff.cli.output import note, print_json, say


def command(as_json: options.Json = False) -> None:
    """Find or fetch ngspice, compile the model, and report the tools."""
    from pinchoff.engines.setup import set_up

    tools = set_up(note)
    if as_json:
        print_json(tools)
        return
    for name, tool in tools.items():
        say(f"{name:<11} {tool['path']}  ({tool['version']})")
