"""Faintwatch: real-time detection of faint transients in sensor-array data.

    model = faintwatch.train(quiet_samples, rate_hz=16000.0)
    events = faintwatch.scan(model, samples)
    result = faintwatch.analyse("recording.wav")

Names are imported when first used, so that the command line starts without waiting for NumPy and SciPy.
"""

import importlib
from typing import TYPE_CHECKING

from faintwatch.errors import InputError

if TYPE_CHECKING:
    from faintwatch.analysis.notebook import analyse
    from faintwatch.detection import Detector, Event, Notice, scan
    from faintwatch.model import Model
    from faintwatch.recordings.sources import read
    from faintwatch.training import learn, train

__all__ = ["Detector", "Event", "InputError", "Model", "Notice", "analyse", "learn", "read", "scan", "train"]

_HOMES = {
    "Model": "model",
    "analyse": "analysis.notebook",
    "learn": "training",
    "read": "recordings.sources",
    "train": "training",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'faintwatch' has no attribute {name!r}")
        return getattr(importlib.import_module(f"faintwatch.{_HOMES.get(name, 'detection')}"), name)

    def __dir__() -> list[str]:
        return __all__
