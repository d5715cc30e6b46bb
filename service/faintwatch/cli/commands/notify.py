"""`faintwatch notify`."""

import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from faintwatch.cli import asking, options, subscribing
from faintwatch.cli.terminal import tell
from faintwatch.errors import InputError
from faintwatch.notifying.checkpoints import default_folder
from faintwatch.notifying.forwarder import Forwarder, ForwardingOptions
from faintwatch.notifying.receiver import Receiver
from faintwatch.notifying.wording import Notification
from faintwatch.recordings.utc import format_utc
from faintwatch.settings import load_settings

_logging = threading.Lock()


@options.shared(subscribing.OPTIONS)
def command(
    urls: Annotated[
        list[str] | None,
        Argument(
            metavar="URL...",
            show_default=False,
            help="Apprise URLs, as in json://host/path or mqtt://host/topic. [default: notify_urls]",
        ),
    ] = None,
    test: Annotated[bool, Option("--test", help="Send each URL a test message, and exit.")] = False,
    stream: subscribing.Streams = None,
    after: subscribing.After = None,
    state: Annotated[
        Path | None,
        Option(
            "--state", metavar="DIR", help="Where to keep its place. [default: ~/.local/state/faintwatch]"
        ),
    ] = None,
    blind_after: Annotated[
        str | None,
        Option(
            "--blind-after",
            metavar="T",
            help="Tell of a stream that has been blind this long. [default: 30s]",
        ),
    ] = None,
    digest_every: Annotated[
        str | None,
        Option("--digest-every", metavar="T", help="In a storm, send one digest this often. [default: 30s]"),
    ] = None,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Forward alarms and blind streams to webhooks, MQTT, mail or chat, until Ctrl-C."""
    own = {"notify_urls": urls, "state": state, "blind_after": blind_after, "digest_every": digest_every}
    settings = load_settings(config, **flags, **own)
    if not settings.notify_urls:
        raise InputError("there is nobody to tell; give a URL, or set FAINTWATCH_NOTIFY_URLS or notify_urls")
    receivers = [Receiver(url, number) for number, url in enumerate(settings.notify_urls, 1)]
    if len({receiver.identity for receiver in receivers}) < len(receivers):
        raise InputError("two of the URLs are the same, passwords apart; give each once")
    if test:
        _send_tests(receivers)
        return
    forwarding = ForwardingOptions(
        subscribing.connection(settings),
        stream or [],
        None if after is None else str(asking.read_cursor(after)),
        settings.state or default_folder(),
        settings.blind_after.value,
        settings.digest_every.value,
    )
    with subscribing.until_stopped():
        try:
            forwarders = [Forwarder(receiver, forwarding, _log) for receiver in receivers]
        except ValueError as error:
            raise InputError(str(error)) from None
        _run(forwarders)


def _run(forwarders: list[Forwarder]) -> None:
    """If one fails, all stop, so that a service manager starts them again."""
    stopping = threading.Event()
    with ThreadPoolExecutor(len(forwarders), "forwarder") as threads:
        try:
            running = [threads.submit(forwarder.run, stopping) for forwarder in forwarders]
            while not (done := wait(running, 0.5, FIRST_EXCEPTION).done):
                pass
            done.pop().result()
        finally:
            stopping.set()


def _send_tests(receivers: list[Receiver]) -> None:
    notification = Notification("Faintwatch test", "This is a test. Alarms will come the same way.", "info")
    problems = [receiver.send(notification) for receiver in receivers]
    for receiver, problem in zip(receivers, problems, strict=True):
        tell(f"{receiver.name}: {f'not delivered, as {problem}' if problem else 'delivered'}")
    if any(problems):
        raise Exit(1)


def _log(line: str) -> None:
    with _logging:
        tell(f"{format_utc(time.time_ns(), 'seconds')}  {line}")
