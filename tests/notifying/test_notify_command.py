import re

import pytest

from faintwatch.notifying.receiver import Receiver
from faintwatch.settings import load_settings
from tests.support.command import Command
from tests.support.commands import run
from tests.support.mock_server import MockServer
from tests.support.receivers import SECRET, MailReceiver, WebReceiver

ALARM = {"state": "started", "stop_sample": None}


def test_a_storm_goes_as_few_digests_that_name_every_alarm(tmp_path):
    with MockServer() as server, WebReceiver() as web:
        ids = [server.event("ab"[number % 2], **ALARM)["id"] for number in range(900)]
        server.event(**ALARM, ignored=True, id="ignored-throughout")
        ids.append(server.event(alarm=True, id="alarm-at-its-end")["id"])
        flags = "--events", server.events, "--state", tmp_path, "--after=0"
        with Command("notify", web.url, *flags) as notify:
            notify.wait(lambda: ids[-1] in web.text, "the last alarm")
    assert re.findall(r"event ([\w-]+):", web.text) == ids
    assert 3 <= len(web.received) <= 5
    assert re.match(r"\d+ alarms on a, b\n", web.text)


def test_a_picture_that_a_receiver_will_not_take_costs_no_alarm(tmp_path, pytestconfig):
    folder = next((pytestconfig.rootpath / "tests/server/released").glob("*/state/clips/hall/*"))
    with MockServer() as server, WebReceiver() as web:
        web.max_bytes = 2000
        server.clips["e1"] = {path.name: path.read_bytes() for path in folder.iterdir()}
        server.event(alarm=True, id="e1")
        with Command(
            "notify", web.url, "--events", server.events, "--state", tmp_path, "--after=0"
        ) as notify:
            notify.wait_for_text("delivered: Alarm on a")
            assert "cannot be drawn" not in notify.err
    assert [("Event e1" in text, pictures) for text, pictures in web.received] == [(True, ())]


def test_failures_are_explained_without_the_url():
    with WebReceiver() as web, MailReceiver() as mail:
        web.max_bytes = 0
        urls = web.url, mail.url.replace(SECRET, f"{SECRET}-misspelt"), WebReceiver().url, mail.url + "&cc="
        with Command("notify", "--test", *urls) as notify:
            assert notify.process.wait(60) == 1
            said = notify.out + notify.err
    assert said.splitlines() == [
        "URL 1 (JSON): not delivered, as it answered with HTTP status 413",
        "URL 2 (E-Mail): not delivered, as it cannot be reached, or refused the login",
        "URL 3 (JSON): not delivered, as it cannot be reached, or refused the login",
        "URL 4 (E-Mail): delivered",
    ]


@pytest.mark.parametrize(
    ("arguments", "settings", "cause"),
    [
        ([], "", "nobody to tell"),
        ([f"nothing://{SECRET}"], "", "URL 1 is not one that Apprise can use"),
        ([SECRET], "", "URL 1 is not one"),
        ([f"mqtt://127.0.0.1/{SECRET}?qos=7"], "", "URL 1 is not one"),
        ([f"json://a:{SECRET}@127.0.0.1", "json://a:b@127.0.0.1"], "", "two of the URLs are the same"),
        ([], f"notify_urls = [['json://{SECRET}']]", "must be a list of URLs"),
        ([], f"notify_urls = json://{SECRET}", "not valid TOML"),
        (["json://127.0.0.1", "--stream=a/b"], "state = '.'", "stream name"),
        (["json://127.0.0.1"], "state = 'settings.toml'", "give another --state"),
    ],
)
def test_refusals_name_the_cause_and_no_secret(tmp_path, arguments, settings, cause):
    (tmp_path / "settings.toml").write_text(settings)
    outcome = run("notify", *arguments, "--config", tmp_path / "settings.toml")
    outcome.refuses(cause)
    assert SECRET not in outcome.err


def test_a_variable_holds_several_urls_which_may_hold_commas(monkeypatch):
    urls = "mailto://host?to=a@example.org,b@example.org", "json://host", "mqtt://host/topic"
    monkeypatch.setenv("FAINTWATCH_NOTIFY_URLS", "{}, {} {}".format(*urls))
    assert load_settings().notify_urls == urls


def test_a_receiver_keeps_its_place_when_its_password_is_put_right():
    def identity(url):
        return Receiver(url, 1).identity

    assert identity("json://me:old@127.0.0.1/a") == identity("json://me:new@127.0.0.1/a")
    assert identity("json://me:old@127.0.0.1/a") != identity("json://me:old@127.0.0.1/b")
    assert identity("json://127.0.0.1:1/a") != identity("json://127.0.0.1:2/a")
