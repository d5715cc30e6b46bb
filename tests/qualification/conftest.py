"""Clients of the `server` fixture, which each module defines for itself."""

import pytest

from tests.support.traffic import Listener, Sender


@pytest.fixture
def sender(server):
    with Sender(server.frames) as sender:
        yield sender


@pytest.fixture
def listener(server):
    with Listener(server.events) as listener:
        yield listener
