"""The quality tests on many devices and corners of a design kit."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from pinchoff.base.errors import SimulationError
from pinchoff.base.files import FileName
from pinchoff.batch import Arrays, Failure, Task, run_batch
from pinchoff.models.kit_file import read_kit
from pinchoff.models.loading import load_model
from pinchoff.models.model import Model
from pinchoff.models.whole_kit import WholeKit, chosen_corners, chosen_devices, one_device
from pinchoff.quality.results import QualityCheck, QualityOutcome, QualityResult
from pinchoff.quality.suite import qa
from pinchoff.quality.waivers import read_waivers, with_waivers


def qa_kit(
    kit: WholeKit, *, min_order: int = 3, waivers: FileName | None = None, jobs: int | None = None
) -> list[QualityResult]:
    """Run `qa` on each device of a kit, by default in the typical corner alone."""
    described = read_kit(kit.kit)
    known = read_waivers(Path(waivers)) if waivers else []
    corners = chosen_corners(described, kit.corners, next(iter(described.corners)))
    names = chosen_devices(described, kit.devices)
    models = [load_model(one_device(kit, name, corner)) for name in names for corner in corners]
    results = []
    tasks = [Task(model, min_order) for model in models]
    with run_batch(_run, tasks, jobs=jobs, label="qa", resume=False) as batch:
        for model, found in zip(models, batch, strict=True):
            if isinstance(found, Failure):
                raise SimulationError(f"{model.name}, {model.origin['corner']}: {found.message}")
            results.append(with_waivers(_result(str(found["result"])), known))
    return results


def _run(model: Model, min_order: int, _timeout: float) -> Arrays:
    """Return the result as JSON, without its curves."""
    return {
        "result": np.array(
            json.dumps(asdict(qa(model, min_order=min_order)), default=lambda _: None)
        )
    }


def _result(text: str) -> QualityResult:
    values = json.loads(text)
    outcomes = (
        QualityOutcome(
            **one | {"checks": tuple(QualityCheck(**c) for c in one["checks"]), "_curves": ()}
        )
        for one in values["outcomes"]
    )
    return QualityResult(**values | {"outcomes": tuple(outcomes)})
