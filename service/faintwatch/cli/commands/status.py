"""`faintwatch status`."""

import json
from collections.abc import Iterator
from typing import Annotated

from typer import Option

from faintwatch.cli import asking, options
from faintwatch.cli.terminal import count, duration, show
from faintwatch.settings import load_settings
from faintwatch_client.wire import Message

_HEADINGS = ("stream", "state", "rate", "channels", "processed", "lost", "refused", "events", "load", "")


@options.shared(asking.OPTIONS)
def command(
    stream: Annotated[str | None, Option("--stream", metavar="NAME", help="Only this stream.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the server's whole answer as JSON.")] = False,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Show the state of each stream."""
    settings = load_settings(config, **flags)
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
    rate_hz, refused, remarks = status["rate_hz"], str(status["frames_rejected"]), "; ".join(_remarks(status))
    if rate_hz is None:
        return name, status["state"], *"----", refused, *"--", remarks
    return (
        name,
        status["state"],
        f"{rate_hz:.10g} Hz",
        str(len(status["channels"])),
        *(duration(status[key] / rate_hz) if status[key] else "0" for key in ("samples", "samples_lost")),
        refused,
        str(status["events"]),
        f"{status['load']:.1%}",
        remarks,
    )


def _remarks(status: Message) -> Iterator[str]:
    """A server of an earlier version lacks some of the keys."""
    rate_hz, cause = status["rate_hz"], status.get("blind_cause")
    if cause:
        yield f"BLIND for {_age(status, 'blind_since_ns')} ({cause})"
    if status.get("refusal") and (cause == "refused" or not status["frames"]):
        yield f"refused: {status['refusal']}"
    if rate_hz is None:
        yield "ended" if status["ended"] else "no frame taken yet"
        return
    names = status["channel_names"] or range(1, len(status["channels"]) + 1)
    for name, health in zip(names, status["channels"], strict=False):
        if health != "ok":
            yield f"channel {name} {health}"
    if status.get("tracking"):
        yield f"tracking {', '.join(status['tracking'])}"
    if status.get("events_ignored"):
        yield f"{count(status['events_ignored'], 'event')} ignored"
    if signatures := status.get("signatures"):
        yield "knows " + ", ".join(each["name"] + " (ignored)" * each["ignore"] for each in signatures)
    for name in status.get("adjusted", ()):
        yield f"{name} adjusted to {status[name]:g}"
    if status["progress"] is not None:
        yield f"{status['progress']:.0%} of the training span"
    if (behind_s := status["queued_samples"] / rate_hz) > 1:
        yield f"{duration(behind_s)} queued"
    if unsearched := status.get("samples_unsearched"):
        yield "unsearched: " + ", ".join(f"{why} {duration(n / rate_hz)}" for why, n in unsearched.items())
    if status["ended"]:
        yield "ended"
    elif status["state"] == "silent" and status["last_frame_ns"]:
        yield f"last frame {_age(status, 'last_frame_ns')} ago"


def _age(status: Message, key: str) -> str:
    return duration(max(status["time_ns"] - status[key], 0) / 1e9)
