import pytest

from faintwatch.server.ingest.pace import Pace


def send(pace, speed, seconds, start=100.0, frame_s=0.05, burst=1):
    for index in range(round(seconds * speed / frame_s)):
        pace.add(frame_s, start + index // burst * burst * frame_s / speed)


@pytest.mark.parametrize(("frame_s", "burst"), [(0.001, 1), (0.05, 20), (10.0, 1)])
def test_real_time_is_live_whatever_the_frames(frame_s, burst):
    send(pace := Pace(), 1.0, 30, frame_s=frame_s, burst=burst)
    assert (pace.is_live, pace.is_ahead) == (True, False)


@pytest.mark.parametrize("speed", [1.5, 2, 100])
def test_a_faster_sender_is_never_taken_for_live(speed):
    pace = Pace()
    for index in range(1000):
        pace.add(0.05, 100 + index * 0.05 / speed)
        assert not pace.is_live
    assert pace.is_ahead


def test_a_live_sender_lives_down_a_long_backlog():
    send(pace := Pace(), 1000, 1)
    send(pace, 1.0, 45, start=101)
    assert pace.is_live
