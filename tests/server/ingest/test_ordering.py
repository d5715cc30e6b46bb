import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from faintwatch.server.ingest.ordering import Ordering, ReceivedFrame
from faintwatch_client import wire

RATE_HZ = 100


class Recorder:
    """Offers frames whose samples are their own numbers, and keeps what comes out."""

    def __init__(self):
        self.ordering = Ordering(self)
        self.runs = [[]]
        self.refused, self.gaps, self.notices, self.times = [], [], [], []
        self.behind = False

    def offer(self, start, stop, now=0.0, **header):
        samples = np.arange(start, stop, dtype=np.float64).reshape(-1, 1)
        frame = wire.decode_frame(wire.encode_frame("a", start, samples, RATE_HZ, **header))
        self.ordering.offer(ReceivedFrame(frame, now, start * 10**9 // RATE_HZ), now)

    def accept(self, arrival):
        values = arrival.frame.samples()[:, 0].tolist()
        assert values == list(range(arrival.frame.sample, arrival.frame.sample + arrival.frame.n_samples))
        self.runs[-1] += values
        self.times.append(arrival.time_ns)

    def refuse(self, reason, message, run):
        self.refused.append(reason)

    def gap(self, first_sample, n_samples):
        self.gaps.append((first_sample, n_samples))

    def restart(self, why):
        self.runs.append([])

    def notify(self, kind, message):
        self.notices.append(kind)

    def is_behind(self):
        return self.behind


@pytest.fixture
def sink():
    return Recorder()


def test_runs_that_come_one_behind_another_all_take_over_after_one_wait(sink):
    for run in range(5):
        sink.offer(0, 10, run=run)
    sink.ordering.settle(1.5)
    assert (sink.runs, sink.refused) == ([list(range(10))] * 5, [])


@given(
    st.lists(st.tuples(st.integers(0, 60), st.integers(1, 20)), min_size=1),
    st.sampled_from([0, 2**32 - 30, 2**50]),
)
def test_each_sample_is_taken_once_or_counted_as_lost(frames, base):
    sink = Recorder()
    for start, length in frames:
        sink.offer(base + start, base + start + length, run=1)
    [taken] = sink.runs
    lost = [sample for first, n in sink.gaps for sample in range(first, first + n)]
    assert taken == sorted(taken)
    assert sorted(taken + lost) == list(range(base + frames[0][0], base + max(map(sum, frames))))
    assert len(sink.times) + len(sink.refused) == len(frames)


def test_an_overlap_is_cut_off_and_the_time_moves_with_it(sink):
    sink.offer(0, 10)
    sink.offer(5, 20)
    assert sink.runs == [list(range(20))]
    assert sink.times == [0, 10 * 10**9 // RATE_HZ]
    assert not sink.refused


def test_a_late_frame_is_refused_and_its_gap_stays(sink):
    for start in (0, 20, 10, 30):
        sink.offer(start, start + 10)
    assert (sink.gaps, sink.refused) == ([(10, 10)], ["duplicate"])


@pytest.mark.parametrize("last", [(10, 20), (20, 20), (0, 0)])
def test_end_counts_on_a_repeated_or_empty_frame(sink, last):
    sink.offer(0, 20)
    sink.offer(*last, end=True)
    assert sink.ordering.ended
    assert sink.runs == [list(range(20))]


def test_a_new_run_takes_over_at_once_after_end(sink):
    sink.offer(0, 10, run="a", end=True)
    sink.offer(0, 5, run="b")
    assert sink.runs == [list(range(10)), list(range(5))]


def test_a_quick_restart_loses_nothing(sink):
    sink.offer(0, 10, run="a")
    sink.offer(0, 5, now=0.1, run="b")
    sink.offer(10, 20, now=0.1, run="a")  # Still on its way when its sender died.
    sink.offer(5, 10, now=0.2, run="b")
    sink.ordering.settle(0.5)
    assert len(sink.runs) == 1
    sink.ordering.settle(2.0)
    assert sink.runs == [list(range(20)), list(range(10))]
    assert (sink.refused, sink.ordering.waiting_bytes) == ([], 0)


def test_three_files_sent_back_to_back_come_out_in_turn(sink):
    for start in (0, 10):
        for run in "abc":
            sink.offer(start, start + 10, run=run, end=start == 10)
    assert sink.runs == [list(range(20))] * 3


def test_of_two_live_senders_the_first_keeps_the_name(sink):
    for beat in range(100):
        sink.offer(10 * beat, 10 * beat + 10, now=beat / 10, run="first")
        sink.offer(5000 + 10 * beat, 5010 + 10 * beat, now=beat / 10, run="second")
    assert sink.runs == [list(range(1000))]
    assert (sink.refused, sink.notices, sink.gaps) == (["conflict"] * 100, ["conflict"], [])
    sink.offer(6200, 6210, now=12, run="second")
    assert sink.runs[1] == list(range(6200, 6210))


def test_a_sender_is_no_rival_while_the_one_before_is_being_worked_off(sink):
    sink.behind = True
    for beat in range(100):
        sink.offer(10 * beat, 10 * beat + 10, now=beat / 10, run="first", end=beat == 99)
        sink.offer(10 * beat, 10 * beat + 10, now=beat / 10, run="second")
    assert sink.runs == [list(range(1000))] * 2


@pytest.mark.parametrize(("end", "now"), [(True, 0.0), (False, 5.0)])
def test_a_sender_with_no_run_may_start_again_from_its_beginning(sink, end, now):
    sink.offer(0, 10)
    sink.offer(10, 20, end=end)
    sink.offer(0, 10, now=now)
    assert sink.runs == [list(range(20)), list(range(10))]


def test_a_repeated_backlog_is_no_restart(sink):
    sink.offer(0, 100, run=1)
    for start in range(0, 120, 10):
        sink.offer(start, start + 10, now=30.0, run=1)
    assert sink.runs == [list(range(120))]


def test_one_wild_sample_number_does_not_lock_the_stream_out(sink):
    sink.offer(0, 10, run=1)
    sink.offer(2**50, 2**50 + 10, run=1)
    for beat in range(1, 50):
        sink.offer(10 * beat, 10 * beat + 10, now=beat / 10, run=1)
    assert sink.runs[-1][-300:] == list(range(200, 500))
    assert 0 < len(sink.refused) < 20


@pytest.mark.parametrize("first_goes_on", [False, True])
def test_with_no_more_time_to_wait_the_waiting_run_is_taken_unless_it_is_a_rival(sink, first_goes_on):
    sink.offer(0, 10, run="a")
    sink.offer(0, 5, run="b")
    sink.offer(0, 7, run="c")
    if first_goes_on:
        sink.offer(10, 20, run="a")
    sink.ordering.decide()
    assert [len(run) for run in sink.runs] == ([20] if first_goes_on else [10, 5, 7])
    assert (len(sink.refused), sink.ordering.waiting_bytes) == (2 * first_goes_on, 0)
