import time

import pytest

from faintwatch.notifying.checkpoints import Checkpoint
from faintwatch.notifying.outbox import Outbox
from faintwatch.notifying.wording import digest, direction


def event(seq, name, state="started", **fields):
    where = {"type": "event", "server": "s", "stream": "hall", "journal": "j", "seq": seq, "id": name}
    span = {"start_sample": 0, "stop_sample": 80 if state == "ended" else None, "rate_hz": 8000, "time_ns": 0}
    return where | span | {"state": state, "excess_db": 3.0} | fields


def status(cause, blind_s):
    blindness = {"blind_cause": cause, "blind_since_ns": cause and 0, "time_ns": blind_s * 10**9}
    return {"type": "status", "server": "s", "stream": "hall"} | blindness


@pytest.fixture
def outbox():
    return Outbox({"s": Checkpoint()}, blind_after_s=30)


def titles(outbox):
    return [news.notification().title for news in outbox.waiting]


def test_the_place_stays_before_the_oldest_alarm_not_delivered(outbox):
    for message in (event(4, "a"), event(5, "a", "ended"), event(6, "b", ignored=True), event(7, "c")):
        outbox.take(message)
    afters = []
    for _ in range(3):
        afters.append(outbox.checkpoints({"s": "j:7"})["s"].after)
        outbox.delivered(1)
    assert afters == ["j:3", "j:6", "j:7"]


def test_blindness_is_news_once_it_has_lasted_and_a_first_training_may_last(outbox):
    for message in (status("training", 600), status(None, 601), status("silent", 29)):
        outbox.take(message)
    assert titles(outbox) == []
    for message in (status("silent", 30), status("fault", 90), status(None, 91), status("training", 1800)):
        outbox.take(message)
    assert titles(outbox) == ["hall is blind", "hall is being watched again", "hall is blind"]
    assert outbox.checkpoints({})["s"].blind == set()
    outbox.delivered(1)
    assert outbox.checkpoints({})["s"].blind == {"hall"}


def test_a_silent_server_and_lost_alarms_are_news(outbox, monkeypatch):
    later = time.monotonic() + 31
    monkeypatch.setattr(time, "monotonic", lambda: later)
    for _ in range(2):
        outbox.check_servers()
    outbox.take({"type": "heartbeat", "server": "s"})
    outbox.take({"type": "notice", "server": "s", "kind": "missed", "message": "1 to 2 were missed"})
    assert titles(outbox) == ["The server is silent", "The server is back", "Alarms may have been missed"]


@pytest.mark.parametrize("max_characters", [160, 2000])
def test_a_short_digest_counts_what_it_cannot_list_and_puts_blindness_first(outbox, max_characters):
    for number in range(100):
        outbox.take(event(number + 1, f"{number:016}"))
    outbox.take(status("silent", 30))
    notification, count = digest(outbox.waiting, max_characters)
    *listed, rest = notification.body.splitlines()
    assert (notification.title, count) == ("100 alarms on hall, and 1 notice", 101)
    assert len(notification.body) <= max_characters
    assert "blind since" in listed[0]
    assert rest.startswith(f"and {101 - len(listed)} more")


@pytest.mark.parametrize(
    ("azimuth", "error", "text"),
    [
        (131.6, 4.2, "132 +/- 4 deg"),
        (359.7, 2, "0 +/- 2 deg"),
        (0.0, 0.02, "0.0 +/- 0.1 deg"),
        (None, None, None),
    ],
)
def test_a_direction_has_no_more_digits_than_its_error_earns(azimuth, error, text):
    assert direction({"azimuth_deg": azimuth, "azimuth_error_deg": error}) == text
