"""Samples -> Model."""

from faintwatch.training.signatures import learn
from faintwatch.training.trainer import train

__all__ = ["learn", "train"]
