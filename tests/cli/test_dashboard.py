import socket

from faintwatch.cli import main


def test_beyond_loopback_needs_insecure(capsys):
    assert main(["dashboard", "--dashboard", "0.0.0.0:0"]) == 2
    assert "--insecure" in capsys.readouterr().err


def test_a_port_in_use_is_named(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert main(["dashboard", "--dashboard", address]) == 2
    assert f"{address}: Address already in use" in capsys.readouterr().err
