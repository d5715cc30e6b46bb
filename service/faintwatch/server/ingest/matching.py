"""Whether frames fit a stream, and which of their channels a model is given, in which order."""

import math
from typing import NamedTuple, Self

from faintwatch import Model
from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing, pick_channels
from faintwatch_client.wire import Frame

_MAX_REMEMBERED = 16


class RefusalError(Exception):
    """A frame is well formed, but cannot be taken. `reason` is its label in the metrics."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class StreamFormat(NamedTuple):
    channels: int
    rate_hz: float
    is_complex: bool
    names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, source: Frame | Model) -> Self:
        return cls(source.channels, source.rate_hz, source.is_complex, source.channel_names)

    @property
    def bytes_per_sample(self) -> int:
        """Of all channels, in single precision."""
        return self.channels * (8 if self.is_complex else 4)

    def check(self, found: "StreamFormat", owner: str) -> None:
        """Raise RefusalError unless `found` is like this, names apart."""
        if found.channels != self.channels:
            message = f"the frame has {found.channels} channels, but {owner} has {self.channels}"
            raise RefusalError("channels", message)
        if not math.isclose(found.rate_hz, self.rate_hz, rel_tol=2e-4):
            message = f"the frame is at {found.rate_hz:.9g} Hz, but {owner} is at {self.rate_hz:.9g} Hz"
            raise RefusalError("rate", message)
        if found.is_complex != self.is_complex:
            found_kind, own_kind = ("complex", "real") if found.is_complex else ("real", "complex")
            raise RefusalError("dtype", f"the frame is {found_kind}, but {owner} is {own_kind}")


class Selection:
    """The channels of one array, as `first` has them. Raises RefusalError if they do not fit `model`.

    `picks` is the setting `channels`. Without a model, the selection is for training one. A model that
    `is_own` was made with these picks, so its channels may be found by name wherever they have moved to.
    """

    def __init__(
        self, first: StreamFormat, picks: str | None, model: Model | None = None, *, is_own: bool = False
    ) -> None:
        self.picks = picks
        self._first = first
        self._names = model.channel_names if model else None
        # A model without names takes any, as it does in `scan`.
        self._insists_on_names = model is None or self._names is not None
        owner, picked = "the stream's saved model" if is_own else "the model", self._pick(first)
        columns = self._by_name(first, list(range(first.channels)) if is_own else picked, picked, owner)
        self._names = self._names or (first.names and tuple(first.names[column] for column in columns))
        self.format = first._replace(channels=len(columns), names=self._names)
        """Of the samples that reach the detector."""
        if model is not None:
            StreamFormat.of(model).check(self.format, owner)
        self.first_columns = tuple(columns)
        """The places of those channels in `first`."""
        self._columns = {first: _unless_all(columns, first)}

    def columns(self, found: StreamFormat) -> tuple[int, ...] | None:
        """A frame's channels in order, or None for all as they are. Raises RefusalError."""
        if found not in self._columns:
            if len(self._columns) >= _MAX_REMEMBERED:
                self._columns.clear()
            self._columns[found] = _unless_all(self._match(found), found)
        return self._columns[found]

    def _match(self, found: StreamFormat) -> list[int]:
        if not (found.names and self._names and set(self._names) <= set(found.names)):
            self._first.check(found, "the stream")
        columns = self._by_name(found, list(range(found.channels)), self._pick(found), "the stream")
        self.format.check(found._replace(channels=len(columns)), "the stream")
        return columns

    def _pick(self, found: StreamFormat) -> list[int]:
        if self.picks is None:
            return list(range(found.channels))
        try:
            return pick_channels(self.picks, found.channels, found.names)
        except InputError as error:
            raise RefusalError("channels", str(error)) from None

    def _by_name(self, found: StreamFormat, among: list[int], picked: list[int], owner: str) -> list[int]:
        """The columns, out of `among`, that have the wanted names. Failing that, `picked` if it will do."""
        if found.names is None or self._names is None:
            return picked
        picked_names, names = ([found.names[column] for column in each] for each in (picked, among))
        if tuple(picked_names) == self._names:
            return picked
        if len(set(self._names)) == len(self._names) and all(names.count(name) == 1 for name in self._names):
            return [among[names.index(name)] for name in self._names]
        if self._insists_on_names:
            given, wanted = (
                listing([repr(name[:40]) for name in each]) for each in (picked_names, self._names)
            )
            raise RefusalError("channels", f"the frame's channels are {given}, but {owner} has {wanted}")
        return picked


def _unless_all(columns: list[int], found: StreamFormat) -> tuple[int, ...] | None:
    return None if columns == list(range(found.channels)) else tuple(columns)
