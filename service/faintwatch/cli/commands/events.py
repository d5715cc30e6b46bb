"""`faintwatch events`."""

import csv
import sys
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Annotated

from typer import Option

from faintwatch.cli import asking, options
from faintwatch.cli.terminal import band, duration, json_line, printable, tell
from faintwatch.errors import InputError
from faintwatch.notifying.wording import direction
from faintwatch.recordings.utc import format_utc
from faintwatch.settings import Settings, load_settings
from faintwatch_client.wire import Message, WireError, check_stream, is_alarm

_COLUMNS = (
    *("seq", "id", "stream", "state", "time", "time_ns"),
    *("start_sample", "stop_sample", "peak_sample", "rate_hz"),
    *("excess_db", "window_s", "band_low_hz", "band_high_hz", "signature", "interrupted", "model"),
    *("chance_per_hour", "journal", "azimuth_deg", "azimuth_error_deg", "elevation_deg", "speed_m_s"),
    *("direction_note", "ignored", "alarm", "verdict", "note", "marked"),
)
_FREE_TEXT = ("signature", "direction_note", "note")


@options.shared(asking.OPTIONS)
def command(
    stream: Annotated[str | None, Option("--stream", metavar="NAME", help="Only this stream.")] = None,
    since: Annotated[
        str | None, Option("--since", metavar="WHEN", help=f"From this onset on: {asking.WHEN}.")
    ] = None,
    until: Annotated[str | None, Option("--until", metavar="WHEN", help="Only onsets before this.")] = None,
    signature: Annotated[
        str | None,
        Option("--signature", metavar="NAME", help="Only events with this signature; '' for none."),
    ] = None,
    verdict: Annotated[
        str | None, Option("--verdict", metavar="real|false|none", help="Only events that are marked so.")
    ] = None,
    ignored: Annotated[
        bool | None,
        Option("--ignored/--no-ignored", show_default=False, help="Only ignored events, or only the others."),
    ] = None,
    min_excess: Annotated[
        float | None, Option("--min-excess", metavar="DB", help="Only events at least this strong.")
    ] = None,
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
    config: options.Config = None,
    **flags: object,
) -> None:
    """List or export past events from the server's journal, oldest first."""
    settings = load_settings(config, **flags)
    if as_json and as_csv:
        raise InputError("choose either --json or --csv")
    if verdict not in (None, "real", "false", "none"):
        raise InputError(f"--verdict {verdict!r} is not a verdict; give real, false or none")
    journal, seq = asking.read_cursor(after)
    query = {
        "stream": stream and _stream(stream),
        "since_ns": asking.read_moment("--since", since),
        "until_ns": asking.read_moment("--until", until),
        "state": "ended" if ended else None,
        "after": seq,
        "journal": journal,
        "signature": signature,
        "verdict": verdict,
        "ignored": ignored,
        "min_excess": min_excess,
    }
    messages: Iterable[Message] = _fetch(settings, query, newest=limit is not None)
    if not (as_json or as_csv):
        messages = _one_for_each_event(messages, limit)
    elif limit is not None:
        messages = reversed(list(islice(messages, limit)))
    if as_json:
        for message in messages:
            print(json_line(message))
    elif as_csv:
        _print_csv(messages)
    else:
        _print_table(list(messages))


def _stream(name: str) -> str:
    try:
        return check_stream(name)
    except WireError as error:
        raise InputError(str(error)) from None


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
        cells |= {"ignored": bool(message.get("ignored")), "alarm": is_alarm(message)}
        cells |= {key: _as_text(message[key]) for key in _FREE_TEXT if message.get(key)}
        if message.get("marked_ns") is not None:
            cells["marked"] = format_utc(message["marked_ns"])
        writer.writerow(message | cells)


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, and a terminal would obey its escapes."""
    text = "\n".join(map(printable, cell.split("\n")))
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) else text


def _print_table(events: list[Message]) -> None:
    if not events:
        tell("No events.")
        return
    rows = [("onset (UTC)", "stream", "lasted", "excess", "by chance", "band (Hz)", "from", "id", "")]
    for event in events:
        stop, rate_hz = event["stop_sample"], event["rate_hz"]
        rows.append(
            (
                format_utc(event["time_ns"], "milliseconds"),
                event["stream"],
                "open" if stop is None else duration((stop - event["start_sample"]) / rate_hz),
                f"{event['excess_db']:.1f} dB",
                "-" if (chance := event.get("chance_per_hour")) is None else f"{chance:.2g}/h",
                band(event["band_hz"]),
                direction(event) or "-",
                event["id"],
                ", ".join(_remarks(event)),
            )
        )
    shown = [column for column, name in enumerate(rows[0]) if name != "from" or any(map(direction, events))]
    asking.show_table(
        [[row[column] for column in shown] for row in rows], "".join("<<>>><><<"[column] for column in shown)
    )


def _remarks(event: Message) -> Iterator[str]:
    if event["signature"]:
        yield event["signature"]
    yield from filter(event.get, ("ignored", "interrupted"))
    if event.get("verdict"):
        yield f"marked {event['verdict']}" + (f": {event['note']}" if event["note"] else "")
