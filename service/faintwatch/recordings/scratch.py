"""Temporary files, for input that cannot be read at random as it is."""

import os
import tempfile
import weakref
from pathlib import Path


class Scratch:
    """A temporary file that lasts as long as this object. A pickled copy only borrows it."""

    def __init__(self) -> None:
        descriptor, name = tempfile.mkstemp(prefix="faintwatch-")
        os.close(descriptor)
        self.path = Path(name)
        weakref.finalize(self, self.path.unlink, missing_ok=True)
