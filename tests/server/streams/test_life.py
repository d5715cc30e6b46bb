"""The state machine under random frames, gaps, restarts, retrains, reloads and deaths.

A plain model of each sender says how many samples the server must account for. FAINTWATCH_FULL_SIZE=1 runs
many more seeds.
"""

import functools
import os
import random
from collections import Counter
from dataclasses import dataclass

import numpy as np

import faintwatch
from faintwatch.errors import InputError
from faintwatch.server.storage.query import Query
from faintwatch.server.streams.life import TRANSITIONS, WITH_MODEL, Phase
from faintwatch.server.streams.stream import Stream
from tests.support.inline_server import InlineServer
from tests.support.traffic import RATE_HZ, TRAINING, looped_scene, model_file, scene, scene_model

SEEDS = range(400 if os.environ.get("FAINTWATCH_FULL_SIZE") else 12)
QUIET, LOUD = looped_scene(4), looped_scene(4, np.arange(0.1, 4, 0.4), burst_samples=900)
RELOADS = {
    "false_alarms_per_hour": [0.001, 0.01],
    "train_for": ["0.5s", "1s"],
    "taps": [None, 32],
    "channels": [None, None, "1-3"],
    "adapt": [True, False],
    "rate": [None, None, None, 100],
}


@functools.cache
def model_for(channels):
    return (
        scene_model()
        if channels == 4
        else faintwatch.train(scene(6, take=0)[:, :channels], RATE_HZ, **TRAINING)
    )


def quick_train(x, rate_hz, **options):
    """Stands for training, which is too slow to do thousands of times."""
    if np.mean(np.abs(x[:, 0]) > 0) < 0.8:
        raise InputError("too much of the span is flat")
    return model_for(x.shape[1]).with_false_alarms(options["false_alarms_per_hour"])


@dataclass
class Sender:
    """Also the model: `owed` is how many samples the server must have as taken or lost, in the end."""

    name: str
    run: int = 0
    sample: int = 0
    channels: int = 4
    counted_to: int | None = None
    has_ended: bool = False
    owed: int = 0

    def restart(self, sample=0, channels=4):
        self.run, self.sample, self.channels, self.counted_to = self.run + 1, sample, channels, None

    def send(self, server, n_samples, source=QUIET, end=False):
        x = source[(self.sample + np.arange(n_samples)) % len(source)]
        before = self.refused(server)
        server.send(self.name, self.sample, np.tile(x, 2)[:, : self.channels], run=self.run, end=end)
        first, self.sample = self.sample, self.sample + n_samples
        if self.refused(server) == before:
            self.owed += self.sample - (first if self.counted_to is None else self.counted_to)
            self.counted_to, self.has_ended = self.sample, end

    def refused(self, server):
        stream = server.registry.streams.get(self.name)
        return stream.ledger.rejected.total() if stream else 0

    def settle_up(self, stream):
        ledger = stream.ledger
        assert (ledger.queued, ledger.taken + ledger.lost) == (0, self.owed)
        self.owed = 0


class Trial:
    def __init__(self, server, seed, given):
        self.server, self.random, self.given = server, random.Random(seed), given
        self.senders = [Sender(name) for name in "abc"]
        self._counts = {}

    def step(self):
        weights = {
            self.send: 40,
            self.turn: 25,
            self.wait: 8,
            self.gap: 4,
            self.restart_sender: 4,
            self.retrain: 4,
            self.reload: 5,
            self.harm_child: 4,
            self.overflow: 1,
            self.forget: 1,
            self.restart_server: 1,
        }
        self.random.choices(list(weights), list(weights.values()))[0](self.random.choice(self.senders))
        self.check()

    def send(self, sender):
        source = self.random.choices([QUIET, LOUD, 0 * QUIET, np.nan * QUIET], [8, 6, 1, 1])[0]
        n_samples = self.random.choice([0, 1, 300, 2000, 5000, 9000])
        sender.send(self.server, n_samples, source, end=self.random.random() < 0.06)

    def turn(self, _):
        self.server.turn(workers=self.random.random() < 0.9, fits=self.random.random() < 0.3)

    def wait(self, _):
        self.server.tick(self.random.choice([1, 1, 2, 7]))

    def gap(self, sender):
        sender.sample += self.random.choice([1, 50, 10**6])

    def restart_sender(self, sender):
        sender.restart(self.random.choice([0, 2**40]), self.random.choice([4, 4, 4, 4, 3]))

    def retrain(self, sender):
        if sender.name in self.server.registry.streams:
            self.server.registry.retrain(sender.name)

    def reload(self, _):
        choices = RELOADS | {"model": [None, None, self.given]}
        name = self.random.choice(list(choices))
        self.server.reload(**{name: self.random.choice(choices[name])})

    def harm_child(self, _):
        children = [each.child for each in (*self.server.supervisor.workers, *self.server.fits.fitters)]
        if child := self.random.choice(children):
            setattr(child, self.random.choice(["is_dead", "is_dead", "is_frozen"]), True)

    def overflow(self, sender):
        if stream := self.server.registry.streams.get(sender.name):
            backlog = self.random.choice(stream.backlogs)
            stream.detection.shed(backlog, backlog.n_bytes // 2, "the queues are full")
            stream.changed()

    def forget(self, sender):
        if stream := self.server.registry.streams.get(sender.name):
            self.server.registry.forget(sender.name)
            self.server.settle()
            sender.settle_up(stream)
            sender.counted_to = None
            assert not (self.server.state.models / sender.name).exists()

    def restart_server(self, _):
        streams = self.server.registry.streams
        self.server.stop()
        for sender in self.senders:
            if sender.name in streams:
                sender.settle_up(streams[sender.name])
            if sender.has_ended:
                sender.counted_to = None
        self.server.start()

    def check(self):
        server, streams = self.server, self.server.registry.streams.values()
        for stream in streams:
            ledger, training = stream.ledger, stream.training
            assert (stream.detection.kept is not None) == (stream.phase in WITH_MODEL)
            assert (training is None) == (stream.phase in (Phase.IDLE, Phase.WATCHING))
            in_span = list(training.span.to_search()) if training and stream.phase not in WITH_MODEL else []
            in_hand = sum(backlog.n_samples for backlog in stream.backlogs) + stream.detection.in_flight
            assert ledger.queued + ledger.undecided == in_hand + sum(each.frame.n_samples for each in in_span)
            assert min(ledger.queued, ledger.undecided, ledger.searched, stream.detection.in_flight) >= 0
            counts = np.array([ledger.taken, ledger.lost, ledger.unsearched.total()])
            assert (counts >= self._counts.get(stream, 0)).all()
            self._counts[stream] = counts
        assert server.registry.queues.n_bytes == sum(stream.queued_bytes for stream in streams)
        fitting = Counter(s.name for s in streams if s.phase in (Phase.FITTING, Phase.RETRAIN_FITTING))
        jobs = server.fits.waiting + server.fits.running
        assert Counter(job.stream for job in jobs if job.buffers) == fitting

    def recover(self):
        """Sound settings, and then good input for a while. No operator need step in for the same array."""
        server = self.server
        server.reload(rate=None, channels=None)
        server.settle()
        server.tick(7)
        for sender in self.senders:
            sender.restart()
            stream = server.registry.streams.get(sender.name)
            if stream and (
                stream.format is None or stream.format.channels != 4 or stream.phase is Phase.IDLE
            ):
                server.registry.retrain(sender.name)
        for _ in range(14):
            for sender in self.senders:
                sender.send(server, RATE_HZ)
            server.settle()
            server.tick()
            self.check()


def run(seed, monkeypatch, folder):
    monkeypatch.setattr(faintwatch, "train", quick_train, raising=False)
    server = InlineServer(monkeypatch, folder / "state", train_for="1s", false_alarms_per_hour=0.001)
    trial = Trial(server, seed, model_file(folder))
    for _ in range(300):
        trial.step()
    trial.recover()
    for sender in trial.senders:
        status = server.status(sender.name)
        assert (status["state"], status["blind_since_ns"], status["progress"]) == ("watching", None, None)
        found_before = status["events"]
        sender.send(server, RATE_HZ, LOUD, end=True)
        server.settle()
        assert server.status(sender.name)["events"] > found_before
        sender.settle_up(server.registry.streams[sender.name])
    journal, more = server.journal.read(Query())
    assert (journal, more) == (server.published("event"), False)
    states = {message["id"]: [] for message in journal}
    for message in journal:
        states[message["id"]].append(message["state"])
    assert all(pair == ["started", "ended"] for pair in states.values())
    assert not [each for each in server.published("notice", kind="failure") if "detector" in each["message"]]
    server.stop()


def test_samples_add_up_and_good_input_is_watched_in_the_end(monkeypatch, tmp_path):
    model_for(3), model_for(4)
    seen, change_phase = set(), Stream._change

    def recording(stream, change, *rest):
        seen.add((stream.phase, change))
        return change_phase(stream, change, *rest)

    monkeypatch.setattr(Stream, "_change", recording)
    for seed in SEEDS:
        print("seed", seed)
        (tmp_path / str(seed)).mkdir()
        run(seed, monkeypatch, tmp_path / str(seed))
    assert seen == {(phase, change) for phase, changes in TRANSITIONS.items() for change in changes}
