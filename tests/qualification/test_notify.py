"""`notify` between a real server and real receivers, with each of them restarted."""

import re

from tests.support.command import Command
from tests.support.hall import Hall
from tests.support.receivers import SECRET, MailReceiver, MqttReceiver, WebReceiver
from tests.support.server import Server
from tests.support.traffic import Sender, live_sender, looped_scene, model_file, scene

PNG = b"\x89PNG"


def test_every_alarm_arrives_through_a_restart_of_each_side(tmp_path, tool):
    with (
        Server("--model", model_file(tmp_path), state=tmp_path / "state") as server,
        WebReceiver() as web,
        MailReceiver() as mail,
        MqttReceiver(tool("mosquitto"), tmp_path) as broker,
    ):
        hall, receivers, alarms, logs = Hall(server), (web, mail, broker), [], []
        flags = (
            "--events",
            server.events,
            "--state",
            tmp_path / "notify",
            "--digest-every=0.5",
            "--blind-after=1h",
        )

        def raise_alarm():
            alarms.append(hall.burst(source=1)[0]["id"])

        def wait_for_all(notify, receivers=receivers):
            notify.wait(lambda: all(each in r.text for r in receivers for each in alarms), "every alarm")

        with Command("notify", *(each.url for each in receivers), *flags) as notify:
            notify.wait(lambda: notify.err.count("forwarding from") == 3)
            alarms.append(hall.burst()[0]["id"])
            wait_for_all(notify)
            for each in (web, mail):
                notify.wait(lambda each=each: any(r.pictures for r in each.received), "a picture")
                assert all(picture.startswith(PNG) for r in each.received for picture in r.pictures)

            hall.control.learn(alarms[0], ignore=True)
            ignored = hall.burst()[0]
            for each in (mail, broker):
                each.stop()
            raise_alarm()
            wait_for_all(notify, [web])  # Those that are down hold up no other.
            web.stop()
            raise_alarm()
            notify.wait(lambda: all(re.search(rf"URL {n} .*not delivered", notify.err) for n in (1, 2, 3)))
            for each in receivers:
                each.start()
            wait_for_all(notify)

            for each in receivers:
                each.stop()
            raise_alarm()  # It is in hand, and undelivered, when `notify` is killed.
            logs.append(notify.out + notify.err)
        raise_alarm()
        for each in receivers:
            each.start()
        with Command("notify", *(each.url for each in receivers), *flags) as notify:
            wait_for_all(notify)
            server.kill()
            server.start()
            raise_alarm()
            wait_for_all(notify)
            assert notify.stop() == 0
            logs.append(notify.out + notify.err)

    assert (ignored["ignored"], len(alarms)) == (True, 6)
    for each in receivers:
        assert set(re.findall(r"\b[0-9a-f]{16}\b", each.text)) == set(alarms)
    assert broker.text.count(alarms[0]) == 1  # What was delivered long before the restart is not sent again.
    stored = [path.read_text() + path.name for path in (tmp_path / "notify").rglob("*.json")]
    assert len(stored) == 3
    assert SECRET not in "".join(logs + stored)


def test_a_stream_that_goes_blind_is_told_of_once_and_so_is_its_return(tmp_path):
    with (
        Server("--model", model_file(tmp_path), settings="silent_after = 1") as server,
        WebReceiver() as web,
        Sender(server.frames) as sender,
    ):
        arguments = "notify", web.url, "--events", server.events, "--state", tmp_path, "--blind-after=1"
        sender.send("hall", scene(1))
        with Command(*arguments) as notify:
            notify.wait_for_text("delivered: hall is blind")
        assert "no frames are coming" in web.text
        with Command(*arguments) as notify:
            notify.wait_for_text("forwarding from")
            with live_sender(server.frames, ["hall"], looped_scene(2)):
                notify.wait(lambda: "hall is being watched again" in web.text, "the return")
                titles = [each.text.splitlines()[0] for each in web.received]
        assert [title for title in titles if "hall" in title][:2] == [
            "hall is blind",
            "hall is being watched again",
        ]
