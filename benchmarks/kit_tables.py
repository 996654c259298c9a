"""The default table of a transistor of each open kit, on two cores. It needs $PDK_ROOT."""

import sys
import tempfile
from pathlib import Path

from _timing import prepare, seconds, verdict
from _usual_loop import BSIM4_OUTPUTS, PSP_OUTPUTS, usual_loop
from pinchoff import InputError, KitDevice
from pinchoff.models.loading import load_model
from pinchoff.models.model import Model
from pinchoff.tables.device import TableDevice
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


def main() -> int:
    prepare()
    met = True
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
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
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
