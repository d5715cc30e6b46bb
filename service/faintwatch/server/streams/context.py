"""What all streams share."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from faintwatch.server.api.publisher import Publisher
from faintwatch.server.fitting.queue import FitQueue
from faintwatch.server.storage.adjustments import AdjustmentStore
from faintwatch.server.storage.models import ModelStore
from faintwatch.server.streams.planning import Planner
from faintwatch.server.streams.refusals import Refusals


@dataclass
class StreamContext:
    planner: Planner
    """Holds the settings, and is replaced when they are reloaded."""
    publisher: Publisher
    refusals: Refusals
    fits: FitQueue
    models: ModelStore
    adjustments: AdjustmentStore
    clip_folder: Path
    reserve: Callable[[str, int], None]
    """Finds room for a stream's training span of so many bytes, or raises RefusalError."""
