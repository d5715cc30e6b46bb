"""A token bucket that counts what it held back."""

import time


class RateLimit:
    """Allows `burst` things at once, and then one in every `every_s` seconds."""

    def __init__(self, burst: int, every_s: float) -> None:
        self._burst = burst
        self._every_s = every_s
        self._tokens = float(burst)
        self._updated = time.monotonic()
        self._suppressed = 0

    def allows(self, also: "RateLimit | None" = None) -> bool:
        now = time.monotonic()
        self._tokens = min(self._burst, self._tokens + (now - self._updated) / self._every_s)
        self._updated = now
        if self._tokens < 1 or (also is not None and not also.allows()):
            self._suppressed += 1
            return False
        self._tokens -= 1
        return True

    def take_suppressed(self) -> int:
        count, self._suppressed = self._suppressed, 0
        return count
