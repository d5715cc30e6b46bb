"""The `faintwatch` command.

Each subcommand is the function `command` in the module of its name under `commands/`. Only the one that was
asked for is imported, so `faintwatch --help` does not wait for NumPy.
"""

import importlib
import os
import sys
from collections.abc import Sequence

from faintwatch.errors import InputError

COMMANDS = {
    "demo": "Watch a simulated array through the real server, and see hidden bursts caught.",
    "scan": "Find the events in a recording.",
    "train": "Learn an array's background from a recording, and save a model.",
    "learn": "Teach a model or a live stream a kind of event, from examples.",
    "inspect": "Show what a model learned, how well, and its alarm delay.",
    "serve": "Run the service: frames in, alarms and metrics out.",
    "push": "Send a recording to the service.",
    "listen": "Send a sound card's input to the service.",
    "watch": "Print alarms as they come.",
    "notify": "Forward alarms to webhooks, MQTT, mail or chat.",
    "dashboard": "Serve a live web page of streams and alarms.",
    "status": "Show the state of each stream.",
    "events": "List or export past events.",
    "mark": "Record whether an event was real or false.",
    "adjust": "Change a live stream's sensitivity, or preview a change.",
    "unlearn": "Remove a signature from a live stream.",
    "retrain": "Make a stream learn its background again.",
    "forget": "Retire a stream, and delete its saved models.",
    "keygen": "Make a key pair for encrypted sockets.",
    "study": "Run the simulations of the paper behind the method.",
}
_NEED_UNIX = ("demo", "serve")


def _is_unix() -> bool:
    try:
        for module in ("fcntl", "resource"):
            importlib.import_module(module)
    except ImportError:
        return False
    return sys.platform != "win32"


def _usage() -> str:
    rows = "\n".join(f"  {name:<10} {summary}" for name, summary in COMMANDS.items())
    return (
        "Usage: faintwatch COMMAND [OPTIONS]\n\nDetect faint transients in sensor-array data.\n\n"
        f"Commands:\n{rows}\n\n`faintwatch COMMAND --help` gives a command's options; --version, the version."
    )


def _run(name: str, arguments: Sequence[str]) -> int:
    import typer

    from faintwatch.threads import ONE_THREAD_ENVIRONMENT

    if "numpy" not in sys.modules:
        os.environ.update(ONE_THREAD_ENVIRONMENT | dict(os.environ))
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.command(name)(importlib.import_module(f"faintwatch.cli.commands.{name}").command)
    try:
        typer.main.get_command(app).main(list(arguments), prog_name=f"faintwatch {name}")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0 on success, 2 for bad usage or input, and 1 for any other failure."""
    name, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("-h", "--help"):
        print(_usage())
        return 0
    if name == "--version":
        from importlib.metadata import version

        print(f"faintwatch {version('faintwatch')}")
        return 0
    if name not in COMMANDS:
        print(f"faintwatch: there is no command {name!r}; choose from {', '.join(COMMANDS)}", file=sys.stderr)
        return 2
    if name in _NEED_UNIX and not _is_unix():
        print(
            f"faintwatch {name} needs Linux or macOS; on Windows, run it in WSL or Docker.", file=sys.stderr
        )
        return 2
    try:
        return _run(name, arguments)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Without this, the flush at exit fails again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        print(f"faintwatch {name}: {error}", file=sys.stderr)
        bad_path = (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError)
        return 2 if isinstance(error, (InputError, *bad_path)) else 1
