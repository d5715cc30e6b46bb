"""A scan as one HTML page, which opens from disk and shows events as the dashboard does."""

from faintwatch.html_report.page import write_html_report

__all__ = ["write_html_report"]
