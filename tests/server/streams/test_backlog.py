import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from faintwatch.server.ingest.ordering import ReceivedFrame
from faintwatch.server.streams.backlog import Backlog
from faintwatch_client import wire


def arrival(start, stop, dtype="float32"):
    samples = np.repeat(np.arange(start, stop, dtype=dtype)[:, None], 2, axis=1)
    return ReceivedFrame(wire.decode_frame(wire.encode_frame("a", start, samples, 1000)), 0.0, start * 10**6)


@given(
    st.lists(st.tuples(st.integers(0, 1), st.integers(1, 300), st.sampled_from(["float32", "float64"]))),
    st.integers(100, 5000),
)
def test_batches_hold_the_samples_that_went_in_whatever_the_room(frames, room):
    backlog, sent, start = Backlog(), [], 0
    for gap, length, dtype in frames:
        start += gap
        backlog.add(arrival(start, start + length, dtype))
        sent += range(start, start + length)
        start += length
    assert backlog.n_samples == len(sent)
    area, received = memoryview(bytearray(room)), []
    while backlog:
        for batch in backlog.take(area, 3, room)[0]:
            values = np.frombuffer(area[batch.offset :][: batch.n_bytes], batch.encoding.dtype).reshape(-1, 2)
            assert values[:, 1].tolist() == list(
                range(batch.first_sample, batch.first_sample + batch.n_samples)
            )
            assert all(time_ns == sample * 10**6 for sample, time_ns in batch.times)
            received += values[:, 0].tolist()
    assert received == sent
    assert (backlog.n_bytes, backlog.n_samples) == (0, 0)


def test_frames_join_up_to_a_command():
    backlog = Backlog()
    backlog.add(arrival(0, 10))
    backlog.add(arrival(10, 20))
    backlog.add("pause")
    backlog.add(arrival(20, 30))
    steps, _ = backlog.take(memoryview(bytearray(4096)), 0, 4096)
    assert [getattr(step, "n_samples", step) for step in steps] == [20, "pause", 10]


def test_shedding_drops_the_oldest_frames_and_no_command():
    backlog = Backlog()
    backlog.add(arrival(0, 10))
    backlog.add("restart")
    backlog.add(arrival(0, 20))
    backlog.add(newest := arrival(20, 50))
    assert backlog.shed(newest.n_bytes) == 30
    restart, batch = backlog.take(memoryview(bytearray(4096)), 0, 4096)[0]
    assert (restart, batch.first_sample, batch.n_samples) == ("restart", 20, 30)


def test_commands_alone_do_not_pile_up():
    backlog = Backlog()
    for command in ["pause", "restart"] * 1000:
        backlog.add(command)
    assert backlog.take(memoryview(bytearray(64)), 0, 64)[0] == ["pause", "restart"]
    assert not backlog
