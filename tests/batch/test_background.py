"""Work on another core gives what the caller itself would have got."""

import os
import threading
import warnings

import pytest
from pinchoff import InputError, PinchoffWarning
from pinchoff.base import processes as module
from pinchoff.base.processes import in_background


@pytest.fixture(autouse=True)
def alone(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    monkeypatch.setattr(module, "usable_cores", lambda: 2)


def test_it_forks_only_without_other_threads(monkeypatch):
    with in_background(os.getpid) as result:
        assert result() != os.getpid()
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    with in_background(os.getpid) as result:
        assert result() == os.getpid()


def test_a_warning_and_an_error_reach_the_caller():
    def work():
        warnings.warn("said", PinchoffWarning, stacklevel=1)
        raise InputError("refused")

    with in_background(work) as result, pytest.warns(PinchoffWarning), pytest.raises(InputError):
        result()


def test_work_that_is_not_awaited_is_stopped():
    earlier = set(module.multiprocessing.active_children())
    with in_background(threading.Event().wait):
        (child,) = set(module.multiprocessing.active_children()) - earlier
    assert not child.is_alive()
