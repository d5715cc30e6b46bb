"""Using other people's readers: importing them when needed, and wording their failures."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from faintwatch.errors import InputError


def import_extra(module: str, extra: str, needed_for: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{needed_for} needs {module}: run `pip install '.[{extra}]'` in Faintwatch's folder"
        ) from None


@contextmanager
def blaming(path: Path, kind: str) -> Iterator[None]:
    """A library may raise anything at all for a damaged file, which is the file's fault and not ours."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} is {kind}, but is truncated or damaged: {reason}") from None
