"""Which format a file is in. It is known by its content, wherever that can tell."""

from collections.abc import Callable
from pathlib import Path

from faintwatch.errors import InputError
from faintwatch.recordings.formats import (
    audio,
    foreign,
    hdf5,
    lvm,
    matlab,
    mseed,
    npy,
    raw,
    sac,
    seismic,
    sigmf,
    sigmf_archive,
    table,
    tdms,
    wav,
)
from faintwatch.recordings.formats.table.text import GZIP_MAGIC, encoding_of
from faintwatch.recordings.parts import Part, Survey

_Surveyor = Callable[[Path, Survey], list[Part]]
TABLE_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
# Only these have a mark that raw samples do not have by chance.
_NEVER_RAW = (wav.survey, npy.survey, hdf5.survey, matlab.survey)


def read_head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def marked_format(path: Path) -> _Surveyor | None:
    """The function that surveys this file, unless it is a plain table or has no mark of any format."""
    if path.suffix in (sigmf.META, sigmf.DATA):
        return sigmf.survey
    if path.suffix == sigmf.COLLECTION:
        return sigmf.survey_collection
    head = read_head(path)
    if head.startswith(wav.MAGIC) and head[8:12] == b"WAVE"[: len(head[8:12])]:
        return wav.survey
    if hdf5.is_hdf5(head):
        return hdf5.survey
    for magic, surveyor in (
        (b"\x93NUMPY", npy.survey),
        (matlab.MAGIC, matlab.survey),
        (tdms.MAGIC, tdms.survey),
    ):
        if head.startswith(magic):
            return surveyor
    if sigmf_archive.is_archive(path, head):
        return sigmf_archive.survey
    if mseed.MAGIC.match(head) and (head[6:7] in b"V " or not encoding_of(head)):
        return mseed.survey
    if encoding := encoding_of(head):
        if head.decode(encoding, "replace").lstrip("\ufeff").startswith(lvm.MAGIC):
            return lvm.survey
    elif head.startswith(audio.MAGIC) or (path.suffix.lower() == ".mp3" and head.startswith(b"\xff")):
        return audio.survey
    elif sac.byte_order(head):
        return sac.survey
    return seismic.survey if seismic.is_likely(path, head) else None


def survey_file(path: Path, encoding: raw.Encoding | None, found: Survey) -> list[Part]:
    head, surveyor = read_head(path), marked_format(path)
    if not head:
        raise InputError(f"{path} is empty")
    if encoding:
        if surveyor in _NEVER_RAW:
            raise InputError(f"{path} has a header that describes its samples; leave out --raw")
        return raw.survey(path, encoding, found)
    if surveyor:
        return surveyor(path, found)
    if refusal := foreign.by_mark(path, head):
        raise InputError(refusal)
    if head.startswith(GZIP_MAGIC) or encoding_of(head):
        return table.survey(path, found)
    if refusal := foreign.by_suffix(path):
        raise InputError(refusal)
    if seismic.format_of(path):
        return seismic.survey(path, found)
    raise InputError(
        f"{path} has no header that Faintwatch knows; "
        "if it holds raw samples, describe them, as in --raw int16:8"
    )
