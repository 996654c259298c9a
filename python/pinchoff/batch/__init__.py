"""Running many simulations on local cores or a Dask cluster, so that no finished work is lost.

    tasks = [Task(model, {"l": l}) for l in lengths]
    with run_batch(simulate, tasks, jobs=jobs, cluster=cluster, label="table") as batch:
        for task, outcome in zip(tasks, batch, strict=True):
            ...  # a dict of arrays or a `Failure`, in the order of the tasks
        ...  # write the result here: the checkpoints are removed when the block ends well

`simulate(model, data, timeout)` is a module-level function. It hands `timeout` to the simulator,
and returns a dict of arrays that depends on nothing but `model` and `data`.
"""

from pinchoff.batch.runner import Batch, Failure, Task, by_halves, run_batch
from pinchoff.batch.store import Arrays

__all__ = ["Arrays", "Batch", "Failure", "Task", "by_halves", "run_batch"]
