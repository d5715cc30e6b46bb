import pytest

from tests.support.inline_server import InlineServer
from tests.support.traffic import model_file

_QUICK_TRAINING = {
    "train_for": "3s",
    "window": "20ms",
    "sources": 2,
    "taps": 32,
    "false_alarms_per_hour": 0.001,
}


@pytest.fixture
def given(tmp_path):
    return model_file(tmp_path)


@pytest.fixture
def serve(monkeypatch, tmp_path):
    """Makes an `InlineServer`, which unless it is given a model trains quickly."""
    servers = []

    def make(**settings):
        settings = settings if "model" in settings else _QUICK_TRAINING | settings
        servers.append(InlineServer(monkeypatch, tmp_path / "state", **settings))
        return servers[-1]

    yield make
    for server in servers:
        server.stop()
