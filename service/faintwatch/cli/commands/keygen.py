"""`faintwatch keygen`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from faintwatch.cli.terminal import show
from faintwatch.errors import InputError
from faintwatch_client.keys import KeyFileError, create_key_pair


def command(
    name: Annotated[
        Path,
        Argument(metavar="NAME", help="Whose key it is, as in server or keys/mast-1.", show_default=False),
    ],
) -> None:
    """Make a key pair: NAME.key to hand out, and NAME.key_secret to keep. Nothing is overwritten."""
    if name.is_dir():
        raise InputError(f"{name} is a folder; give a name inside it, as in {name / 'server'}")
    try:
        public, secret = create_key_pair(name)
    except KeyFileError as error:
        raise InputError(str(error)) from None
    show(f"Wrote {public} (public: give it to the other end)")
    show(f"Wrote {secret} (secret: give it to its owner's --key, and to nobody else)")
