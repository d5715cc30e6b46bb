import json
import socket
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

import numpy as np
import pytest

from faintwatch.recordings.clips import write_clip
from faintwatch_client.dashboard import Dashboard
from faintwatch_client.dashboard.clips import excerpt, outline
from faintwatch_client.dashboard.excerpt import Excerpt
from tests.support.server import wait_for

_open = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


def get(dashboard, path, **options):
    try:
        with _open(urllib.request.Request(dashboard.url + path, **options), timeout=20) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        return error.code, error.read()


@pytest.mark.parametrize(
    ("host", "code"),
    [
        *[(host, 200) for host in ("localhost:1", "[::1]:1", "wall.EXAMPLE")],
        *[(host, 403) for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example:1")],
    ],
)
def test_the_host_header_is_checked(dashboard, host, code):
    for path in ("", "api/state", "static/main.js"):
        assert get(dashboard, path, headers={"Host": host})[0] == code


@pytest.mark.parametrize("op", ["mark", "learn", "unlearn", "adjust"])
def test_a_change_needs_the_option_and_the_pages_token(dashboard, server, op):
    server.replies[op] = {"message": "done"}
    path, body = f"api/0/{op}", json.dumps({"op": "forget", "id": "x", "stream": "a"}).encode()
    assert json.loads(get(dashboard, "api/state")[1])["token"] is None
    code, text = get(dashboard, path, data=body, headers={"X-Faintwatch-Token": "None"})
    assert (code, b"--allow-changes" in text) == (403, True)

    with Dashboard(server.events, listen="127.0.0.1:0", allow_changes=True) as page:
        wait_for(lambda: json.loads(get(page, "api/state")[1])["servers"][0]["state"] == "up")
        own = {"X-Faintwatch-Token": json.loads(get(page, "api/state")[1])["token"]}
        foreign = [own | {"Sec-Fetch-Site": site} for site in ("cross-site", "same-site")]
        for headers in ({}, {"X-Faintwatch-Token": "guéss"}, own | {"Host": "other.example"}, *foreign):
            assert get(page, path, data=body, headers=headers)[0] == 403
        assert [get(page, path, headers=own, method=method)[0] for method in ("GET", "OPTIONS")] == [405] * 2
        assert [get(page, path, data=bad, headers=own)[0] for bad in (b"[]", b"{", b"\xff")] == [400] * 3
        assert get(page, "api/0/forget", data=body, headers=own)[0] == 404
        assert {request["op"] for request in server.requests} <= {"events"}
        assert get(page, path, data=body, headers=own)[0] == 200
        assert server.requests[-1]["op"] == op


def test_a_clip_of_version_0_1_can_be_shown():
    folders = list((Path(__file__).parents[2] / "server/released/version-0.1/state/clips").glob("*/*"))
    assert len(folders) == 3
    for folder in folders:
        files = {path.name: path.read_bytes() for path in folder.iterdir()}
        sidecar = json.loads(files["raw.json"])
        shown = excerpt(files, sidecar["details"]["time_ns"] / 1e9)
        assert shown["onset_sample"] == sidecar["details"]["start_sample"] - sidecar["start_sample"]
        assert len(shown["cancelled"]["steps"]) == sidecar["channels"]


@pytest.mark.parametrize(
    ("shape", "onset"), [((10**7, 8), 4000), ((10**7, 8), 10**7 - 1), ((5000, 500), 3000), ((10, 2), 0)]
)
@pytest.mark.parametrize("is_complex", [False, True])
def test_an_excerpt_is_bounded_and_holds_the_onset(shape, onset, is_complex):
    chosen = Excerpt.choose(*shape, onset, is_complex, 200_000)
    assert 0 <= chosen.start <= onset < chosen.stop <= shape[0]
    values = (chosen.stop - chosen.start) * len(chosen.channels) * (1 + is_complex)
    assert min(190_000, np.prod(shape)) <= values <= 200_000
    assert (chosen.channels[0], chosen.channels[-1]) == (0, shape[1] - 1)


def test_bad_requests_get_plain_refusals(dashboard):
    assert get(dashboard, "api/state", method="POST")[0] == 405
    assert get(dashboard, "api/7/history")[0] == 404
    assert get(dashboard, "api/0/history?before=x")[0] == 400
    assert get(dashboard, f"api/0/history?before={2**70}")[0] == 400
    assert get(dashboard, "api/0/counts?ignored=maybe") == (400, b"ignored cannot be 'maybe'")
    assert get(dashboard, "api/0/trace?stream=none&span_s=1")[0] == 404
    assert get(dashboard, "api/0/clip?id=none") == (404, b"nothing for clip")
    assert get(dashboard, "static/../board.py")[0] in (403, 404)


@pytest.mark.parametrize(("spike", "raw_peak"), [(0.5, 1.5), (0.75j, 1.25)])
def test_a_clip_is_outlined_on_the_events_channel(dashboard, server, with_clip, spike, raw_peak):
    event = with_clip(server.event(), spike)
    clip = json.loads(get(dashboard, f"api/0/clip?id={event['id']}")[1])
    assert (clip["channel"], clip["channel_names"]) == (1, ["1", "2", "3"])
    assert max(clip["raw"]["high"]) == raw_peak
    peak = clip["cancelled"]["high"].index(abs(spike))
    onset_s = clip["start_s"] + clip["offset_s"][peak]
    assert onset_s == pytest.approx(event["time_ns"] / 1e9, abs=1e-3)
    download = get(dashboard, f"api/0/download?id={event['id']}&name=raw.wav")
    assert download == (200, server.clips[event["id"]]["raw.wav"])


def test_the_power_plot_shows_a_known_step_whatever_the_offset_or_a_dead_channel(tmp_path):
    x = np.tile([[1.0], [-1.0]], (2000, 3))
    x[2000:2400] *= 2
    x[:, 2] = np.nan
    for part in ("raw", "cancelled"):
        write_clip(tmp_path / part, x + 1000, 100, start_sample=0, time_ns=0)
    power_db = outline({path.name: path.read_bytes() for path in tmp_path.iterdir()}, None)["raw"]["power_db"]
    assert (power_db[0], power_db[550], power_db[-1]) == (0, 6.02, 0)


def test_browsers_that_stop_reading_hold_up_nobody(dashboard, server):
    server.clips["big"] = {"raw.wav": bytes(2_000_000)}
    stalled = [socket.socket() for _ in range(10)]
    for connection in stalled:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        connection.connect(("127.0.0.1", urllib.parse.urlsplit(dashboard.url).port))
        connection.sendall(
            b"GET /api/0/download?id=big&name=raw.wav HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20
        )
        assert connection.recv(12) == b"HTTP/1.1 200"
    event = server.event()
    assert json.loads(get(dashboard, "api/0/history")[1])["events"][0]["id"] == event["id"]
    assert get(dashboard, "api/state")[0] == 200
    for connection in stalled:
        connection.close()


def test_keys_are_used_for_history_too(mock_server, curve):
    server = mock_server(curve=curve)
    server.event()
    with Dashboard(
        server.events, listen="127.0.0.1:0", key=curve.listed, server_key=curve.server_public
    ) as page:
        assert len(json.loads(get(page, "api/0/history")[1])["events"]) == 1
