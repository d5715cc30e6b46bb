"""`faintwatch events`."""

import csv
import json
import math
import sys
import time
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Annotated

from typer import Option

from faintwatch.cli import asking, options
from faintwatch.cli.terminal import duration, tell
from faintwatch.errors import InputError
from faintwatch.recordings.utc import format_utc, parse_utc
from faintwatch.settings import Settings, load_settings
from faintwatch.units import parse_time
from faintwatch_client.wire import Message, WireError, check_stream

_COLUMNS = (
    *(
        "seq",
        "id",
        "stream",
        "state",
        "time",
        "time_ns",
        "start_sample",
        "stop_sample",
        "peak_sample",
        "rate_hz",
    ),
    *("excess_db", "window_s", "band_low_hz", "band_high_hz", "signature", "interrupted", "model"),
    *("chance_per_hour", "journal"),
)
_WHEN = "UTC as in 2026-03-01T12:00, or how long ago as in 2h"


def command(
    stream: Annotated[str | None, Option("--stream", metavar="NAME", help="Only this stream.")] = None,
    since: Annotated[
        str | None, Option("--since", metavar="WHEN", help=f"From this onset on: {_WHEN}.")
    ] = None,
    until: Annotated[str | None, Option("--until", metavar="WHEN", help="Only onsets before this.")] = None,
    after: Annotated[
        str,
        Option(
            "--after",
            metavar="[JOURNAL:]SEQ",
            help="Only messages after this seq, or all of another journal.",
        ),
    ] = "0",
    limit: Annotated[
        int | None, Option("--limit", metavar="N", min=1, help="Only the latest N rows. [default: all]")
    ] = None,
    ended: Annotated[
        bool, Option("--ended", help="Only the messages that end events, so one for each event.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print each message as a line of JSON.")] = False,
    as_csv: Annotated[bool, Option("--csv", help="Print each message as a row of CSV.")] = False,
    control: asking.Control = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    config: options.Config = None,
) -> None:
    """List or export past events from the server's journal, oldest first."""
    settings = load_settings(config, control=control, key=key, server_key=server_key)
    if as_json and as_csv:
        raise InputError("choose either --json or --csv")
    journal, seq = asking.read_cursor(after)
    query = {
        "stream": stream and _stream(stream),
        "since_ns": _moment("--since", since),
        "until_ns": _moment("--until", until),
        "state": "ended" if ended else None,
        "after": seq,
        "journal": journal,
    }
    messages: Iterable[Message] = _fetch(settings, query, newest=limit is not None)
    if not (as_json or as_csv):
        messages = _one_for_each_event(messages, limit)
    elif limit is not None:
        messages = reversed(list(islice(messages, limit)))
    if as_json:
        for message in messages:
            finite = {
                k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in message.items()
            }
            print(json.dumps(finite))
    elif as_csv:
        _print_csv(messages)
    else:
        _print_table(list(messages))


def _stream(name: str) -> str:
    try:
        return check_stream(name)
    except WireError as error:
        raise InputError(str(error)) from None


def _moment(flag: str, text: str | None) -> int | None:
    if text is None:
        return None
    try:
        moment = parse_utc(text)
    except (ValueError, OverflowError):
        try:
            ago = parse_time(text)
        except InputError:
            ago = None
        if ago is None or ago.in_samples:
            raise InputError(f"{flag} {text!r} is not a time; give {_WHEN}") from None
        moment = time.time_ns() - round(ago.value * 1e9)
    return max(-(2**63), min(moment, 2**63 - 1))


def _fetch(settings: Settings, query: Message, *, newest: bool) -> Iterator[Message]:
    while True:
        reply = asking.ask(settings, "events", newest=newest, **query)
        yield from reply["events"]
        if not reply["more"]:
            return
        last_seq = reply["events"][-1]["seq"]
        query = query | ({"before": last_seq} if newest else {"after": last_seq, "journal": reply["journal"]})


def _one_for_each_event(messages: Iterable[Message], limit: int | None) -> list[Message]:
    latest: dict[str, Message] = {}
    for message in messages:
        if message["id"] not in latest and len(latest) == limit:
            break
        if message["state"] == "ended" or message["id"] not in latest:
            latest[message["id"]] = message
    return sorted(latest.values(), key=lambda message: message["seq"])


def _print_csv(messages: Iterable[Message]) -> None:
    writer = csv.DictWriter(sys.stdout, _COLUMNS, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for message in messages:
        low_hz, high_hz = message["band_hz"]
        cells = {"time": format_utc(message["time_ns"]), "band_low_hz": low_hz, "band_high_hz": high_hz}
        # The only free text in a row. A spreadsheet would run one that begins like a formula.
        if (message["signature"] or "").lstrip().startswith(tuple("=+-@")):
            cells["signature"] = f"'{message['signature']}"
        writer.writerow(message | cells)


def _print_table(events: list[Message]) -> None:
    if not events:
        tell("No events.")
        return
    rows = [("onset (UTC)", "stream", "lasted", "excess", "by chance", "band (Hz)", "id", "")]
    for event in events:
        stop, rate_hz = event["stop_sample"], event["rate_hz"]
        rows.append(
            (
                format_utc(event["time_ns"], "milliseconds"),
                event["stream"],
                "open" if stop is None else duration((stop - event["start_sample"]) / rate_hz),
                f"{event['excess_db']:.1f} dB",
                "-" if (chance := event.get("chance_per_hour")) is None else f"{chance:.2g}/h",
                " to ".join(f"{float(f'{edge_hz:.3g}'):.10g}" for edge_hz in event["band_hz"]),
                event["id"],
                ", ".join(filter(None, [event["signature"], event["interrupted"] and "interrupted"])),
            )
        )
    asking.show_table(rows, "<<>>><<<")
