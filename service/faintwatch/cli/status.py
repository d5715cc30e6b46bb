"""`faintwatch status`."""

import json
from typing import Annotated

from typer import Option

from faintwatch.cli import asking, options
from faintwatch.cli.terminal import count, duration, show
from faintwatch.settings import load_settings
from faintwatch_client.wire import Message

_HEADINGS = ("stream", "state", "rate", "channels", "processed", "lost", "refused", "events", "load", "")


def command(
    stream: Annotated[str | None, Option("--stream", metavar="NAME", help="Only this stream.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the server's whole answer as JSON.")] = False,
    control: asking.Control = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    config: options.Config = None,
) -> None:
    """Show the state of each stream."""
    settings = load_settings(config, control=control, key=key, server_key=server_key)
    reply = asking.ask(settings, "status", stream=stream)
    if as_json:
        print(json.dumps(reply))
        return
    streams, uptime = reply["streams"], duration(reply["uptime_s"])
    show(f"Faintwatch {reply['version']}, up {uptime}, with {count(len(streams), 'stream')}.")
    for problem in reply["problems"]:
        show(f"DEGRADED: {problem}")
    if streams:
        rows = [_row(name, streams[name]) for name in sorted(streams)]
        asking.show_table([_HEADINGS, *rows], "<<>>>>>>><")


def _row(name: str, status: Message) -> tuple[str, ...]:
    if status["rate_hz"] is None:
        return name, status["state"], *"----", str(status["frames_rejected"]), *"--", "no frame taken yet"
    rate_hz = status["rate_hz"]
    return (
        name,
        status["state"],
        f"{rate_hz:.10g} Hz",
        str(len(status["channels"])),
        *(duration(status[key] / rate_hz) if status[key] else "0" for key in ("samples", "samples_lost")),
        str(status["frames_rejected"]),
        str(status["events"]),
        f"{status['load']:.1%}",
        "; ".join(_remarks(status)),
    )


def _remarks(status: Message) -> list[str]:
    names = status["channel_names"] or range(1, len(status["channels"]) + 1)
    faults = zip(names, status["channels"], strict=False)
    remarks = [f"channel {name} {health}" for name, health in faults if health != "ok"]
    if status["progress"] is not None:
        remarks.append(f"{status['progress']:.0%} of the training span")
    if (behind_s := status["queued_samples"] / status["rate_hz"]) > 1:
        remarks.append(f"{duration(behind_s)} queued")
    if status["ended"]:
        remarks.append("ended")
    elif status["state"] == "silent" and status["last_frame_ns"]:
        remarks.append(f"last frame {duration((status['time_ns'] - status['last_frame_ns']) / 1e9)} ago")
    return remarks
