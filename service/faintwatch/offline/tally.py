"""What a scan did not search, and what it nearly reported."""

from collections import Counter

from faintwatch.detection.updates import Health

NEAR_MISSES, TOO_SMALL = "near misses", "too small"


class Tally(Counter[str]):
    """Samples for each cause in `Health.unsearched`, and counts of `NEAR_MISSES` and `TOO_SMALL`."""

    @classmethod
    def of(cls, health: Health) -> "Tally":
        return cls({**health.unsearched, NEAR_MISSES: health.near_misses, TOO_SMALL: health.too_small})
