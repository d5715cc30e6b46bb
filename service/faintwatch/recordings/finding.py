"""From the paths that a user gave to the parts that they hold."""

import glob
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.clips import read_sidecar
from faintwatch.recordings.formats import foreign, raw, seismic, sigmf
from faintwatch.recordings.formats.table.text import encoding_of
from faintwatch.recordings.names import natural_key, split_stamps
from faintwatch.recordings.parts import Part, Survey
from faintwatch.recordings.recognising import TABLE_SUFFIXES, marked_format, read_head, survey_file

_UNWANTED_FOLDERS = (
    "system volume information",
    "$recycle.bin",
    "__macosx",
    "lost+found",
    "trash",
    "falsetakes",
)
_STUB_SHARE = 0.1
"""A file smaller than this share of the largest may be all that a recorder wrote as its battery died."""


def expand_wildcards(paths: Sequence[Path]) -> list[Path]:
    """Windows's shells and Python leave wildcards to the program. A file of that very name comes first."""
    expanded = []
    for path in paths:
        if any(mark in str(path) for mark in "*?[") and not os.path.lexists(path):
            matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
            if not matches:
                raise InputError(f"no file matches {path}")
            # `**` follows links, and so may come upon a file twice.
            once = {Path(match).resolve(): Path(match) for match in reversed(matches)}
            expanded += [each for each in sorted(once.values()) if "**" not in str(path) or each.is_file()]
        else:
            expanded.append(path)
    return expanded


def survey_files(
    paths: Sequence[Path],
    encoding: raw.Encoding | None,
    found: Survey,
    progress: Callable[[float], None] | None,
) -> list[Part]:
    files = _list_files(paths, found, is_raw=encoding is not None)
    sizes = [_sample_bytes(file) for file in files]
    stub_bytes = _STUB_SHARE * max(sizes, default=0)
    parts: list[Part] = []
    empty = []
    for done, (file, size) in enumerate(zip(files, sizes, strict=True), 1):
        if size < stub_bytes:
            held = _survey_stub(file, encoding, found)
        elif len(files) > 1 and _is_blank(file, encoding):
            held = []
        else:
            held = survey_file(file, encoding, found)
        parts += [part for part in held if part.n_samples]
        if not any(part.n_samples for part in held):
            empty.append(file)
        if progress:
            progress(done / len(files))
    if not parts:
        raise InputError(f"there are no samples in {listing(empty or paths or ['the input'])}")
    if empty:
        found.note(f"these files hold no samples, and are passed over: {listing(empty)}")
    return parts


def _sample_bytes(file: Path) -> int:
    data = file.with_suffix(sigmf.DATA) if file.suffix == sigmf.META else file
    return (data if data.is_file() else sigmf.dataset_of(file) or file).stat().st_size


def _is_blank(file: Path, encoding: raw.Encoding | None) -> bool:
    """Whether a recorder only made room for the file."""
    return encoding is None and not any(read_head(file))


def _survey_stub(file: Path, encoding: raw.Encoding | None, found: Survey) -> list[Part]:
    """What there is of a small file among large ones. Being cut short is no reason to refuse them all."""
    if not file.stat().st_size or _is_blank(file, encoding):
        return []
    try:
        return survey_file(file, encoding, replace(found, allow_truncated=True))
    except InputError as error:
        if "truncated" in str(error) or "no samples" in str(error) or file.stat().st_size <= 512:
            found.note(str(error))
            return []
        raise


def _list_files(paths: Sequence[Path], found: Survey, *, is_raw: bool) -> list[Path]:
    """The files to survey: folders are opened, and a SigMF recording counts once, however it was named."""
    files: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist")
        for file in _in_folder(path, found, is_raw) if path.is_dir() else [path]:
            found.files.append(file)
            if file.suffix == sigmf.DATA and not is_raw:
                file = sigmf.meta_of(file)
            elif file.resolve() in files and file.suffix != sigmf.META:
                raise InputError(f"{file} is given twice")
            files[file.resolve()] = file
    if not is_raw:
        members = [
            m for file in files.values() if file.suffix == sigmf.COLLECTION for m in sigmf.members(file)
        ]
        metas = [*members, *(file for file in files.values() if file.suffix == sigmf.META)]
        for covered in [*members, *filter(None, map(sigmf.dataset_of, metas))]:
            files.pop(covered.resolve(), None)
    return list(files.values())


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    seen.add(folder.resolve())
    for path in sorted(folder.iterdir(), key=lambda path: natural_key(path.name)):
        if path.name.startswith("."):
            continue
        if path.is_file():
            yield path
        elif path.name.lower() in _UNWANTED_FOLDERS or path.resolve() in seen:
            continue
        elif path.is_dir() and os.access(path, os.R_OK | os.X_OK):
            yield from _walk(path, seen)


def _in_folder(folder: Path, found: Survey, is_raw: bool) -> list[Path]:
    """Tables count only where there is nothing else, as they often sit beside recordings as labels."""
    files = list(_walk(folder, set()))
    # Clips in a folder within are the results of an earlier scan.
    usable = [path for path in files if path.parent == folder or not _is_clip(path)]
    chosen = usable if is_raw else [path for path in usable if marked_format(path)]
    chosen = chosen or [path for path in usable if path.name.lower().endswith(TABLE_SUFFIXES)]
    chosen = chosen or [path for path in usable if _is_seismic(path)]
    if not chosen:
        named = (foreign.by_mark(path, read_head(path)) or foreign.by_suffix(path) for path in files[:20])
        raise InputError("; ".join([f"the folder {folder} holds no recording", *[*filter(None, named)][:1]]))

    if top := [path for path in chosen if path.parent == folder]:
        series = {split_stamps(path.name)[0] for path in top} - {path.name for path in top}
        names = {path.name for path in top}
        deeper = [path for path in chosen if path.parent != folder]
        further = {path for path in deeper if path.name not in names and split_stamps(path.name)[0] in series}
        if others := sorted({str(path.parent) for path in deeper if path not in further}):
            found.note(
                f"{folder} has recordings of its own, so these folders in it are not read: {listing(others)}"
            )
        chosen = [path for path in chosen if path.parent == folder or path in further]
        files = [path for path in files if path.parent == folder]
    if passed_over := sorted(str(path.relative_to(folder)) for path in set(files) - set(chosen)):
        found.note(f"passed over in {folder}: {listing(passed_over)}")
    return chosen


def _is_clip(path: Path) -> bool:
    return path.suffix == ".wav" and path.name.startswith("event-") and read_sidecar(path) is not None


def _is_seismic(path: Path) -> bool:
    head = read_head(path)
    return bool(head and not encoding_of(head) and not foreign.by_suffix(path) and seismic.format_of(path))
