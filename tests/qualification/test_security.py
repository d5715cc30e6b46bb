"""Keys and limits on who may connect. Nothing here binds or connects beyond loopback."""

import contextlib

import pytest
import zmq

from faintwatch.cli import main
from faintwatch_client import Sensor, Subscriber, wire
from faintwatch_client.control import ControlError, request
from faintwatch_client.keys import load_client_keys
from tests.support.server import PATIENCE_S, Server
from tests.support.traffic import RATE_HZ, model_file, scene

X = scene(2, [1.0])
FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "sensors/mast", "viewer", "operator", "stranger"):
        assert main(["keygen", str(folder / name)]) == 0
    return folder


@pytest.fixture(scope="module")
def keys(folder):
    return lambda name: {"key": folder / f"{name}.key_secret", "server_key": folder / "server.key"}


@pytest.fixture(scope="module")
def server(folder, keys):
    flags = [f"--key={folder}/server.key_secret", f"--sensor-keys={folder}/sensors"]
    flags += [f"--viewer-keys={folder}/viewer.key", f"--operator-keys={folder}/operator.key"]
    with Server("--model", model_file(folder), *flags, keys=keys("operator")) as server:
        yield server


def raise_an_alarm(server, keys, stream):
    with Subscriber(server.events, streams=stream, **keys("viewer")) as subscriber:
        subscriber.wait_ready(PATIENCE_S)
        with Sensor(stream, RATE_HZ, server.frames, **keys("sensors/mast")) as sensor:
            sensor.send(X)
        assert subscriber.receive(PATIENCE_S)["state"] == "started"


@contextlib.contextmanager
def turned_away(kind, address, client_keys, message):
    """A socket that has offered `message`, and whose handshake has then failed."""
    with zmq.Context.instance().socket(kind) as socket:
        socket.linger = 0
        if client_keys:
            load_client_keys(**client_keys).apply(socket)
        with socket.get_monitor_socket(FAILURES) as monitor:
            try:
                socket.connect(address)
                with contextlib.suppress(zmq.Again):
                    socket.send_multipart(message, zmq.NOBLOCK)
                assert monitor.poll(1000 * PATIENCE_S)
                yield socket
            finally:
                socket.disable_monitor()


@pytest.mark.parametrize(
    ("name", "sockets"),
    [
        (None, "frames events control"),
        ("stranger", "frames events control"),
        ("sensors/mast", "events control"),
        ("viewer", "frames"),
        ("operator", "frames"),
    ],
)
def test_a_key_opens_only_the_sockets_of_its_role(server, keys, name, sockets):
    stream = f"for-{name}".replace("/", "-")
    attempts = {
        "frames": (zmq.PUSH, wire.encode_frame("intruder", 0, X, RATE_HZ)),
        "events": (zmq.XSUB, [b"\x01"]),
        "control": (zmq.DEALER, [b"", wire.encode_request("status")]),
    }
    with contextlib.ExitStack() as stack:
        refused = [
            stack.enter_context(turned_away(kind, getattr(server, which), name and keys(name), message))
            for which, (kind, message) in attempts.items()
            if which in sockets
        ]
        raise_an_alarm(server, keys, stream)
        assert not any(socket.poll(0, zmq.POLLIN) for socket in refused)
    assert not server.status("intruder")


def test_a_reload_admits_new_keys_and_cuts_off_those_withdrawn(folder, keys, tmp_path):
    def settings(own, sensor, viewer):
        return (
            f"key = '{folder}/{own}.key_secret'\nsensor_keys = '{folder}/{sensor}.key'\n"
            f"viewer_keys = '{folder}/{viewer}.key'\noperator_keys = '{folder}/operator.key'"
        )

    before = settings("server", "sensors/mast", "viewer")
    with (
        Server("--model", model_file(tmp_path), settings=before, keys=keys("operator")) as server,
        Subscriber(server.events, types="notice", **keys("viewer")) as viewer,
        Subscriber(server.events, **keys("operator")) as operator,
        Sensor("old", RATE_HZ, server.frames, timeout_s=PATIENCE_S, **keys("sensors/mast")) as old,
    ):
        viewer.wait_ready(PATIENCE_S)
        operator.wait_ready(PATIENCE_S)
        old.wait_connected(PATIENCE_S)
        server.reload(settings("server", "stranger", "operator"))
        old.send(X[:100])
        server.wait(lambda: server.metric("frames_rejected_total", reason="key"))
        with Sensor("new", RATE_HZ, server.frames, **keys("stranger")) as new:
            new.send(X)
        assert operator.receive(PATIENCE_S)["stream"] == "new"
        assert not server.status("old")
        server.wait(lambda: (viewer.receive(0.1) or {}).get("kind") == "server_refused")
        old.close()

        server.reload(settings("viewer", "stranger", "operator"))
        server.keys["server_key"] = folder / "viewer.key"
        assert server.status("new")


def test_only_an_operator_may_change_anything(server, keys):
    raise_an_alarm(server, keys, "guarded")
    assert request(server.control, "events", timeout_s=PATIENCE_S, **keys("viewer"))["events"]
    for op in ("history", "preview"):
        assert request(server.control, op, {"stream": "guarded"}, timeout_s=PATIENCE_S, **keys("viewer"))[
            "ok"
        ]
    for op in ("retrain", "forget", "mark", "learn", "unlearn", "adjust"):
        with pytest.raises(ControlError, match="may only read"):
            request(server.control, op, {"stream": "guarded"}, timeout_s=PATIENCE_S, **keys("viewer"))
    assert server.status("guarded")["progress"] is None
    server.request("retrain", stream="guarded")
    server.wait(lambda: server.status("guarded")["state"] == "training")


@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        ("--frames=tcp://0.0.0.0:1", "frames: tcp://0.0.0.0:1 is open to other machines"),
        ("--events=tcp://127.0.0.1:1,tcp://*:2", "events: tcp://*:2 is open"),
        ("--control=tcp://[::]:1", "control: tcp://[::]:1 is open"),
        ("--control=tcp://eth0:1", "control: tcp://eth0:1 is open"),
        ("--sensor-keys=sensors", "no effect without the server's own key"),
        ("--key=server.key_secret", "nobody could connect"),
        ("--key=server.key --sensor-keys=sensors", "key: server.key holds no secret key"),
        ("--key=server.key_secret --sensor-keys=absent --insecure", "sensor_keys: cannot read"),
        ("--key=server.key_secret --sensor-keys=sensors --viewer-keys=sensors/mast.key", "a key of its own"),
        ("--model=viewer.key", "model: "),
        ("--frames=tcp://0.0.0.0:1 --insecure", None),
        ("--frames=tcp://0.0.0.0:1 --key=server.key_secret --sensor-keys=sensors", None),
        ("--frames=tcp://localhost:1 --events=tcp://[::1]:1 --control=ipc://c", None),
    ],
)
def test_check_fails_closed_and_binds_nothing(folder, monkeypatch, capsys, flags, fault):
    monkeypatch.chdir(folder)
    assert main(["serve", "--check", *flags.split()]) == (2 if fault else 0)
    assert (fault or "") in capsys.readouterr().err


def test_keygen_keeps_secrets_private_and_overwrites_nothing(folder, capsys):
    secret = folder / "server.key_secret"
    before = secret.read_bytes()
    assert main(["keygen", str(folder / "server")]) == 2
    assert "exists already" in capsys.readouterr().err
    assert (secret.read_bytes(), secret.stat().st_mode & 0o077) == (before, 0)
