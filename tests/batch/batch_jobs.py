"""Task functions that behave, and misbehave, on request."""

import os
import signal
import time
import warnings
from pathlib import Path

import numpy as np
from pinchoff import PinchoffWarning, SimulationError
from pinchoff.base.resources import cache_dir
from pinchoff.engines import evaluate
from pinchoff.models.points import Points
from pinchoff.ngspice.simulator import simulate

ENDLESS = "endless\nv1 a 0 sin(0 1 1g)\nr1 a b 1\nc1 b 0 1n\n.save v(b)"


def act(model, data, timeout):
    if "gate" in data:
        Path(f"{data['gate']}.{os.getpid()}").touch()
        while not Path(data["gate"]).exists():
            time.sleep(0.01)
    what = data.get("do")
    if "once" in data:
        what = None if Path(data["once"]).exists() else what
        Path(data["once"]).touch()
    if what == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    if what == "hang":
        simulate(ENDLESS, ["tran 1p 1000 999"], timeout=timeout)
    if what == "fail":
        raise SimulationError("no convergence")
    if what == "warn":
        warnings.warn("look twice", PinchoffWarning, stacklevel=1)
    if what == "edit":
        model.sources.files[0][0].write_text("* changed\n")
    found = {"n": np.array(data.get("n", 0)), "pid": np.array(os.getpid())}
    if what == "measure":
        point = {"w": 1e-6, "l": 1e-6, "vg": 1.0, "vd": 1.0}
        found |= evaluate(model, Points(**point), ["id"], timeout=timeout)
    return found | {"cache": np.array(str(cache_dir())), "matrix": np.arange(6.0).reshape(2, 3).T}
