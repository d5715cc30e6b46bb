"""The free space that is kept for the journal and the models. Clips give way to it."""

import shutil
from pathlib import Path

_RESERVE_BYTES = 32 * 2**20


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(folder).free


def reserve_bytes(folder: Path) -> int:
    return min(_RESERVE_BYTES, shutil.disk_usage(folder).total // 4)
