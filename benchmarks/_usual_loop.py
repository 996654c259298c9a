"""The table that a designer makes by hand: one ngspice run for each length and body bias."""

import re
import subprocess
import tempfile
import time
from collections.abc import Mapping
from itertools import product
from pathlib import Path

from pinchoff.models.model import Model
from pinchoff.models.points import Array
from pinchoff.toolchain.locate import find_program, prepare_folder

# BSIM4 has no noise among its outputs.
BSIM4_OUTPUTS = "id vth gm gmbs gds cgg cgs cgd cgb cdd css cdg csg capbd capbs"
PSP_OUTPUTS = "ids vth gm gmb gds cgg cgs cgd cgb cdd css cdg csg cjd cjs cgsol cgdol sid sfl"
DECK = """The usual loop
{library}
vg g 0 0
vd d 0 0
vb b 0 {vb}
{transistor}
.options reltol=1e-6
.save {saves}
.control
set filetype=binary
dc vg {vgs} vd {vds}
write {raw}
quit
.endc
.end
"""


def usual_loop(
    model: Model, library: str, element: str, outputs: str, axes: Mapping[str, Array]
) -> float:
    """Return the seconds for a 5 um NMOS, with one thread, no memory check and binary output."""
    program = find_program().path
    fields = {"library": library, "saves": " ".join(f"@{element}[{x}]" for x in outputs.split())}
    for name in "vgs", "vds":
        step = axes[name][1] - axes[name][0]
        fields[name] = f"{axes[name][0]} {axes[name][-1] + step / 2} {step}"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        environment = prepare_folder(folder, program, model.compiled_plugins())
        (folder / ".spiceinit").write_text("".join(f"set {x}\n" for x in model.sources.startup))
        start = time.perf_counter()
        for index, (l, vsb) in enumerate(product(axes["l"], axes["vsb"])):
            transistor = model.placement.line("1", "dg0b", 5e-6, l, {})
            deck = DECK.format(**fields, vb=-vsb, transistor=transistor, raw=f"{index}.raw")
            (folder / "run.cir").write_text(deck)
            command = [program, "-b", "run.cir"]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        seconds = time.perf_counter() - start
        counts = [re.search(rb"Points: (\d+)", raw.read_bytes()) for raw in folder.glob("*.raw")]
    points = axes["vgs"].size * axes["vds"].size
    assert [int(count[1]) for count in counts if count] == [points] * (index + 1)
    return seconds
