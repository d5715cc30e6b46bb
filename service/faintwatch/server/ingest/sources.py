"""The streams that the server fetches itself, kept in step with the settings."""

from contextlib import ExitStack

import zmq

from faintwatch.server.ingest.gnuradio import GnuRadioSource
from faintwatch.server.streams.registry import Registry
from faintwatch.settings import Settings


class Sources:
    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], registry: Registry) -> None:
        self._context = context
        self._registry = registry
        self._sources: dict[str, GnuRadioSource] = {}

    def follow(self, settings: Settings) -> None:
        """A source whose settings are the same is left alone. If this raises InputError, so are all."""
        sources = {}
        with ExitStack() as undo:
            for name, table in settings.streams.items():
                if (source := self._sources.get(name)) and source.settings == table.gnuradio:
                    sources[name] = source
                elif table.gnuradio is not None:
                    sources[name] = GnuRadioSource(self._context, name, table.gnuradio, self._registry)
                    undo.callback(sources[name].close)
            undo.pop_all()
        for source in set(self._sources.values()) - set(sources.values()):
            source.close()
        self._sources = sources

    def readable(self) -> list[GnuRadioSource]:
        return [source for source in self._sources.values() if not source.is_held]

    def tend(self) -> None:
        for source in self._sources.values():
            source.tend()

    def close(self) -> None:
        for source in self._sources.values():
            source.close()
