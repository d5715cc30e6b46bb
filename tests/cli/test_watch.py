import contextlib
import json

from faintwatch.cli import main
from tests.support.command import Command
from tests.support.mock_server import Curve, MockServer


def test_alarms_go_to_standard_output_as_plain_text():
    with MockServer() as server, Command("watch", "--events", server.events, "--stream", "a") as watch:
        watch.wait_for_text("Watching")
        server.publish("notice", "a", kind="gap", message="lost \x1b[2J", time_ns=0)
        server.event("other")
        server.event(state="started", stop_sample=None, id="e1", time_ns=1_500_000_000)
        server.event(id="e1", time_ns=1_500_000_000, signature="knock\a")
        watch.wait_for_text("ended")
        assert watch.stop() == 0
        assert watch.out.splitlines() == [
            "1970-01-01T00:00:01.500Z  a  ALARM  +6.5 dB  (event e1)",
            r"1970-01-01T00:00:01.500Z  a  ended  +6.5 dB, lasted 100 ms, like knock\x07  (event e1)",
        ]
        assert r"a  lost \x1b[2J" in watch.err


def test_json_lines_from_the_journal():
    with MockServer() as server:
        events = [server.event(), server.event(signature="é\x7f"), server.event(excess_db=float("inf"))]
        with Command("watch", "--events", server.events, "--json", "--after", 1) as watch:
            watch.wait(lambda: watch.out.count("\n") == 2)
            assert [json.loads(line) for line in watch.out.splitlines()] == [
                events[1] | {"server": server.events},
                events[2] | {"server": server.events, "excess_db": None},
            ]


def test_refusals(tmp_path, capsys):
    with contextlib.closing(Curve(tmp_path)) as curve, MockServer(curve) as server:
        for flags, message in [
            (["--key", curve.unlisted, "--server-key", curve.server_public], "does not allow this key"),
            (["--key", curve.listed], "the server's public"),
            (["--stream", "a/b"], "stream name"),
            (["--control", server.control] * 2, "as many for control"),
        ]:
            assert main(["watch", "--events", server.events, *map(str, flags)]) == 2
            assert message in capsys.readouterr().err


def test_an_ignored_event_is_no_alarm_unless_it_turns_out_to_be_one():
    with MockServer() as server:
        for name, at_start, at_end in (
            ("quiet", True, True),
            ("late", True, False),
            ("taken-back", False, True),
        ):
            server.event(id=name, state="started", stop_sample=None, ignored=at_start, alarm=not at_start)
            direction = {"azimuth_deg": 131.6, "azimuth_error_deg": 4.2, "speed_m_s": 15234.0}
            server.event(id=name, ignored=at_end, alarm=at_start and not at_end, **direction)
        with Command("watch", "--events", server.events, "--after=0") as watch:
            watch.wait_for_text("ended.*taken-back")
            assert [line.split("  ", 2)[2] for line in watch.out.splitlines()] == [
                "ALARM  +6.5 dB, from 132 +/- 4 deg, apparent speed 15200 m/s, lasted 100 ms  (event late)",
                "ALARM  +6.5 dB  (event taken-back)",
                "ended  +6.5 dB, from 132 +/- 4 deg, apparent speed 15200 m/s, lasted 100 ms, ignored  "
                "(event taken-back)",
            ]
