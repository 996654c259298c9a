import os
import re
import shutil
import threading
import time

import numpy as np
import pytest
from pinchoff import ForeignModel, InputError, PinchoffWarning
from pinchoff.base.resources import source_dir
from pinchoff.batch import Failure, Task, run_batch, runner
from pinchoff.models.loading import load_model
from pinchoff.toolchain import compiler

LINE = "M1 {d} {g} {s} {b} nch w={w} l={l}"


def task_of(model, data):
    return Task(load_model(model), data)


def numbered(model, count, **special):
    return [task_of(model, {"n": n} | special.get(f"at{n}", {})) for n in range(count)]


def run(function, tasks, **options):
    with run_batch(function, tasks, **options) as batch:
        return list(batch), batch


def leave_pieces(function, tasks):
    """Do the work, and break off before its result is saved. Return how much was reused."""
    with (
        pytest.warns(PinchoffWarning, match="run it again"),
        pytest.raises(KeyboardInterrupt),
        run_batch(function, tasks, jobs=1) as batch,
    ):
        list(batch)
        raise KeyboardInterrupt
    return batch.reused


@pytest.mark.parametrize("threads", [0, 1])
def test_results_come_in_order_from_other_processes(jobs, nmos, pieces, threads):
    done = threading.Event()
    if threads:  # As in a notebook, where forking is not safe.
        threading.Thread(target=done.wait, daemon=True).start()
    try:
        results, _ = run(jobs.act, numbered(nmos, 20), jobs=2)
    finally:
        done.set()
    assert [one["n"] for one in results] == list(range(20))
    assert results[7]["matrix"].tolist() == [[0, 3], [1, 4], [2, 5]]
    assert os.getpid() not in [one["pid"] for one in results]
    assert pieces() == []


def test_one_task_needs_no_pool_and_passes_its_warnings_on(jobs, nmos):
    with pytest.warns(PinchoffWarning, match="look twice"):
        (result,), _ = run(jobs.act, [task_of(nmos, {"do": "warn"})], jobs=4)
    assert result["pid"] == os.getpid()


def test_a_killed_worker_is_replaced_and_a_deadly_task_fails_alone(jobs, nmos, tmp_path, pieces):
    once = {"do": "die", "once": str(tmp_path / "once")}
    results, _ = run(jobs.act, numbered(nmos, 8, at1=once, at5={"do": "die"}), jobs=2)
    assert results.pop(5) == Failure("it killed every worker that tried it")
    assert [one["n"] for one in results] == [0, 1, 2, 3, 4, 6, 7]
    assert len(pieces()) == 7


def test_a_hung_simulation_is_stopped_and_only_it_is_run_again(jobs, nmos, tmp_path):
    once = {"do": "fail", "once": str(tmp_path / "once")}
    results, batch = run(
        jobs.act, numbered(nmos, 3, at0=once, at1={"do": "hang"}), jobs=2, timeout=0.2
    )
    assert batch.failures == {1: Failure("ngspice was stopped after 0.2 s")}
    assert (results[0]["n"], results[2]["n"]) == (0, 2)
    assert run(jobs.act, numbered(nmos, 3, at0=once), jobs=1)[1].reused == 2


def test_damaged_pieces_are_redone_and_abandoned_ones_expire(jobs, nmos, pieces):
    tasks = numbered(nmos, 4)
    leave_pieces(jobs.act, tasks)
    cut, flipped, *_ = pieces()
    cut.write_bytes(cut.read_bytes()[:300])
    flipped.write_bytes(flipped.read_bytes().replace(np.float64(5).tobytes(), bytes(8)))
    old, recent = cut.with_name("old.npz"), cut.with_name("recent.npz")
    old.touch(), recent.touch()
    os.utime(old, (0, time.time() - 15 * 86400))
    results, _ = run(jobs.act, tasks, jobs=1)
    assert [(one["n"], one["matrix"].max()) for one in results] == [(n, 5) for n in range(4)]
    assert pieces() == [recent]


def test_a_changed_card_task_source_or_tool_reuses_nothing(jobs, nmos, tmp_path, monkeypatch):
    def reused(card=nmos, n=1.0):
        return leave_pieces(jobs.act, [task_of(card, {"n": np.array([n])})])

    assert (reused(), reused()) == (0, 1)
    assert reused(nmos.with_parameters(vt0=0.4 + 1e-15)) == 0
    assert reused(n=1 + 1e-15) == 0
    edited = shutil.copytree(source_dir(), tmp_path / "va")
    monkeypatch.setattr(compiler, "source_dir", lambda: edited)
    monkeypatch.setattr("pinchoff.models.sources.compiled", lambda plugin: plugin)
    assert reused() == 1
    with (edited / "parameters.vams").open("a") as file:
        file.write("\n")
    assert reused() == 0
    versions = runner.tool_versions
    monkeypatch.setattr(runner, "tool_versions", lambda x: versions(x) | {"ngspice": "99"})
    assert (reused(), reused()) == (0, 1)
    monkeypatch.setattr(runner, "_package_hash", lambda: "an edit to any module")
    assert reused() == 0


def test_a_change_in_any_file_of_a_foreign_model_reuses_nothing(jobs, tmp_path):
    (tmp_path / "sub dir").mkdir()
    top, middle = tmp_path / "top.lib", tmp_path / "sub dir/middle.lib"
    top.write_text(".lib tt\r\n.LIB 'sub dir/middle.lib' a\r\n.endl\r\n.lib ff\r\n.endl\r\n")
    middle.write_text(".lib a ; note\n  .include ../deep.inc\n.lib middle.lib b\n.endl\n")
    middle.write_text(middle.read_text() + ".lib b\n.endl\n")
    (tmp_path / "deep.inc").write_text(".control\npre_osdi p.osdi\n.endc\n")
    (tmp_path / "p.osdi").write_bytes(b"one")

    def reused(section="tt"):
        return leave_pieces(jobs.act, [task_of(ForeignModel(LINE, lib=[(top, section)]), {})])

    assert (reused(), reused(), reused("ff")) == (0, 1, 0)
    for path in (top, middle, tmp_path / "deep.inc", tmp_path / "p.osdi"):
        path.write_text(re.sub(r"\.end[lc]|one", r".param edited=1\n\g<0>", path.read_text()))
        assert (reused(), reused()) == (0, 1), path


def test_a_model_edited_during_the_run_leaves_no_piece(jobs, tmp_path, pieces):
    (tmp_path / "m.lib").write_text("* first\n")
    with pytest.raises(InputError, match=r"m\.lib changed during the run"):
        run(jobs.act, [task_of(ForeignModel(LINE, include=tmp_path / "m.lib"), {"do": "edit"})])
    assert pieces() == []


@pytest.mark.parametrize(
    "options", [{"jobs": 0}, {"jobs": 1.5}, {"timeout": 0}, {"timeout": np.nan}, {"cluster": " "}]
)
def test_bad_options_are_refused(jobs, nmos, options):
    with pytest.raises(InputError, match=next(iter(options))):
        run(jobs.act, numbered(nmos, 1), **options)
