import signal

import pytest
from pinchoff import SimulationError
from pinchoff.ngspice import pool


def test_a_simulator_that_freezes_during_a_long_message_is_stopped():
    worker = pool.acquire(())
    worker.process.send_signal(signal.SIGSTOP)
    with pytest.raises(SimulationError, match=r"stopped after 0\.2 s"):
        worker.request("load", "* comment\n" * 1_000_000, timeout=0.2)
    assert worker.process.poll() is not None
