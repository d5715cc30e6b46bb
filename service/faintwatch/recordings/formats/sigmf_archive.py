"""SigMF archives: a plain tar is read where it lies, and a compressed one is copied out first."""

import shutil
import tarfile
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

from faintwatch.errors import InputError
from faintwatch.recordings.formats import sigmf
from faintwatch.recordings.formats.libraries import blaming
from faintwatch.recordings.formats.sigmf import Content
from faintwatch.recordings.names import natural_key
from faintwatch.recordings.parts import Part, Survey
from faintwatch.recordings.scratch import Scratch

SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf.tar", ".sigmf.tar.gz")
_KIND = "a SigMF archive"


def is_archive(path: Path, head: bytes) -> bool:
    return path.name.lower().endswith(SUFFIXES) or (head[257:262] == b"ustar" and b".sigmf-" in head)


def survey(path: Path, found: Survey) -> list[Part]:
    """Members are named as if the archive were a folder. Nothing is ever written under their names."""
    with blaming(path, _KIND):
        listed = _from_zip(path) if zipfile.is_zipfile(path) and not _is_tar(path) else _from_tar(path, found)
    members = {
        path.joinpath(*PurePosixPath(name.lstrip("/")).parts): content
        for name, content in sorted(listed.items(), key=lambda item: natural_key(item[0]))
        if not PurePosixPath(name).name.startswith(".")
    }
    recordings = [name for name in members if name.suffix == sigmf.META]
    if not recordings:
        raise InputError(f"{path} holds no {sigmf.META} file, so it is truncated or is not a SigMF archive")

    def find(name: Path) -> Content | None:
        # A Collection lies at the top of an archive, and each of its recordings in a folder of its own.
        namesakes = (content for member, content in members.items() if member.name == name.name)
        return members.get(name) or next(namesakes, None)

    collections = [name for name in members if name.suffix == sigmf.COLLECTION]
    if collections:
        return [part for name in collections for part in sigmf.survey_collection(name, found, find)]
    parts = [part for name in recordings for part in sigmf.survey(name, found, find)]
    return [replace(parts[0], path=path)] if len(parts) == 1 else parts


def _is_tar(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(262)[257:] == b"ustar"


def _copied(source: IO[bytes] | None) -> Content:
    assert source is not None
    copy = Scratch()
    with source, copy.path.open("wb") as file:
        shutil.copyfileobj(source, file)
    return Content(copy, 0, copy.path.stat().st_size)


def _from_zip(path: Path) -> dict[str, Content]:
    with zipfile.ZipFile(path) as archive:
        return {
            each.filename: _copied(archive.open(each)) for each in archive.infolist() if not each.is_dir()
        }


def _from_tar(path: Path, found: Survey) -> dict[str, Content]:
    members, size, is_plain = {}, path.stat().st_size, _is_tar(path)
    with tarfile.open(path) as archive:
        for member in archive:
            if not member.isfile():
                continue
            if not is_plain or member.issparse():
                members[member.name] = _copied(archive.extractfile(member))
                continue
            present = max(0, min(member.size, size - member.offset_data))
            members[member.name] = Content(path, member.offset_data, present)
            if present < member.size:
                found.truncated(
                    path, f"{member.name} should have {member.size} bytes, and {present} are there"
                )
                break
    return members
