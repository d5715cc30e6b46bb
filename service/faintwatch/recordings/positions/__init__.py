"""Files that say where the sensors stand, and matching their rows to channels."""
