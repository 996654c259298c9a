"""Campaigns that are really killed, hung, interrupted or out of disk end as an unbroken run."""

import itertools
import os
import pty
import signal
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
import xarray as xr
from pinchoff.base import files
from pinchoff.batch.runner import perform
from pinchoff.campaigns import transistors
from pinchoff.data.writers import streamed_netcdf


@pytest.fixture
def start(campaign_file, tmp_path, pieces, until):
    """Start the command, and return once it has stored a piece."""
    started = []

    def run(*options, stderr=subprocess.PIPE):
        command = [sys.executable, "-m", "pinchoff", "campaign", campaign_file, "-o", "out.nc"]
        process = psutil.Popen(
            [*command, *options],
            cwd=tmp_path,
            stdout=subprocess.DEVNULL,
            stderr=stderr,
            text=True,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        until(lambda: pieces() or process.poll() is not None)
        return process

    yield run
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture
def resume(cli, campaign_file, tmp_path, unbroken, pieces, monkeypatch):
    """Run the command again; check its result, and that it did only the missing pieces."""

    def run():
        kept, decks = len(pieces()), []
        with monkeypatch.context() as patch:
            patch.setattr(
                "pinchoff.batch.runner.perform", lambda *given: decks.append(1) or perform(*given)
            )
            assert cli("campaign", campaign_file, "-o", "out.nc", "--jobs", 1).status == 0
        assert kept >= 1
        assert len(decks) == unbroken["failed"].size // transistors._POINTS_PER_TASK - kept
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), unbroken)
        assert pieces() == []

    return run


def gone(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))


def is_simulator(process):
    return any(word.endswith("worker.py") for word in process.cmdline())


def test_a_killed_worker_costs_nothing_and_the_bar_shows(start, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    process = start("--jobs", "3", stderr=terminal)
    os.close(terminal)
    next(child for child in process.children() if not is_simulator(child)).kill()
    shown = b""
    with pytest.raises(OSError):  # The terminal closes when the command has ended.
        while True:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert process.wait(120) == 0
    assert b"10/10" in shown
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), unbroken)


def test_a_frozen_simulator_is_replaced(start, unbroken, tmp_path):
    process = start("--jobs", "1", "--timeout", "3")
    frozen = [child for child in process.children() if is_simulator(child)]
    for child in frozen:
        child.suspend()
    assert (process.communicate(timeout=120)[1], process.returncode) == ("", 0)
    assert frozen and gone(frozen)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), unbroken)


@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_an_interrupted_run_leaves_no_process_and_resumes(start, resume, until, tmp_path, how):
    process = start("--jobs", "2")
    family = process.children(recursive=True)
    if how == "kill":
        process.kill()
    else:
        os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=120)[1].splitlines()
    if how == "ctrl-c":
        assert (process.returncode, errors[1:]) == (130, ["interrupted"])
        assert "of 10 pieces are done and kept" in errors[0]
    until(lambda: gone(family))
    assert not (tmp_path / "out.nc").exists()
    resume()


def test_a_full_disk_loses_nothing(cli, campaign_file, resume, cache, tmp_path, monkeypatch):
    def run_until_full(scratch, writes):
        # One scratch file is a link to the device on which every write fails with ENOSPC.
        scratch.parent.mkdir(exist_ok=True)
        scratch.symlink_to("/dev/full")
        names = itertools.chain(map(str, range(writes)), ["full"])
        with monkeypatch.context() as patch:
            patch.setattr(streamed_netcdf, "_nameless_until_whole", lambda path: path.open("wb"))
            patch.setattr(files, "secrets", SimpleNamespace(token_hex=lambda _: next(names)))
            done = cli("campaign", campaign_file, "-o", "out.nc", "--jobs", 1)
        assert done.status == 2
        assert done.err.endswith("No space left on device\n")
        assert (tmp_path / "out.nc").read_text() == "the last result"
        return done.err

    (tmp_path / "out.nc").write_text("the last result")
    assert "4 of 10 pieces are done" in run_until_full(cache / "pieces/.full.npz", 4)
    assert "10 of 10 pieces are done" in run_until_full(tmp_path / ".full.nc", 6)
    resume()
