import pytest

from tests.support.mock_server import Curve, MockServer


@pytest.fixture
def curve(tmp_path):
    curve = Curve(tmp_path)
    yield curve
    curve.close()


@pytest.fixture
def mock_server(curve):
    """Makes mock servers, and stops them before the keys' context goes."""
    servers = []

    def make(**options):
        servers.append(MockServer(**options))
        return servers[-1]

    yield make
    for server in servers:
        server.stop()


@pytest.fixture
def server(mock_server):
    return mock_server()
