"""Campaigns: transistors or circuits over corners, temperatures and Monte Carlo samples."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pinchoff.base.errors import warn
from pinchoff.base.files import FileName
from pinchoff.campaigns.campaign_file import Workers, read_campaign

if TYPE_CHECKING:
    import xarray as xr


def campaign(
    file: FileName,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    pdk_root: FileName | None = None,
) -> "xr.Dataset":
    """Run the campaign that a TOML file describes.

    For transistors it returns their curves, figures and statistics; for circuits a row for each
    run, with the verdict as the attribute `passed`. It uses `jobs` local processes (by default one
    a core), or the Dask scheduler at the address `cluster`. `timeout` limits each simulation, in
    seconds, and `pdk_root` replaces $PDK_ROOT. A run that was broken off resumes.
    What fails is NaN, has its reason in the variable `failure`, and raises a warning.
    """
    from pinchoff.campaigns import circuit_file, circuits, transistor_file, transistors

    given = read_campaign(Path(file), pdk_root)
    workers = Workers(jobs=jobs, cluster=cluster, timeout=timeout)
    if given.is_of_circuits:
        with circuits.running_circuits(circuit_file.read_study(given), workers) as datasheet:
            for sheet in datasheet.sheets:
                if (runs := sheet.failed_runs).size:
                    first = f"{sheet.bench.describe(runs[0])}: {sheet.store.faults[runs[0]]}"
                    warn(f"{runs.size:,} runs failed; the first is {first}")
            return datasheet.dataset()
    with transistors.running_transistors(transistor_file.read_plan(given), workers) as result:
        if failed := result.failed:
            first = transistors.describe_failure(failed[0])
            warn(f"{len(failed):,} points failed; the first is {first}")
        dataset = result.dataset()
        dataset["id"].data = np.array(dataset["id"])  # The curves were on disk.
        return dataset
