import signal

import pytest
from pinchoff import SimulationError
from pinchoff.ngspice import pool
from pinchoff.ngspice.simulator import load_circuit


def test_a_simulator_that_freezes_during_a_long_message_is_stopped():
    worker = pool.acquire(())
    worker.process.send_signal(signal.SIGSTOP)
    with pytest.raises(SimulationError, match=r"stopped after 0\.2 s"):
        worker.request("load", "* comment\n" * 1_000_000, timeout=0.2)
    assert worker.process.poll() is not None


def test_a_worker_is_replaced_before_its_leaks_add_up(monkeypatch):
    monkeypatch.setattr(pool, "_MAX_LOADS", 2)
    monkeypatch.setattr(pool, "_MAX_SENT_BYTES", 0)
    pool.stop_workers()
    processes = []
    for _ in range(4):
        with load_circuit("t\nr1 a 0 1") as circuit:
            processes.append(circuit._worker.process)
    assert processes[0] is processes[2] is not processes[3]
    assert processes[0].poll() is not None
