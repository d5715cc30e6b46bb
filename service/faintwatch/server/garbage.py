"""Python's collector of reference cycles, set for a process that holds many streams and must not pause."""

import gc

# Frames that wait in a queue would set off a collection many times a second at Python's own 700.
_OBJECTS_PER_COLLECTION = 5000


def settle_garbage_collector() -> None:
    """Call once start-up is over. What it made is not looked through again."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
