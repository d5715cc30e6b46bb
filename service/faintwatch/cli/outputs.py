"""Checks on the files that a command will write, made before it does any long work."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from faintwatch.errors import InputError
from faintwatch.offline import raven
from faintwatch.offline.reports import CSV_COLUMNS
from faintwatch.recordings.recognising import TABLE_SUFFIXES, marked_format

_PICTURES = (".png", ".pdf", ".svg")


def check_not_input(flag: str, path: Path, inputs: Iterable[Path | None]) -> None:
    if path.is_file() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{flag} would overwrite {path}, which is an input; choose another name")


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path | None]) -> None:
    """`outputs` maps flags to files. An older result may be replaced, but never an input or a recording."""
    inputs = list(inputs)
    taken: dict[Path, str] = {}
    for flag, path in outputs.items():
        if path is None:
            continue
        check_not_input(flag, path, inputs)
        if taken.setdefault(path.resolve(), flag) != flag:
            raise InputError(f"{taken[path.resolve()]} and {flag} both name {path}")
        if path.is_dir():
            raise InputError(f"{flag} needs a file's name, and {path} is a folder")
        if flag == "--plot" and path.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot {path}: the name must end in {' or '.join(_PICTURES)}")
        if path.is_file() and _is_recording(path):
            # As when a wildcard follows the flag, and its first file is taken for the output.
            raise InputError(
                f"{flag} would overwrite {path}, which looks like a recording; choose another name"
            )
        if path.is_file() or not path.exists():
            check_folder(flag, path.resolve().parent)


def check_folder(flag: str, folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"{flag}: there is no folder {folder}")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{flag}: the folder {folder} cannot be written to")


def _is_recording(path: Path) -> bool:
    if not path.name.lower().endswith(TABLE_SUFFIXES):
        return marked_format(path) is not None
    with path.open("rb") as file:
        head = file.read(4096)
    ours = ",".join(CSV_COLUMNS[:3]).encode(), "\t".join(raven.COLUMNS[:3]).encode()
    return (head.count(b"\n") > 1 and not head.startswith(ours)) or head.startswith(b"\x1f")
