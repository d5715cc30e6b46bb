"""`faintwatch serve`."""

import logging
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from faintwatch.cli import options
from faintwatch.cli.terminal import tell
from faintwatch.server import service
from faintwatch.server.reloading import SettingsSource
from faintwatch_client import wire


def _address(flag: str, what: str, default: str) -> Any:
    return Option(flag, metavar="ADDRESS", help=f"Where to {what}. [default: {default}]")


def _keys(flag: str, may: str) -> Any:
    return Option(flag, metavar="PATH", help=f"A public key file, or a folder of them, that may {may}.")


@options.shared(options.TRAINING, options.DETECTION)
def command(
    config: options.Config = None,
    check: Annotated[bool, Option("--check", help="Check the settings, keys and models, and exit.")] = False,
    model: Annotated[
        Path | None,
        Option("--model", metavar="MODEL", help="The model. [default: each stream trains itself]"),
    ] = None,
    train_for: Annotated[
        str | None,
        Option(
            "--train-for",
            metavar="T",
            help="How much of a new stream to train on. [default: 20s, but 60000smp to 2000000smp]",
        ),
    ] = None,
    state: Annotated[
        Path | None,
        Option(
            "--state",
            metavar="DIR",
            help="The folder for the journal, models and clips. [default: a temporary one]",
        ),
    ] = None,
    frames: Annotated[str | None, _address("--frames", "take frames", wire.DEFAULT_FRAMES)] = None,
    events: Annotated[str | None, _address("--events", "publish", wire.DEFAULT_EVENTS)] = None,
    control: Annotated[str | None, _address("--control", "answer requests", wire.DEFAULT_CONTROL)] = None,
    http: Annotated[str | None, _address("--http", "serve metrics and probes", wire.DEFAULT_HTTP)] = None,
    workers: Annotated[
        int | None, Option("--workers", metavar="N", help="The most worker processes. [default: one a core]")
    ] = None,
    key: options.Key = None,
    sensor_keys: Annotated[list[Path] | None, _keys("--sensor-keys", "send frames")] = None,
    viewer_keys: Annotated[list[Path] | None, _keys("--viewer-keys", "subscribe and ask")] = None,
    operator_keys: Annotated[list[Path] | None, _keys("--operator-keys", "also make changes")] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Let other machines connect although there are no keys.")
    ] = False,
    rate: Annotated[
        float | None, Option("--rate", metavar="HZ", help="Refuse streams at any other rate.")
    ] = None,
    channels: Annotated[
        str | None,
        Option("--channels", metavar="LIST", help="The channels to use, as in 1-4,7. [default: all]"),
    ] = None,
    **flags: object,
) -> None:
    """Run the service: frames in, alarms and metrics out. SIGHUP reloads; Ctrl-C or SIGTERM stops it."""
    flags |= {name: value for name, value in locals().items() if name not in ("config", "check", "flags")}
    source = SettingsSource(config, flags | {"insecure": insecure or None})
    settings = source.load()
    if check:
        for warning in service.check(settings):
            tell(f"warning: {warning}")
        print("The settings are valid.")
        return
    logging.Formatter.converter = time.gmtime
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(levelname)-7s %(message)s", datefmt="%FT%TZ"
    )
    service.serve(settings, source)
