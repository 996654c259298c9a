"""The default table of a transistor of each open kit, on two cores. It needs $PDK_ROOT."""

import sys
import tempfile
from pathlib import Path

from _timing import first_release, prepare, seconds, verdict
from _usual_loop import BSIM4_OUTPUTS, PSP_OUTPUTS, usual_loop
from pinchoff import InputError, KitDevice
from pinchoff.models.loading import load_model
from pinchoff.models.model import Model
from pinchoff.tables.device import Axes, TableDevice
from pinchoff.tables.running import plan_table

DEVICES = {
    "sg13g2": ("sg13_lv_nmos", "n.x1.nsg13_lv_nmos", f"{PSP_OUTPUTS} vdss"),
    "gf180": ("nfet_03v3", "m.x1.m0", f"{BSIM4_OUTPUTS} vdsat"),
    "sky130": ("nfet_01v8", "m.x1.msky130_fd_pr__nfet_01v8", f"{BSIM4_OUTPUTS} vdsat"),
}


def as_users_load_it(model: Model) -> str:
    """Return the kit's own entry files; of SKY130, which takes a minute a run, only the device."""
    if model.sources.only:
        return model.library.text
    files = model.sources.files
    return "\n".join(f".lib {path} {part}" if part else f".include {path}" for path, part in files)


def first_release_seconds(release: Path, model: Model, axes: Axes, folder: Path) -> float:
    """Time one point and two lengths, one for each core, and scale that up to all lengths."""
    options = "".join(f"\n.option {option}" for option in model.sources.options)
    (folder / "device.lib").write_text(f"{model.library.text}{options}\n")
    size = "{w_um} l={l_um}" if model.placement.unit == 1e-6 else "{w} l={l}"
    junctions = model.placement.line("1", "dgsb", 5e-6, 1e-6, {}).split()[8:]
    line = f"X1 {{d}} {{g}} {{s}} {{b}} {model.placement.target} w={size} {' '.join(junctions)}"
    command = ["table", "--include", folder / "device.lib", "--instance", line]
    command += ["--supply", model.supply, "-o", folder / "old.nc"]
    start = seconds(*command, "--l=1u", "--vgs=1", "--vds=1", "--vsb=0", path=release)
    two = seconds(*command, "--l=0.5u,1u", path=release)
    return start + (two - start) * axes["l"].size / 2


def main() -> int:
    prepare()
    met = True
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        release = first_release(folder)
        for kit, (name, element, outputs) in DEVICES.items():
            try:
                model = load_model(KitDevice(kit, name))
            except InputError as error:
                print(f"Not timed: {error}")
                continue
            plan = plan_table(TableDevice.checked(model, None, None, None), {})
            job = f"{kit}, {plan.points:,} points"
            command = ["table", "--kit", kit, "--device", name, "-o", folder / "table.nc"]
            quiet = [] if "sid" in outputs else ["--no-noise"]
            usual = usual_loop(model, as_users_load_it(model), element, outputs, plan.axes)
            met &= verdict(
                f"{job}, and the usual loop", seconds(*command, *quiet), usual, faster=1.5
            )
            if quiet and not release:
                print("Not timed: the first release, which needs this project's git history")
            elif quiet and release:
                old = first_release_seconds(release, model, plan.axes, folder)
                met &= verdict(
                    f"{kit} with noise, and the first release", seconds(*command), old, faster=5
                )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
