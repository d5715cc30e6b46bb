"""`faintwatch dashboard`."""

import ipaddress
import time
from typing import Annotated

from typer import Exit, Option

from faintwatch.cli import options, subscribing
from faintwatch.errors import InputError
from faintwatch.settings import load_settings


@options.shared(subscribing.OPTIONS)
def command(
    dashboard: Annotated[
        str | None,
        Option("--dashboard", metavar="HOST:PORT", help="Where to serve the page. [default: 127.0.0.1:8741]"),
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        Option("--allow-host", metavar="NAME", help="A host name by which browsers may ask for the page."),
    ] = None,
    allow_changes: Annotated[
        bool,
        Option(
            "--allow-changes", help="Let the page judge events, learn signatures and set the sensitivity."
        ),
    ] = False,
    insecure: Annotated[
        bool, Option("--insecure", help="Serve beyond loopback, though the page has no login.")
    ] = False,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Serve a live web page of streams, alarms and their history, until Ctrl-C."""
    from faintwatch_client.dashboard import Dashboard

    settings = load_settings(
        config,
        dashboard=dashboard,
        allow_host=allow_host,
        allow_changes=allow_changes or None,
        insecure=insecure or None,
        **flags,
    )
    if not (settings.insecure or _is_loopback(settings.dashboard.rpartition(":")[0])):
        changes = ", and silence alarms" if settings.allow_changes else ""
        raise InputError(
            f"on {settings.dashboard}, anyone on the network could read the alarms and clips{changes}; "
            "keep it on loopback behind a proxy with a login, or add --insecure"
        )
    with subscribing.until_stopped():
        try:
            page = Dashboard(
                **subscribing.connection(settings),
                listen=settings.dashboard,
                allowed_hosts=settings.allow_host,
                allow_changes=settings.allow_changes,
            )
        except (ValueError, OSError) as error:
            raise InputError(str(error)) from None
        with page:
            print(f"The dashboard is at {page.url}", flush=True)
            while page.running:
                time.sleep(0.5)
        raise Exit(1)  # The thread that failed has printed why.


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
