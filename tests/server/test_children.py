"""Real child processes."""

import os
import select
import signal

import numpy as np
import pytest

from faintwatch.server import children
from faintwatch.server.children import Child
from faintwatch.server.fitting.jobs import TrainingTask
from tests.support.server import PATIENCE_S, wait_for


@pytest.fixture
def child():
    child = Child("faintwatch.server.fitting.process")
    yield child
    child.kill()


def test_a_frozen_child_holds_nobody_up_and_is_told_from_a_slow_one(child, monkeypatch):
    monkeypatch.setattr(children, "STALLED_AFTER_S", 3)
    os.kill(child.pid, signal.SIGSTOP)
    pickled, buffers = TrainingTask(np.zeros((2**20, 1)), [], 100.0, {}).pickled()
    child.link.send(len(buffers))
    for part in (pickled, *buffers):
        child.link.send_bytes(part)
    assert child.link.has_unsent
    wait_for(lambda: child.has_stalled(has_work=True), "the child to be found stalled")
    assert not child.has_stalled(has_work=False)

    os.kill(child.pid, signal.SIGCONT)
    while not (outcomes := child.link.exchange()):
        assert any(select.select([child.link], [child.link] * child.link.has_unsent, [], PATIENCE_S))
    assert "channel" in outcomes[0].problem
    assert not any(child.has_stalled(has_work=True) for _ in range(2))
