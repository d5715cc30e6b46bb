"""What training produces and detection uses, and its file."""

from faintwatch.model.model import Model

__all__ = ["Model"]
