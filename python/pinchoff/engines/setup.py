"""Making sure that the compiler and the simulator are there, and saying which they are."""

import os
from collections.abc import Callable

from pinchoff.base.errors import ToolError
from pinchoff.engines import evaluate
from pinchoff.models.card import Card
from pinchoff.models.points import Grid
from pinchoff.ngspice.pool import find_library
from pinchoff.toolchain.compiler import build_plugin, compiler_version, find_compiler, source_hash
from pinchoff.toolchain.fetch import fetch_ngspice, renew_launcher
from pinchoff.toolchain.locate import find_program, for_program


def set_up(announce: Callable[[str], object] = print) -> dict[str, dict[str, str]]:
    """Find or fetch ngspice, compile the model and try it; return each tool's path and version."""
    renew_launcher()
    missing = ""
    for find, setting in (find_program, "PINCHOFF_NGSPICE"), (find_library, "PINCHOFF_LIBNGSPICE"):
        try:
            find()
        except ToolError as error:
            if os.environ.get(setting):
                raise
            missing = str(error).removesuffix("; run `pinchoff setup`")
    if missing:
        announce(f"Fetching ngspice: {missing}.")
        fetch_ngspice()
    program, library = find_program(), find_library()
    evaluate(Card("trial"), Grid(w=1e-6, l=1e-6, vg=1, vd=1), ["id"])
    return {
        "ngspice": {"path": str(program.path), "version": str(program.version)},
        "libngspice": {"path": str(library.path), "version": str(library.version)},
        "openvaf": {"path": str(find_compiler()), "version": compiler_version()},
        "plugin": {"path": str(for_program(build_plugin())), "version": source_hash()},
    }
