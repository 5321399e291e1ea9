"""Running a network's last layers only on the 2x2x2 cells that are wanted.

Every batch has the same size and cells do not interact, so a cell's scores are the same
whichever other cells are skipped.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ...core.manifest import Window
from ...core.volume import Array, Triple


def cells_of(voxels: Array) -> Array:
    """The cells that hold a wanted voxel."""
    voxels = voxels[0::2] | voxels[1::2]
    voxels = voxels[:, 0::2] | voxels[:, 1::2]
    return np.asarray(voxels[:, :, 0::2] | voxels[:, :, 1::2])


def with_neighbours(voxels: Array) -> Array:
    """The voxels that a 3x3x3 convolution reads to compute these."""
    voxels = voxels.copy()
    for axis in range(3):
        view = np.moveaxis(voxels, axis, 0)
        pairs = view[1:] | view[:-1]
        view[:-1] = pairs
        view[1:] |= pairs
    return voxels


def window_size(window: Window) -> int:
    return 64 if window.stride == 1 else 27


def batches(cells: Array, size: int) -> Iterator[Array]:
    """Cell coordinates (3, size). The last batch may be short."""
    flat = np.flatnonzero(cells)
    for start in range(0, len(flat), size):
        yield np.stack(np.unravel_index(flat[start : start + size], cells.shape))


def corner_offsets(shape: Triple) -> Array:
    """Flat offsets of a cell's eight voxels from its first."""
    corners = np.array(list(itertools.product((0, 1), repeat=3)))
    return np.asarray(np.ravel_multi_index(tuple(corners.T), shape))


def gatherer(window: Window, tensor: Array) -> Callable[[Array, Array], None]:
    """A function that copies the windows of some cells from ``tensor`` (x, y, z, channels)."""
    shape = tensor.shape[:3]
    rows = tensor.reshape(-1, tensor.shape[3])
    strides = np.array([shape[1] * shape[2], shape[2], 1])[:, None, None]
    last = np.array(shape)[:, None, None] - 1
    reach = np.arange(-1, 3 if window.stride == 1 else 2)[None, :, None]

    def gather(cells: Array, into: Array) -> None:
        wanted = cells[:, None, :] * (2 // window.stride) + reach
        inside = np.minimum(np.maximum(wanted, 0), last)
        x, y, z = inside * strides
        index = ((x[:, None] + y)[:, :, None] + z).reshape(len(into), -1)
        np.take(rows, index, axis=0, out=into, mode="clip")
        if not window.edge and (beyond := wanted != inside).any():
            x, y, z = beyond
            into[((x[:, None] | y)[:, :, None] | z).reshape(len(into), -1)] = 0

    return gather
