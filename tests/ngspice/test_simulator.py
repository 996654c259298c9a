import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from pinchoff import InputError, SimulationError, ToolError
from pinchoff.ngspice import pool
from pinchoff.ngspice.program import run_deck
from pinchoff.ngspice.simulator import load_circuit, simulate

RC = """RC with an error in its title
v1 a 0 dc 2 ac 1 pwl 0 0 1p 1
r1 a b 1k
c1 b 0 1n
.meas tran half when v(b)=0.5
"""
ENDLESS = "tran 1p 1 0.99"


def volts(deck=RC):
    return simulate(deck, ["op"], ["v(b)"]).vectors["v(b)"][0]


def test_complex_vectors_and_measurements():
    vectors = simulate(RC, ["ac dec 2 1k 1meg"], ["frequency", "v(b)"]).vectors
    assert vectors["frequency"].size == 7
    assert vectors["v(b)"] == pytest.approx(1 / (1 + 2j * np.pi * vectors["frequency"] * 1e-6))
    result = simulate(RC, ["tran 1n 2u"])
    assert result.measures["half"] == pytest.approx(1e-6 * np.log(2), rel=1e-3)


@pytest.mark.parametrize(
    ("deck", "command", "message"),
    [
        (RC + "x1 a b nothing", "op", "unknown subckt"),
        (RC + "v2 a 0 3", "op", "singular matrix"),
        (RC + ".model q pinchoff\nn1 a a 0 0 q", "op", "needs its plugin"),
        (RC + ".save v(a)", "op", "no values for v"),
        (RC, "dc v1 0 1 -0.1", "no values"),
        (RC, "alter v9 dc = 1", "no such device"),
        (RC, "print 1", "no values"),
        (RC, "quit", "ngspice"),
    ],
)
def test_a_failure_gives_no_stale_result_and_spoils_nothing(deck, command, message):
    assert volts() == pytest.approx(2)
    with pytest.raises(SimulationError, match=message):
        simulate(deck, [command], ["v(b)"])
    assert volts() == pytest.approx(2)


def test_notes_about_gmin_stepping_are_no_failure():
    assert volts(RC + ".options noopiter") == pytest.approx(2)


def test_a_users_start_up_file_is_not_read(tmp_path, monkeypatch):
    (tmp_path / ".spiceinit").write_text("option temp=127\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SPICE_USERINIT_DIR", str(tmp_path))
    pool.stop_workers()
    assert volts("t\ni1 0 b 1\nr1 b 0 1 tc1=0.01") == pytest.approx(1)


def test_a_hung_or_killed_worker_is_replaced():
    with pytest.raises(SimulationError, match="stopped after"):
        simulate(RC, [ENDLESS], timeout=0.3)
    with pytest.raises(SimulationError, match="crashed"), load_circuit(RC) as circuit:
        circuit._worker.process.kill()
        circuit.run(["op"])
    assert volts() == pytest.approx(2)


def test_threads_do_not_share_a_simulator():
    decks = [f"t\nv1 b 0 {n}" for n in range(40)]
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(volts, decks)) == list(range(40))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_its_parent(ending):
    script = f"""
import signal
from pinchoff.ngspice.simulator import load_circuit
signal.signal(signal.SIGINT, signal.default_int_handler)
with load_circuit({RC!r}) as circuit:
    print(circuit._worker.process.pid, circuit._worker.folder, flush=True)
    circuit.run([{ENDLESS!r}])
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        pid, folder = os.fsdecode(parent.stdout.readline()).strip().split(maxsplit=1)
        worker = psutil.Process(int(pid))
        time.sleep(0.2)
        parent.send_signal(ending)
        assert parent.wait(30) == -ending

    def running():
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while running() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not running()
    assert not Path(folder).exists()


def test_broken_plugins_are_named(tmp_path, psp):
    plugin = tmp_path / "cut.osdi"
    plugin.write_bytes(psp.osdi[0].read_bytes()[:5000])
    with pytest.raises(ToolError, match=r"cut\.osdi does not load"):
        simulate(RC, ["op"], plugins=[plugin])
    plugin.write_text("module a;")
    with pytest.raises(InputError, match="not a compiled OSDI plugin"):
        simulate(RC, ["op"], plugins=[plugin])


def test_the_bare_program_measures_and_fails_clearly(tmp_path):
    deck = tmp_path / "my deck.cir"
    deck.write_text(RC + ".tran 1n 2u\n.end\n")
    assert run_deck(deck).measures["half"] == pytest.approx(1e-6 * np.log(2), rel=1e-3)
    with pytest.raises(SimulationError, match="no value for other"):
        run_deck(deck, measures=["other"])
    deck.write_text(RC + ".tran 1n 0.1u\n.end\n")
    with pytest.raises(SimulationError, match="half"):
        run_deck(deck)


def test_a_forked_daemon_gets_a_simulator_of_its_own():
    script = """
import multiprocessing
from pinchoff.ngspice.simulator import simulate
def volts(n):
    return int(simulate(f"t\\nv1 b 0 {n}", ["op"], ["b"]).vectors["b"][0])
volts(0)
with multiprocessing.get_context("fork").Pool(2) as daemons:
    print(sum(daemons.map(volts, range(100), 1)), volts(7))
"""
    assert subprocess.check_output([sys.executable, "-c", script], timeout=120) == b"4950 7\n"


@pytest.mark.parametrize(("line", "is_kept"), [("*########", True), ("*# set x=1", False)])
def test_a_kits_ruled_comment_costs_no_new_simulator(line, is_kept):
    with load_circuit(f"{RC}{line}\n") as circuit:
        assert circuit.reusable == is_kept
