import time

import pytest

from faintwatch_client import Subscriber, control
from tests.support.relay import Relay

BOTH = ("event", "notice")


def take(subscriber, count):
    """The next `count` messages, which must be all that there are."""
    messages = [subscriber.receive(20) for _ in range(count)]
    assert subscriber.receive(0.12) is None
    return messages


def outline(messages):
    return [message.get("kind") or message["seq"] for message in messages]


def test_it_starts_from_now_unless_told(mock_server):
    server = mock_server(page=2)
    for _ in range(5):
        server.event()
    with (
        Subscriber(server.events) as now,
        Subscriber(server.events, after=0) as whole,
        Subscriber(server.events, after={server.events: 3}) as resumed,
    ):
        now.wait_ready()
        last = server.event()
        assert take(now, 1) == [last | {"server": server.events}]
        assert outline(take(whole, 6)) == [1, 2, 3, 4, 5, 6]
        assert outline(take(resumed, 3)) == [4, 5, 6]


def test_a_hole_and_a_missed_last_message_are_fetched(server):
    with Subscriber(server.events, after=0) as subscriber:
        for publish in (True, False, False, True, False):
            server.event(publish=publish)
        assert outline(take(subscriber, 5)) == [1, 2, 3, 4, 5]


def test_a_stall_past_the_high_water_mark_loses_nothing(server):
    with Subscriber(server.events, after=0) as subscriber:
        for _ in range(6000):
            server.event(padding=bytes(4000))
        assert outline(take(subscriber, 6000)) == list(range(1, 6001))


def test_a_stream_filter_sees_no_holes_and_no_longer_names(server):
    with Subscriber(server.events, streams="a", types=("event", "notice", "status"), after=0) as subscriber:
        subscriber.wait_ready()
        server.publish("status", "ab", kind="other")
        server.publish("status", "a", kind="mine")
        for stream, publish in [("a", True), ("ab", True), ("ab", False), ("a", False), ("ab", True)]:
            server.event(stream, publish=publish)
        assert outline(take(subscriber, 3)) == ["mine", 1, 4]


def test_silence_then_a_restart(server):
    with Subscriber(server.events, types=BOTH, after=0, silent_after_s=1) as subscriber:
        server.event()
        assert outline(take(subscriber, 1)) == [1]
        server.stop()
        server.event(publish=False)
        assert outline(take(subscriber, 1)) == ["server_silent"]
        assert subscriber.silent == (server.events,)
        server.start()
        server.event()
        assert outline(take(subscriber, 3)) == ["server_back", 2, 3]
        assert subscriber.silent == ()


def test_a_server_that_starts_later_is_read_from_its_start(server):
    server.event()
    server.stop()
    with Subscriber(server.events) as subscriber:
        with pytest.raises(TimeoutError, match="faintwatch serve"):
            subscriber.wait_ready(0.05)
        server.start()
        server.event(publish=False)
        assert outline(take(subscriber, 1)) == [2]


def test_pruned_messages_are_reported(server, caplog):
    for _ in range(5):
        server.event()
    del server.journal[:3]
    with Subscriber(server.events, types=BOTH, after=1) as subscriber:
        messages = take(subscriber, 3)
    assert outline(messages) == ["missed", 4, 5]
    assert "2 to 3" in messages[0]["message"]
    with Subscriber(server.events, types=BOTH, after=0) as subscriber:
        assert outline(take(subscriber, 2)) == [4, 5]
    with Subscriber(server.events, after=1) as subscriber:
        assert outline(take(subscriber, 2)) == [4, 5]
    assert "2 to 3" in caplog.text


@pytest.mark.parametrize(("journal_id", "kept"), [("another", 0), (None, 1)], ids=["replaced", "restored"])
def test_a_journal_that_goes_back(server, journal_id, kept):
    with Subscriber(server.events, types=BOTH, after=0, silent_after_s=60) as subscriber:
        server.event()
        server.event()
        take(subscriber, 2)
        server.stop()
        server.journal_id, server.seq = journal_id or server.journal_id, kept
        del server.journal[kept:]
        server.start()
        new = [server.event(publish=False)["id"] for _ in range(4)]
        notice, *events = take(subscriber, 5)
    assert notice["kind"] == "journal"
    assert [event["id"] for event in events] == new


def test_a_saved_seq_beyond_the_journal_reads_it_from_the_start(server):
    server.event()
    with Subscriber(server.events, types=BOTH, after=50) as subscriber:
        assert outline(take(subscriber, 2)) == ["journal", 1]


def test_a_cursor_resumes_after_what_was_received_even_in_another_journal(server):
    ids = [server.event()["id"] for _ in range(3)]
    with Subscriber(server.events, after=0) as subscriber:
        assert subscriber.receive(20)["id"] == ids[0]
        cursor = subscriber.cursor
    assert cursor == {server.events: f"{server.journal_id}:1"}
    with Subscriber(server.events, after=cursor) as subscriber:
        assert [message["id"] for message in take(subscriber, 2)] == ids[1:]
    server.journal_id = "another"
    with Subscriber(server.events, types=BOTH, after=cursor[server.events]) as subscriber:
        assert outline(take(subscriber, 4)) == ["journal", 1, 2, 3]
        assert subscriber.cursor == {server.events: "another:3"}


def test_a_reader_of_the_whole_journal_is_not_told_of_older_holes(server):
    for _ in range(5):
        server.event()
    del server.journal[1:3]
    with Subscriber(server.events, types=BOTH, after=0) as subscriber:
        assert outline(take(subscriber, 3)) == [1, 4, 5]


def test_a_link_that_goes_mute_is_replaced(server):
    with (
        Relay(server.events) as relay,
        Subscriber(relay.address, server.control, after=0, silent_after_s=1) as subscriber,
    ):
        subscriber.wait_ready(20)
        relay.mute()
        server.event()
        assert outline(take(subscriber, 1)) == [1]


def test_heartbeats_left_from_before_a_restart_do_not_make_it_give_up(mock_server):
    server = mock_server(page=2)
    for _ in range(6):
        server.event()
    with Subscriber(server.events, types=(*BOTH, "status"), after=0, silent_after_s=60) as subscriber:
        messages = [subscriber.receive(20)]
        for _ in range(8):  # Many reads' worth of old messages, each with a heartbeat among them.
            for _ in range(200):
                server.publish("status", "a")
            server.heartbeat()
        server.stop()
        server.start()
        while messages[-1].get("seq") != 6 and messages[-1]["type"] != "notice":
            if (message := subscriber.receive(20))["type"] != "status":
                messages.append(message)
            time.sleep(0.0002)  # The program's work on a message, during which fetches are answered.
    assert outline(messages) == [1, 2, 3, 4, 5, 6]


def test_new_alarms_come_though_the_hole_cannot_be_filled(mock_server):
    server, other = mock_server(), mock_server()
    other.event()
    with Subscriber(server.events, other.control, types=BOTH, after=0) as subscriber:
        subscriber.wait_ready()
        server.event(publish=False)
        server.event()
        messages = take(subscriber, 2)
    assert outline(messages) == ["missed", 2]
    assert "another server" in messages[0]["message"]


def test_a_server_that_does_not_answer_holds_up_no_other(mock_server):
    stuck, well = mock_server(), mock_server()
    stuck.answers = False
    stuck.event()
    with Subscriber([stuck.events, well.events], after=0, silent_after_s=60) as subscriber:
        well.event(publish=False)
        assert [message["server"] for message in take(subscriber, 1)] == [well.events]


def test_nonsense_is_skipped(server):
    with Subscriber(server.events, after=0) as subscriber:
        subscriber.wait_ready()
        server.send([b"event/a/", b"\xc1"])
        server.publish("event", "a", seq="one")
        server.publish("heartbeat", "")
        server.event()
        assert outline(take(subscriber, 1)) == [1]


def test_keys(mock_server, curve):
    server = mock_server(curve=curve)
    server.event()
    with Subscriber(server.events, after=0, key=curve.listed, server_key=curve.server_public) as subscriber:
        assert outline(take(subscriber, 1)) == [1]
    unlisted = {"key": curve.unlisted, "server_key": curve.server_public}
    with Subscriber(server.events, types=BOTH, after=0, **unlisted) as subscriber:
        with pytest.raises(ConnectionRefusedError, match="does not allow this key"):
            subscriber.wait_ready()
        assert outline(take(subscriber, 1)) == ["server_refused"]
    for keys in (unlisted, {}):
        with pytest.raises(ConnectionRefusedError, match="key"):
            control.request(server.control, "status", **keys)


def test_control_errors(server):
    with pytest.raises(control.ControlError, match="nothing for dance"):
        control.request(server.control, "dance")
    server.answers = False
    with pytest.raises(TimeoutError, match="no answer"):
        control.request(server.control, "status", timeout_s=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": []}, "at least one"),
        ({"events": "nowhere"}, "tcp://HOST:PORT"),
        ({"control": []}, "as many for control"),
        ({"types": "events"}, "no message type"),
        ({"streams": ["a/b"]}, "stream name"),
        ({"after": -1}, "whole number"),
        ({"after": "journal:"}, "JOURNAL:SEQ"),
        ({"after": {"other": 1}}, "not one of"),
    ],
)
def test_bad_settings(server, options, message):
    with pytest.raises(ValueError, match=message):
        Subscriber(**{"events": server.events} | options)
