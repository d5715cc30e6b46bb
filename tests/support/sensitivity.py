"""Measuring how weak an event a detector finds, by adding events to a background that holds none."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import signal

import faintwatch

_LOUDEST_DB = 30


def band_limited(x, band_hz, rate_hz):
    """x through a causal Butterworth filter. For complex x the band may lie at negative frequencies."""
    x = x - x.mean(axis=0, dtype=np.result_type(x, float))
    if band_hz is None:
        return x
    low, high = band_hz
    if np.iscomplexobj(x):
        sections = signal.butter(4, (high - low) / 2, fs=rate_hz, output="sos")
        sections = sections * np.exp(1j * np.pi * (low + high) / rate_hz * np.tile(np.arange(3), 2))
    elif high >= rate_hz / 2:
        sections = signal.butter(4, low, "highpass", fs=rate_hz, output="sos")
    else:
        sections = signal.butter(4, band_hz, "bandpass", fs=rate_hz, output="sos")
    return signal.sosfilt(sections, x, axis=0)


@dataclass(frozen=True, eq=False)
class Scene:
    """`background` follows on from `training`. Each of `events` is added once, `spacing` samples apart.

    A background too short for them all is used in several passes, each with the events in other places.
    """

    name: str
    rate_hz: float
    training: np.ndarray
    background: np.ndarray
    events: list
    window: int
    spacing: int
    band_hz: tuple | None = None
    """The band in which levels are measured."""
    example: np.ndarray | None = None
    """One more event from the same source, to learn from."""

    def power(self, x):
        return np.mean(np.abs(band_limited(x, self.band_hz, self.rate_hz)) ** 2)

    @cached_property
    def _window_energy(self):
        return self.power(self.background) * self.window

    def _at_0_db(self, event):
        padded = np.pad(event, ((0, 8 * len(event)), (0, 0)))
        return event * np.sqrt(self._window_energy / self.power(padded) / len(padded))

    @cached_property
    def places(self):
        """For each pass, the samples at which its events begin."""
        slots = self.spacing * np.arange(1, len(self.background) // self.spacing - 1)
        count = -(-len(self.events) // len(slots))
        return [
            slots[: len(range(index, len(self.events), count))] + index * self.spacing // count
            for index in range(count)
        ]

    @cached_property
    def layers(self):
        """For each pass, its events at 0 dB: each has the energy of one window of background."""
        events = iter(self.events)
        layers = [np.zeros_like(self.background) for _ in self.places]
        for layer, places in zip(layers, self.places, strict=True):
            for place in places:
                event = self._at_0_db(next(events))
                layer[place : place + len(event)] = event
        return layers

    def train(self, **options):
        """A model that is told the events' duration, and asked for one false alarm in the background."""
        settings = {
            "windows_s": [self.window / self.rate_hz],
            "false_alarms_per_hour": 3600 * self.rate_hz / len(self.background),
        }
        return faintwatch.train(self.training, self.rate_hz, **settings | options)

    def learn(self, model, name):
        """`model` with a signature from the example, heard once at 0 dB in the background."""
        x, start = self.training.copy(), len(self.training) // 2
        stop = start + len(self.example)
        x[start:stop] += self._at_0_db(self.example)
        return faintwatch.learn(model, x, [(start, stop)], name)

    def match(self, alarms, places):
        """For each place, the first alarm that overlaps its event and did not begin long before, or None."""
        length, lead = len(self.events[0]), self.spacing // 4
        return [
            next(
                (a for a in alarms if at - lead <= a.start_sample < at + length and a.stop_sample > at), None
            )
            for at in places
        ]

    def alarms_at(self, model, level_db):
        """For each event, its alarm or None."""
        gain = float(10 ** (level_db / 20))
        return [
            alarm
            for layer, places in zip(self.layers, self.places, strict=True)
            for alarm in self.match(faintwatch.scan(model, self.background + gain * layer), places)
        ]


class Curve:
    """The share of events found against their level. `found(level_db)` gives a flag for each event.

    Events whose place has an alarm even without them are left out. `guess_db` only shortens the search.
    """

    def __init__(self, found, false_alarms, spoiled, guess_db=0):
        self.false_alarms, self._guess_db = false_alarms, round(guess_db)
        self.share = cache(lambda level_db: 0.0 if all(spoiled) else np.mean(found(level_db)[~spoiled]))

    @cached_property
    def limit_db(self):
        """The level at which half are found, or infinity if no level that is tried is enough."""
        near, step = self._guess_db, -1 if self.share(self._guess_db) >= 0.5 else 1
        while (self.share(near + step) >= 0.5) == (step < 0):
            near, step = near + step, 2 * step
            if near > _LOUDEST_DB:
                return np.inf
        low, high = sorted((near, near + step))
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.share(middle) >= 0.5 else (middle, high)
        return float(np.interp(0.5, [self.share(low), self.share(high)], [low, high]))

    def points(self):
        """Levels around the limit, closer where the curve is steep, and the share found at each."""
        levels = np.floor(self.limit_db) + np.array([-8, -4, -2, -1, 0, 1, 2, 3, 5, 9])
        return levels, [self.share(level) for level in levels]


def faintwatch_curve(scene, model, guess_db=None):
    def flags(alarms):
        return np.array([alarm is not None for alarm in alarms])

    false = faintwatch.scan(model, scene.background)
    spoiled = flags(scene.match(false, np.concatenate(scene.places)))
    guess_db = model.weakest_level_db[0] if guess_db is None else guess_db
    return Curve(lambda level_db: flags(scene.alarms_at(model, level_db)), len(false), spoiled, guess_db)
