"""A web page of streams and alarms. Unlike the rest of the package, it needs aiohttp."""

from faintwatch_client.dashboard.runner import Dashboard

__all__ = ["Dashboard"]
