"""The client and the commands of version 0.1, from the repository's history, against today's server."""

import json
import subprocess
import sys

import numpy as np
import pytest

from tests.support.hall import Hall
from tests.support.server import PATIENCE_S, Server, clean_environment
from tests.support.traffic import RATE_HZ, model_file, scene

RELEASE = "500fd4a"
PROGRAM = """
import json, sys
import numpy, faintwatch_client
from faintwatch_client import Sensor, Subscriber

assert not hasattr(faintwatch_client, "Control")
frames, events, samples, rate_hz = sys.argv[1:]
with Subscriber(events, after=0, types=("event", "notice", "status", "trace", "heartbeat")) as subscriber:
    with Sensor("mast", float(rate_hz), frames) as sensor:
        sensor.send(numpy.load(samples))
    for message in subscriber:
        print(json.dumps(message))
        if message["stream"] == "mast" and message.get("state") == "ended":
            break
"""


def test_it_sends_subscribes_and_lists_beside_verdicts_and_ignored_events(pytestconfig, tmp_path, tool):
    git = [tool("git"), "-C", pytestconfig.rootpath, "archive", RELEASE, "clients", "service"]
    if (archive := subprocess.run(git, capture_output=True)).returncode:
        pytest.skip("this copy of the project lacks its history")
    subprocess.run([tool("tar"), "-x", "-C", tmp_path], input=archive.stdout, check=True)
    environment = clean_environment() | {"PYTHONPATH": f"{tmp_path}/clients:{tmp_path}/service"}

    def old(*arguments):
        line = [sys.executable, *map(str, arguments)]
        done = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=PATIENCE_S)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    np.save(tmp_path / "x.npy", scene(1, [0.5]))
    with Server("--model", model_file(tmp_path)) as server:
        hall = Hall(server)
        first = hall.burst()[0]["id"]
        hall.control.mark(first, "false", "the lift")
        hall.control.learn(first, ignore=True)
        assert hall.burst()[0]["ignored"]
        printed = old("-c", PROGRAM, server.frames, server.events, tmp_path / "x.npy", RATE_HZ)
        messages = [json.loads(line) for line in printed.splitlines()]
        events = [message for message in messages if message["type"] == "event"]
        assert events == [each | {"server": server.events} for each in server.journal()]
        assert (len(events), [each for each in messages if each.get("kind") == "missed"]) == (6, [])
        for command, expected in (
            (["events", "--csv"], first),
            (["status"], "mast"),
            (["retrain", "mast"], "train"),
        ):
            assert expected in old("-m", "faintwatch", *command, "--control", server.control)
