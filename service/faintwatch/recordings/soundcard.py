"""A sound card's input, through PortAudio, on a sample clock that runs on through overflows and outages.

The card is read in a process of its own. PortAudio can hang or abort when a device is pulled out, and it
lists devices only as it starts, so the way to find one again is to start afresh.
"""

import multiprocessing
import re
import signal
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from typing import Any

from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing, pick_channels
from faintwatch.recordings.parts import Samples

_BLOCK_S = 0.02
_BUFFER_S = 0.5
_OPENING_S = 60.0
_STALLED_S = 5.0
_RETRY_S = 1.0
_MOST_UNASKED_CHANNELS = 31
"""A mixing device, such as ALSA's default, offers 32 channels or more whatever lies behind it."""


@dataclass(frozen=True)
class Card:
    """What to open. Once it has been opened, nothing is None."""

    device: str
    rate_hz: float | None = None
    channels: str | None = None
    columns: tuple[int, ...] = ()


def _portaudio() -> Any:
    try:
        import sounddevice
    except OSError:
        raise InputError("listening needs PortAudio; on Debian or Ubuntu, install libportaudio2") from None
    return sounddevice


def input_devices() -> list[dict[str, Any]]:
    return [device for device in _portaudio().query_devices() if device["max_input_channels"]]


def _find(card: Card) -> dict[str, Any]:
    devices, wanted = input_devices(), card.device.lower()
    # A card that is plugged in again may get another number.
    part = re.sub(r"\s*\(hw:\d+,\d+\)$", "", wanted)
    found = [each for each in devices if wanted in (each["name"].lower(), str(each["index"]))]
    found = found or [each for each in devices if part in each["name"].lower() and not wanted.isdecimal()]
    if len(found) == 1 or len({each["name"] for each in found}) == 1:
        return found[0]
    names = listing([f"{each['index']}: {each['name']}" for each in found or devices], 20) or "none"
    cause = "fits several devices" if found else "fits no device; those with inputs are"
    raise InputError(f"--device {card.device!r} {cause}: {names}")


def _settle(card: Card, device: dict[str, Any]) -> Card:
    offered = device["max_input_channels"]
    if card.channels is None and offered > _MOST_UNASKED_CHANNELS:
        raise InputError(
            f"{device['name']} offers {offered} channels; say which to send, as in --channels 1-8"
        )
    columns = card.columns or tuple(pick_channels(card.channels or f"1-{offered}", offered))
    if len(columns) < 2:
        cause = "--channels picks" if card.channels else f"{device['name']} has"
        raise InputError(f"{cause} a single channel, and an array needs at least 2")
    return replace(
        card, device=device["name"], rate_hz=card.rate_hz or device["default_samplerate"], columns=columns
    )


def _capture(card: Card, parent: Connection) -> None:
    """Sends the settled card, then tuples of a block, when it was read and whether the card overflowed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    was_open = bool(card.columns)
    with suppress(BrokenPipeError):
        try:
            device = _find(card)
            card = _settle(card, device)
            assert card.rate_hz is not None
            frames = max(1, round(_BLOCK_S * card.rate_hz))
            shape = card.rate_hz, frames, device["index"], max(card.columns) + 1, "float32"
            with _portaudio().InputStream(*shape, latency=_BUFFER_S) as stream:
                parent.send(card)
                was_open = True
                while True:
                    block, overflowed = stream.read(frames)
                    parent.send((block[:, card.columns], time.monotonic(), overflowed))
        except InputError as error:
            parent.send(error)
        except _portaudio().PortAudioError as error:
            hint = "" if was_open else "; is it in use, or are --rate or --channels wrong?"
            parent.send(InputError(f"{card.device}: {error.args[0]}{hint}"))


def _messages(card: Card) -> Generator[Any, None, None]:
    """What `_capture` sends. Raises InputError when it fails, dies or stalls."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_capture, args=(card, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        patience_s = _OPENING_S
        # Asked twice, since this process may itself have been asleep for the whole of the first wait.
        while ours.poll(patience_s) or ours.poll(_RETRY_S):
            if isinstance(message := ours.recv(), InputError):
                raise message
            yield message
            patience_s = _STALLED_S
        raise InputError(f"{card.device} gave no samples for {patience_s:g} s")
    except (EOFError, OSError):
        raise InputError(f"the driver of {card.device} failed") from None
    finally:
        process.kill()
        process.join()
        ours.close()


class SampleClock:
    """Numbers the blocks. A card does not say how much it lost, so the time that passed has to."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._next = 0
        self._zeros: deque[float] = deque(maxlen=256)
        """When sample 0 was taken, as each recent block has it. The earliest was the least delayed."""

    def place(self, n_samples: int, read_at: float, *, after_loss: bool) -> int:
        if after_loss and self._zeros:
            by_clock = round((read_at - min(self._zeros)) * self._rate_hz) - n_samples
            self._next = max(self._next + 1, by_clock)
            self._zeros.clear()
        self._next += n_samples
        self._zeros.append(read_at - self._next / self._rate_hz)
        return self._next - n_samples


class SoundCard:
    """Raises InputError if the card cannot be opened now. Later faults are told to `say`, and outlived."""

    def __init__(self, card: Card, say: Callable[[str], None]) -> None:
        self._messages = _messages(card)
        self.card: Card = next(self._messages)
        assert self.card.rate_hz is not None
        self.rate_hz = self.card.rate_hz
        self._say = say

    def blocks(self, skipped_samples: int) -> Generator[tuple[int, Samples], None, None]:
        """Pairs of a first sample's number and a block, for ever. Each opening's start is skipped."""
        clock, said = SampleClock(self.rate_hz), None
        while True:
            try:
                if said:
                    next(self._messages)
                    self._say(f"{self.card.device} is back")
                    said = None
                yield from self._while_open(clock, skipped_samples)
            except InputError as error:
                if said is None:
                    self._say(f"{self.card.device} has gone away, and is awaited ({error})")
                said = error
            time.sleep(_RETRY_S)
            self._messages = _messages(self.card)

    def _while_open(
        self, clock: SampleClock, skipped_samples: int
    ) -> Generator[tuple[int, Samples], None, None]:
        held: tuple[int, Samples] | None = None
        after_loss = True
        for block, read_at, overflowed in self._messages:
            if overflowed:
                # ALSA flags the read after the one with the break in it, so neither block can be trusted.
                if not after_loss:
                    self._say(f"{self.card.device} overflowed, which leaves a gap; is this machine too busy?")
                held, after_loss = None, True
            elif skipped_samples > 0:
                skipped_samples -= len(block)
            else:
                if held:
                    yield held
                held, after_loss = (clock.place(len(block), read_at, after_loss=after_loss), block), False

    def close(self) -> None:
        self._messages.close()
