"""Damaged frames and requests, from a seed. FAINTWATCH_FULL_SIZE=1 sends the full count."""

import os
import random

import msgpack
import numpy as np
import zmq

import faintwatch
from tests.support.server import PATIENCE_S, Server
from tests.support.traffic import Listener, Sender, header, model_file, scene, scene_model, spans

COUNT = 100_000 if os.environ.get("FAINTWATCH_FULL_SIZE") else 10_000
NAMES = "given", "self-taught"
ODD_VALUES = [
    *(None, True, False, 0, 1, -1, 2, 3, 255, 2**31, 2**32, 2**62 - 1, 2**63 - 1, 2**64 - 1, -(2**63)),
    *(
        0.5,
        1e-6,
        1e12,
        1e-28,
        1e28,
        1e300,
        float("nan"),
        float("inf"),
        b"",
        b"\xff\xfe",
        [],
        [1, [2]],
        {},
        {"a": 1},
    ),
    *("", "x", "x" * 64, "x" * 5000, "../..", "a/b", "é\n\x1b[2J", "' OR 1 --", "cint16", "float64", "int32"),
    *("given", "self-taught", "raw.wav", "ended", "retrain", "clip"),
]


def mutate(rng, fields, payload=None):
    fields = dict(fields)
    for _ in range(rng.choice([0, 1, 1, 2])):
        key = rng.choice(list(fields))
        if rng.random() < 0.2:
            del fields[key]
        else:
            fields[key] = rng.choice(ODD_VALUES)
    parts = [bytearray(msgpack.packb(fields)), *([] if payload is None else [bytearray(payload)])]
    part, damage = rng.choice(parts), rng.randrange(10)
    if damage < 3:
        for _ in range(rng.randint(1, 4)):
            part[rng.randrange(len(part))] = rng.randrange(256)
    elif damage == 3:
        del part[rng.randrange(len(part)) :]
    elif damage == 4:
        part[:] = rng.randbytes(len(part))
    elif damage == 5:
        parts = rng.choice([parts[::-1], parts[:1], parts * 2, [b"", *parts], [b"\x91" * 2000, *parts[1:]]])
    return parts


def test_no_crash_and_a_healthy_stream_is_untouched(tmp_path):
    rng = random.Random(0)
    x, other = scene(12, np.arange(0.7, 12, 0.9)), scene(1, take=2)
    requests = [
        {"v": 1, "op": "status", "stream": "given"},
        {"v": 1, "op": "events", "after": 0, "limit": 5, "stream": "given", "since_ns": 0, "newest": False},
        {"v": 1, "op": "clip", "id": "0" * 16, "name": "raw.wav", "offset": 0},
        {"v": 1, "op": "retrain", "stream": "self-taught"},
    ]
    model = model_file(tmp_path)
    settings = f"""
        max_streams = 40
        train_for = '1500smp'
        streams.given.model = '{model}'
        streams.the-healthy-one.model = '{model}'
    """
    with (
        Server(settings=settings) as server,
        Sender(server.frames) as healthy,
        Sender(server.frames) as faulty,
        Listener(server.events, ["event/the-healthy-one/"]) as listener,
        zmq.Context.instance().socket(zmq.REQ) as asker,
    ):
        asker.rcvtimeo, asker.linger = 1000 * PATIENCE_S, 0
        asker.connect(server.control)
        answers, every = [], COUNT // 100
        for index in range(COUNT):
            if index % every == 0:
                start = index // every * (len(x) // 100)
                healthy.frame(
                    "the-healthy-one", start, x[start : start + len(x) // 100], end=index + every == COUNT
                )
            if index % 4 == 0:
                asker.send_multipart(mutate(rng, rng.choice(requests)))
                answers.append(msgpack.unpackb(asker.recv())["ok"])
            else:
                start = index % 40 * 64
                block, extras = other[start : start + 64], {"time_ns": None, "scale": None, "end": None}
                extras |= {"run": None} if index % 400 == 1 else {}
                fields = header(NAMES[index // 40 % 2], start, block, **extras)
                faulty.socket.send_multipart(mutate(rng, fields, block.tobytes()))
            if index % 40 == 39:  # A wild sample number makes all that follows it late, so begin again often.
                faulty.frame(NAMES[index // 40 % 2], 0, other[:0], end=True)
                faulty.frame(NAMES[index // 40 % 2], 0, other[:64])
        status = server.wait_processed("the-healthy-one", len(x))
        listener.catch_up()
        assert spans(listener.found("event")) == spans(faintwatch.scan(scene_model(), x))
        assert (status["events"], status["samples_lost"], status["frames_rejected"]) == (13, 0, 0)
        assert 0 < sum(answers) < len(answers)
        sent = 100 + COUNT * 3 // 4 + COUNT // 20

        def counts():
            return server.metric("frames_rejected_total"), server.metric("frames_total")

        # Fewer are seen only if a name lost its place to another, and its counts with it.
        server.wait(lambda: 0.95 * sent < sum(counts()) <= sent, "the frames to be accounted for")
        refused, taken = counts()
        assert min(refused, taken) > sent / 10
        assert server.metric("worker_restarts_total") == 0
        assert "failure" not in server.log
        assert len(server.log.splitlines()) < 3000
        assert server.stop() == 0
    print(f"{COUNT} mutations: {refused:.0f} frames refused, {taken:.0f} taken, {len(answers)} answers")
