"""GNU Radio's sinks, real and imitated, and the sender in C."""

import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import zmq

from tests.support.server import PATIENCE_S, Server, free_ports
from tests.support.traffic import RATE_HZ, Listener, model_file, onsets_s, scene

BURSTS_S = [1.0, 2.2, 3.3]
X = scene(4, BURSTS_S, is_complex=True)
SYSTEM_PYTHON = "/usr/bin/python3"
SINKS = {
    "push-bare": ("push", False, ""),
    "push-tags": ("push", True, ""),
    "pub-bare": ("pub", False, ""),
    "pub-tags": ("pub", True, "array"),
}

FLOWGRAPH = """
import ast, sys
import numpy, pmt
from gnuradio import blocks, gr, zeromq

x, sinks = numpy.load(sys.argv[1]), ast.literal_eval(sys.argv[2])
values = [
    pmt.make_tuple(pmt.from_uint64(2**40), pmt.from_double(0.5)),
    pmt.to_pmt({"gain": 3, "on": True, "off": False, "name": "rx", "iq": 1j, "large": 2**40, "none": None}),
    pmt.cons(pmt.from_float(1.5), pmt.make_vector(3, pmt.intern("x"))),
    *(pmt.to_pmt(numpy.ones(5, kind)) for kind in "u1 i1 u2 i2 u4 i4 f4 f8 c8 c16".split()),
    pmt.init_u64vector(2, [1, 2]),
    pmt.init_s64vector(2, [1, 2]),
]
tags = [
    gr.tag_utils.python_to_tag((997 * i, pmt.intern("note"), value, pmt.intern("test")))
    for i, value in enumerate(values)
]
graph, join = gr.top_block(), blocks.streams_to_vector(gr.sizeof_gr_complex, x.shape[1])
for channel in range(x.shape[1]):
    graph.connect(blocks.vector_source_c(x[:, channel].tolist(), False, 1, tags), (join, channel))
for address, (kind, pass_tags, key) in sinks.items():
    arguments = gr.sizeof_gr_complex, x.shape[1], address, 100, pass_tags, -1
    graph.connect(join, zeromq.push_sink(*arguments) if kind == "push" else zeromq.pub_sink(*arguments, key))
print("bound", flush=True)
sys.stdin.readline()
graph.run()
sys.stdin.read()
"""


def server_for(folder, addresses):
    tables = [
        f"[streams.{name}.gnuradio]\naddress = '{addresses[name]}'\nsocket = '{kind}'\n"
        f"channels = 4\nrate = {RATE_HZ}\ntags = {str(tags).lower()}\nkey = '{key}'"
        for name, (kind, tags, key) in SINKS.items()
    ]
    return Server("--model", model_file(folder, is_complex=True), settings="\n".join(tables))


@pytest.fixture
def addresses():
    return {name: f"tcp://127.0.0.1:{port}" for name, port in zip(SINKS, free_ports(len(SINKS)), strict=True)}


def test_a_real_flowgraph(tmp_path, addresses, tool):
    probe = [SYSTEM_PYTHON, "-c", "from gnuradio import zeromq"]
    if not Path(SYSTEM_PYTHON).exists() or subprocess.run(probe, capture_output=True).returncode:
        tool("GNU Radio's Python modules (gnuradio)")
    np.save(tmp_path / "x.npy", X)
    sinks = {addresses[name]: sink for name, sink in SINKS.items()}
    command = [SYSTEM_PYTHON, "-c", FLOWGRAPH, tmp_path / "x.npy", repr(sinks)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env={"HOME": str(tmp_path)}, **pipes) as flowgraph:
        try:
            assert flowgraph.stdout.readline() == "bound\n"
            with server_for(tmp_path, addresses) as server:  # It subscribes well before it is ready.
                print(file=flowgraph.stdin, flush=True)
                for name in SINKS:
                    status = server.wait_processed(name, len(X))
                    assert (status["samples"], status["frames_rejected"]) == (len(X), 0)
                    assert onsets_s(server.journal(stream=name)) == pytest.approx(BURSTS_S, abs=0.02)
        finally:
            flowgraph.kill()


def tagged(first_item, items):
    symbol, pair_of_numbers = (
        b"\x02\x00\x07rx_time",
        b"\x0c\x00\x00\x00\x02\x0b" + bytes(8) + b"\x04" + bytes(8),
    )
    tag = struct.pack("<Q", first_item) + symbol + pair_of_numbers + b"\x01"
    return struct.pack("<HBQQ", 0x5FF0, 1, first_item, 2) + tag * 2 + items.tobytes()


def test_imitated_sinks_with_a_loss_a_restart_and_bad_messages(tmp_path, addresses):
    with (
        zmq.Context() as context,
        server_for(tmp_path, addresses) as server,
        Listener(server.events) as listener,
    ):
        context.linger, context.sndtimeo, context.rcvtimeo = 0, 1000 * PATIENCE_S, 1000 * PATIENCE_S
        sinks = {
            name: context.socket(zmq.PUSH if kind == "push" else zmq.XPUB)
            for name, (kind, _, _) in SINKS.items()
        }
        for name, (kind, tags, key) in SINKS.items():
            sinks[name].bind(addresses[name])
            if kind == "pub":
                assert sinks[name].recv() == b"\x01" + key.encode()
            prefix = [key.encode()] if key else []
            sinks[name].send_multipart([*prefix, b"three"])
            if key:
                sinks[name].send_multipart([b"array-2", tagged(0, X[:500])])
            for start in range(0, len(X), 500):
                if not (tags and start == 12000):
                    items = X[start : start + 500]
                    sinks[name].send_multipart([*prefix, tagged(start, items) if tags else items.tobytes()])
        for name, (_, tags, _) in SINKS.items():
            status = server.wait_processed(name, len(X))
            assert (status["samples_lost"], status["frames_rejected"]) == (500 * tags, 1)
            assert onsets_s(server.journal(stream=name)) == pytest.approx(BURSTS_S, abs=0.02)

        sinks["push-tags"].send(tagged(0, X))
        assert onsets_s(listener.wait("event", 12, stream="push-tags")) == pytest.approx(
            BURSTS_S * 2, abs=0.02
        )
        for sink in sinks.values():
            sink.close()


def test_the_c_sender(tmp_path, tool):
    compiler, source = tool("cc"), Path(__file__).parents[2] / "clients" / "examples" / "sender.c"
    if subprocess.run([compiler, "-E", "-"], input=b"#include <zmq.h>", capture_output=True).returncode:
        tool("zmq.h (libzmq3-dev)")
    program = tmp_path / "sender"
    subprocess.run(
        [compiler, "-std=c11", "-Wall", "-Wextra", "-Werror", "-o", program, source, "-lzmq"], check=True
    )
    samples, name = (scene(4, BURSTS_S) * 2**15).astype("<i2"), "a-name-that-needs-the-longer-form-of-string"
    with Server("--model", model_file(tmp_path)) as server:
        for run in (1, 2):
            command = [program, server.frames, name, "4", str(RATE_HZ)]
            subprocess.run(command, input=samples.tobytes(), check=True, timeout=PATIENCE_S)
            status = server.wait_processed(name, run * len(samples))
        assert (status["samples"], status["frames_rejected"]) == (2 * len(samples), 0)
        assert onsets_s(server.journal()) == pytest.approx(BURSTS_S * 2, abs=0.02)
