"""From the bytes of a table, in any usual encoding and perhaps gzipped, to rows of cells."""

import codecs
import csv
import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from faintwatch.errors import InputError

Row = tuple[int, list[str]]
"""A line number and its cells."""

GZIP_MAGIC = b"\x1f\x8b"
_LONGEST_LINE = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that starts with these bytes, or None if it is not text."""
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(head)
    except UnicodeDecodeError:
        if encoding:
            return None
        # Some code page. Digits are the same in all of them, so a wrong guess can only garble a name.
        encoding, text = "cp1252", head.decode("cp1252", "replace")
    is_text = all(char >= " " or char in "\t\r\n\f\x1a" for char in text)
    return (
        (encoding or "utf-8") if is_text and any(char.isdigit() or char.isascii() for char in text) else None
    )


def lines(path: Path) -> Iterator[str]:
    """Raises EOFError if a gzip stream is cut short."""
    with path.open("rb") as stored:
        is_gzip = stored.peek(2).startswith(GZIP_MAGIC)
        content = gzip.GzipFile(fileobj=stored) if is_gzip else stored
        try:
            encoding = encoding_of(content.read1(4096))
            if encoding is None:
                raise InputError(f"{path} is gzipped but holds no table; unpack it first")
            content.seek(0)
            with io.TextIOWrapper(content, encoding, errors="replace") as text:
                while line := text.readline(_LONGEST_LINE):
                    if len(line) == _LONGEST_LINE:
                        raise InputError(f"{path} has very long lines; is the table transposed?")
                    yield line.lstrip("\ufeff").rstrip("\x1a")
        except (gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file: {error}") from None


def rows(source: Iterable[str], separator: str, path: Path) -> Iterator[Row]:
    """The rows that hold anything. A space as the separator means any run of white space."""
    if separator == " ":
        source = (" ".join(line.split()) for line in source)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
