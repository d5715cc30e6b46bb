"""The streams that the server fetches itself, kept in step with the settings."""

from contextlib import ExitStack

import zmq

from faintwatch.server.ingest.gnuradio import GnuRadioSource
from faintwatch.server.ingest.seedlink import SeedLinkSource
from faintwatch.server.streams.registry import Registry
from faintwatch.settings import Settings


class Sources:
    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], registry: Registry) -> None:
        self._context = context
        self._registry = registry
        self._sources: dict[str, GnuRadioSource | SeedLinkSource] = {}

    def follow(self, settings: Settings) -> None:
        """A source whose settings are the same is left alone. If this raises InputError, so are all."""
        sources: dict[str, GnuRadioSource | SeedLinkSource] = {}
        with ExitStack() as undo:
            for name, table in settings.streams.items():
                if (source := self._sources.get(name)) and source.settings == (
                    table.gnuradio or table.seedlink
                ):
                    sources[name] = source
                elif table.gnuradio is not None:
                    sources[name] = GnuRadioSource(self._context, name, table.gnuradio, self._registry)
                    undo.callback(sources[name].close)
                elif table.seedlink is not None:
                    sources[name] = SeedLinkSource(name, table.seedlink, self._registry)
                    undo.callback(sources[name].close)
            undo.pop_all()
        for source in set(self._sources.values()) - set(sources.values()):
            source.close()
        self._sources = sources

    def readable(self) -> list[GnuRadioSource]:
        sources = self._sources.values()
        return [source for source in sources if isinstance(source, GnuRadioSource) and not source.is_held]

    def tend(self, now: float) -> None:
        for source in self._sources.values():
            if isinstance(source, SeedLinkSource):
                source.read(now)
            else:
                source.tend()

    def close(self) -> None:
        for source in self._sources.values():
            source.close()
