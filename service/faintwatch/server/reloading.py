"""Reading the settings again while the server runs. Everything is checked before anything is changed."""

from dataclasses import dataclass
from pathlib import Path

from faintwatch.errors import InputError
from faintwatch.server.api.keys import Keys, load_keys
from faintwatch.server.streams.planning import Planner
from faintwatch.settings import Settings, load_settings, overruled

_NEED_A_RESTART = ("frames", "events", "control", "http", "state", "workers", "max_frame_bytes")


@dataclass(frozen=True)
class SettingsSource:
    config: Path | None
    flags: dict[str, object]

    def load(self) -> Settings:
        return load_settings(self.config, **self.flags)


def prepare_reload(source: SettingsSource, running: Planner) -> tuple[Planner, Keys | None, list[str]]:
    """The new planner and keys, and a sentence for each setting that has no effect. Raises InputError."""
    old, new = running.settings, source.load()
    warnings = [
        f"{name} in the file has no effect, as a flag or a variable sets it"
        for name in overruled(source.config, new)
    ]
    fixed = {name: getattr(old, name) for name in _NEED_A_RESTART if getattr(old, name) != getattr(new, name)}
    warnings += [f"{name} stays as it was until the server is restarted" for name in fixed]
    if (old.key is None) != (new.key is None):
        raise InputError("key: turning keys on or off needs a restart")
    settings = new.model_copy(update=fixed)
    keys, planner = load_keys(settings), Planner(settings)
    for path, problem in planner.unreadable.items():
        if path not in running.unreadable:
            raise InputError(problem)
    return planner, keys, [*warnings, *planner.unreadable.values(), *planner.warnings()]
