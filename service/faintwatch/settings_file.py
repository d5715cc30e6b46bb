"""Reading the settings file, as editors save it."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from faintwatch.errors import InputError


def read_toml(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # Escaped, so that a character which only looks like a space or a quote can be seen.
        at = re.search(r"at line (\d+)", str(error))
        hidden = re.sub(r"(?<!tcp)(?<!ipc)://.*", "://...", text)  # A URL to notify may hold a secret.
        line = ": " + ascii(hidden.split("\n")[int(at[1]) - 1][:80]) if at else ""
        raise InputError(f"{path} is not valid TOML: {error}{line}") from None


def _read_text(path: Path) -> str:
    """TOML is UTF-8, but Windows's tools also write UTF-16. A code page cannot be told, and is refused."""
    try:
        content = path.read_bytes()
        # JSON's rule fits any text that opens with a byte-order mark or with ASCII.
        text = content.decode(json.detect_encoding(content))
    except OSError as error:
        raise InputError(f"cannot read the settings file {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
