"""From the paths that a user gave to the parts that they hold. A file is known by its content."""

from collections.abc import Callable, Sequence
from pathlib import Path

from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.formats import audio, mseed, npy, raw, sac, sigmf, table, wav
from faintwatch.recordings.formats.table.text import GZIP_MAGIC, encoding_of
from faintwatch.recordings.names import natural_key
from faintwatch.recordings.parts import Part, Survey

_Surveyor = Callable[[Path, Survey], list[Part]]
TABLE_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def binary_format(path: Path) -> _Surveyor | None:
    """The function that surveys this file, unless it is a table or no recording at all."""
    if path.suffix in (sigmf.META, sigmf.DATA):
        return sigmf.survey
    if path.suffix == sigmf.COLLECTION:
        return sigmf.survey_collection
    head = _head(path)
    if head.startswith(wav.MAGIC) and head[8:12] == b"WAVE"[: len(head[8:12])]:
        return wav.survey
    if head.startswith(b"\x93NUMPY"):
        return npy.survey
    if encoding_of(head):
        return None
    if head.startswith(audio.MAGIC):
        return audio.survey
    if mseed.MAGIC.match(head):
        return mseed.survey
    return sac.survey if sac.byte_order(head) else None


def survey_file(path: Path, encoding: raw.Encoding | None, found: Survey) -> list[Part]:
    head, surveyor = _head(path), binary_format(path)
    if not head:
        raise InputError(f"{path} is empty")
    if encoding:
        # Only these have a mark that raw samples do not have by chance.
        if surveyor in (wav.survey, npy.survey):
            raise InputError(f"{path} has a header that describes its samples; leave out --raw")
        return raw.survey(path, encoding, found)
    if surveyor:
        return surveyor(path, found)
    if head.startswith(GZIP_MAGIC) or encoding_of(head):
        return table.survey(path, found)
    if head.startswith(b"PK\x03\x04"):
        raise InputError(
            f"{path} is a zip archive, as .xlsx, .npz and models are; save samples as CSV or .npy"
        )
    if head[257:262] == b"ustar":
        raise InputError(f"{path} is a tar archive; unpack it first, with tar -xf")
    raise InputError(
        f"{path} is not WAV, FLAC, miniSEED, SAC, SigMF, .npy or CSV; "
        "if it holds raw samples, describe them, as in --raw int16:8"
    )


def list_files(paths: Sequence[Path], found: Survey, *, is_raw: bool) -> list[Path]:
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
    for collection in [file for file in files.values() if file.suffix == sigmf.COLLECTION]:
        for member in sigmf.members(collection):
            files.pop(member.resolve(), None)
    return list(files.values())


def _in_folder(folder: Path, found: Survey, is_raw: bool) -> list[Path]:
    """Tables count only where there is nothing else, as they often sit beside recordings as labels."""
    files = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    files.sort(key=lambda path: natural_key(path.name))
    chosen = files if is_raw else [path for path in files if binary_format(path)]
    chosen = chosen or [path for path in files if path.name.lower().endswith(TABLE_SUFFIXES)]
    if not chosen:
        raise InputError(f"the folder {folder} holds no recording; folders inside it are not searched")
    if passed_over := sorted(path.name for path in set(files) - set(chosen)):
        found.note(f"passed over in {folder}: {listing(passed_over)}")
    return chosen
