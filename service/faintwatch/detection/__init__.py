"""Model + samples -> events."""

from faintwatch.detection.cancelling import cancel
from faintwatch.detection.detector import Detector, scan
from faintwatch.detection.updates import Event, Health, Notice, Trace

__all__ = ["Detector", "Event", "Health", "Notice", "Trace", "cancel", "scan"]
