"""A real Dask scheduler and two worker processes on loopback, each with a cache of its own."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import xarray as xr
from pinchoff import ForeignModel, PinchoffWarning, ToolError, sweep
from pinchoff.batch import Failure, Task, run_batch, runner
from pinchoff.batch import cluster as cluster_module
from pinchoff.models.loading import load_model

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
LINE = "M1 {d} {g} {s} {b} nch w={w} l={l}"


def task_of(model, data):
    return Task(load_model(model), data)


@pytest.fixture(scope="module")
def cluster(new_cache, until):
    processes = []

    def launch(role, *options, shared=()):
        cache = new_cache("ngspice", *shared)
        path = os.pathsep.join(map(str, [Path(__file__).parent, *sys.path]))
        settings = {"PINCHOFF_CACHE": str(cache), "PYTHONPATH": path}
        settings |= {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *options]
        with (cache / "log").open("w") as log:
            processes.append(
                subprocess.Popen(command, cwd=cache, env=os.environ | settings, stderr=log)
            )
        return cache

    try:
        file = launch("scheduler", "--port", "0", "--scheduler-file", "at.json") / "at.json"
        options = ["--scheduler-file", file, "--no-nanny", "--nthreads", "1"]
        options += ["--local-directory", "."]
        # Compiling is slow, so only the first worker is left to do it.
        caches = [launch("worker", *options, shared=one) for one in ((), ["plugins"])]
        until(lambda: all("Registered to" in (cache / "log").read_text() for cache in caches))
        address = json.loads(file.read_text())["address"]
        yield SimpleNamespace(address=address, caches=caches, processes=processes)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_campaign_gives_the_local_result(cli, cluster, campaign_file, unbroken, tmp_path):
    done = cli("campaign", campaign_file, "-o", "out.nc", "--cluster", cluster.address)
    assert (done.status, done.err) == (0, "")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), unbroken)
    assert len(list(cluster.caches[0].glob("plugins/*/pinchoff.osdi"))) == 1
    assert not any((cache / "pieces").exists() for cache in cluster.caches)


def test_a_circuit_campaign_gives_the_local_result(study, cluster, toy_kit):
    netlist = "A diode\ni1 0 a 1u\nx1 a a 0 0 toy_nfet\n.control\nop\nprint v(a)\n.endc\n"
    settings = f"kit = '{toy_kit}'\nmonte_carlo.samples = 12"
    done = study(settings, netlist, "--cluster", cluster.address)
    assert (done.status, done.err, done.rows["v(a)"].nunique()) == (0, "", 12)
    assert done.rows.equals(study(settings, netlist).rows)


def test_data_files_and_the_spiceinit_travel(study, cluster, tmp_path):
    (tmp_path / "in.txt").write_text("0 0.25\n9 0.25\n")
    (tmp_path / ".spiceinit").write_text("set gain=3\n")
    netlist = """A source that follows a file
a1 %v([in]) source
.model source filesource (file="in.txt" amploffset=[0] amplscale=[1])
r1 in 0 1k
.control
tran 0.1 1
let out = $gain * vecmax(v(in))
print out
.endc
"""
    done = study("temp = [0, 50]", netlist, "--cluster", cluster.address)
    assert (done.status, done.rows["out"].tolist()) == (0, [0.75, 0.75])
    copies = [file for cache in cluster.caches for file in cache.glob("models/*/data/*")]
    assert {file.read_text() for file in copies} == {"0 0.25\n9 0.25\n"}


def test_a_foreign_model_travels_with_all_that_it_includes(cluster, jobs, psp, tmp_path):
    kit = tmp_path / "my kit"
    (kit / "sub").mkdir(parents=True)
    shutil.copy(psp.osdi[0], kit / "psp.osdi")
    (kit / "top.lib").write_text(".lib tt\n.include sub/middle.inc\n.endl\n.lib ff\n.endl\n")
    (kit / "sub/middle.inc").write_text(f'.include "{kit}/deep.inc"\n')
    (kit / "deep.inc").write_text(".model nch psp103va type=1 vfbo=-0.9\n")
    model = ForeignModel(psp.instance, lib=[(kit / "top.lib", "tt")], osdi=kit / "psp.osdi")
    expected = sweep(model, vg=1, vd=1, outputs="id")["id"].item()
    tasks = [task_of(model, {"do": "measure", "gate": str(tmp_path / "go")})]
    with run_batch(jobs.act, tasks, cluster=cluster.address) as batch:
        shutil.rmtree(kit)  # So the workers cannot be reading the caller's files.
        (tmp_path / "go").touch()
        (result,) = batch
    assert result["id"] == pytest.approx(expected, rel=1e-12)
    assert result["cache"] in map(str, cluster.caches)


def test_other_tools_on_a_worker_are_refused(cluster, jobs, nmos, monkeypatch, pieces):
    monkeypatch.setattr(runner, "_package_hash", lambda: "abc")
    with (
        pytest.raises(ToolError, match=r"worker .* the code is \w+, but abc for the caller"),
        run_batch(jobs.act, [task_of(nmos, {})], cluster=cluster.address) as batch,
    ):
        list(batch)
    assert pieces() == []


def test_a_plugin_that_a_library_loads_itself_travels_too(cluster, jobs, psp, tmp_path):
    shutil.copy(psp.osdi[0], tmp_path / "m.osdi")
    (tmp_path / "m.lib").write_text(".control\npre_osdi m.osdi\n.endc\n.model nch psp103va\n")
    tasks = [task_of(ForeignModel(psp.instance, include=tmp_path / "m.lib"), {"do": "measure"})]
    with run_batch(jobs.act, tasks, cluster=cluster.address) as batch:
        (tmp_path / "m.osdi").unlink()
        (result,) = batch
    assert result["id"] == pytest.approx(sweep(psp, vg=1, vd=1)["id"].item(), rel=1e-12)


def test_no_scheduler_is_one_message(cli, campaign_file, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_TIMEOUT", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        done = cli("campaign", campaign_file, "--cluster", address)
    assert done.status == 2
    assert done.err.startswith(f"error: cannot reach a Dask scheduler at {address}")
    assert done.err.count("\n") == 1


def test_losing_a_worker_and_then_the_scheduler(cluster, jobs, nmos, tmp_path, until, monkeypatch):
    """This ends the cluster, so it comes last."""
    monkeypatch.setattr(cluster_module, "_CONNECT_TIMEOUT", 3)
    tasks = [task_of(nmos, {"n": n}) for n in range(6)]
    tasks[1].data.update(do="die", once=str(tmp_path / "once"))
    tasks[2].data.update(do="fail")
    with run_batch(jobs.act, tasks, cluster=cluster.address) as batch:
        results = list(batch)
    assert results.pop(2) == Failure("no convergence")
    assert [one["n"] for one in results] == [0, 1, 3, 4, 5]
    assert [process.poll() for process in cluster.processes].count(None) == 2

    tasks[2] = task_of(nmos, {"n": 2, "gate": str(tmp_path / "go")})
    with (
        pytest.warns(PinchoffWarning, match="5 of 6 pieces"),
        pytest.raises(ToolError, match=r"connection to the cluster at \S+ was lost"),
        run_batch(jobs.act, tasks, cluster=cluster.address) as batch,
    ):
        until(lambda: list(tmp_path.glob("go.*")))
        cluster.processes[0].kill()
        list(batch)
    (tmp_path / "go").touch()
    with run_batch(jobs.act, tasks) as batch:
        assert ([one["n"] for one in batch], batch.reused) == (list(range(6)), 5)
