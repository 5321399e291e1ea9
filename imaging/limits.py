"""The largest inputs that are accepted. Each is checked from headers, before any allocation."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..core.errors import InputError

MAX_VOXELS = 2**29  # four times a 0.5 mm scan of 512^3
MAX_BYTES = 2**32
MAX_FILES = 20_000
BEST_COMPRESSION = 1100  # deflate cannot exceed 1032:1


def check_size(shape: Sequence[int], itemsize: int, stored_bytes: int | None = None) -> None:
    """Refuse an image that is empty, too large, or larger than its file could hold.

    ``shape`` is x, y, z and any further dimensions. ``itemsize`` is the bytes of one voxel, and
    ``stored_bytes`` the size of the file on disk, if it is plain or gzipped.
    """
    sizes = [int(side) for side in shape]
    described = " x ".join(map(str, sizes))
    if min(sizes, default=0) < 1:
        raise InputError(f"the header gives the size {described}, so the image is empty")
    if math.prod(sizes[:3]) > MAX_VOXELS:
        raise InputError(f"{described} voxels are over the limit of {MAX_VOXELS:,}; crop the scan")
    check_unpacked(math.prod(sizes) * itemsize)
    if stored_bytes is not None and math.prod(sizes) * itemsize > stored_bytes * BEST_COMPRESSION:
        raise InputError(f"the file is truncated: it is too short for {described} voxels")


def check_unpacked(size: int) -> None:
    """Refuse a file or archive whose content takes too many bytes."""
    if size > MAX_BYTES:
        raise InputError(f"it unpacks to {size:,} bytes, over the limit of {MAX_BYTES:,}")


def check_file_count(count: int) -> None:
    """Refuse a folder or archive with too many files, or a series with too many frames."""
    if count > MAX_FILES:
        raise InputError(f"it holds more files than the limit of {MAX_FILES:,}; give one study")
