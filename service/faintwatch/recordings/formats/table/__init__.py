"""CSV and TSV, as loggers and spreadsheets save them."""

from faintwatch.recordings.formats.table.convert import survey

__all__ = ["survey"]
