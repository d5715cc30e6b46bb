"""The last lines of `scan`: what went unsearched, and what other settings would show."""

from collections.abc import Iterator

from faintwatch import Model
from faintwatch.cli.terminal import count, duration
from faintwatch.detection.search import LOOSER
from faintwatch.offline.tally import NEAR_MISSES, TOO_SMALL, Tally

_CAUSES = {
    "edge": "at the edges, where the filter lacks samples",
    "gap": "in and beside gaps",
    "fault": "at faults of all channels",
}


def summary(tally: Tally, n_samples: int, model: Model) -> Iterator[str]:
    if unsearched := sum(tally[cause] for cause in _CAUSES):
        parts = [
            f"{duration(tally[cause] / model.rate_hz)} {words}"
            for cause, words in _CAUSES.items()
            if tally[cause]
        ]
        percent = float(f"{100 * unsearched / n_samples:.2g}")
        yield f"Not searched ({percent:g} %): {'; '.join(parts)}."
    if tally[TOO_SMALL]:
        yield f"--min-excess dropped {count(tally[TOO_SMALL], 'event')}."
    more = f"about {tally[NEAR_MISSES]} more" if tally[NEAR_MISSES] else "no more"
    yield f"--false-alarms-per-hour {LOOSER * model.false_alarms_per_hour:g} would show {more}."
