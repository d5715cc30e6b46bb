import re

from faintwatch_client import Subscriber
from faintwatch_client.subscriber import TYPES
from tests.support.live_array import QUICK_TRAINING, LiveArray
from tests.support.server import PATIENCE_S, Server


def test_the_page_lists_exactly_the_keys_that_a_real_server_publishes(pytestconfig):
    seen = {}
    with (
        Server(*QUICK_TRAINING) as server,
        Subscriber(server.events, types=TYPES, silent_after_s=PATIENCE_S) as subscriber,
    ):
        subscriber.wait_ready(PATIENCE_S)
        with LiveArray("hall", server.frames) as array:
            while len(seen) < len(TYPES):
                message = subscriber.receive(PATIENCE_S)
                if message["type"] == "trace" and "trace" not in seen:
                    array.burst()
                elif message["type"] == "event":
                    server.request("mark", id=message["id"], verdict="real")
                seen[message["type"]] = message.keys() - {"v", "type", "stream", "server"}
    seen["notice"].add("reason")  # Only a refusal has one.
    page = (pytestconfig.rootpath / "docs" / "protocol.md").read_text()
    for message_type, keys in seen.items():
        section = page.split(f"### `{message_type}`")[1].split("\n#")[0]
        first_column = " ".join(re.findall(r"^\|([^|]*)", section, re.MULTILINE))
        assert set(re.findall(r"`(\w+)`", first_column)) == keys, message_type
