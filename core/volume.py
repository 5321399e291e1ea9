"""A 3D array that knows where it lies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Triple = tuple[int, int, int]


def triple(values: Any) -> Triple:
    """Three whole numbers as a tuple, such as a shape or a voxel index."""
    x, y, z = (int(value) for value in values)
    return x, y, z


@dataclass(frozen=True, eq=False)
class Volume:
    """An image whose voxel ``data[i, j, k]`` lies at ``affine @ (i, j, k, 1)``, in RAS mm."""

    data: Array
    affine: Array

    @property
    def shape(self) -> Triple:
        return triple(self.data.shape)

    @property
    def spacing(self) -> Array:
        """The voxel's three sides in mm."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def voxel_volume(self) -> float:
        """The volume of one voxel in cubic millimetres."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def with_data(self, data: Array) -> Volume:
        return Volume(data, self.affine)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each voxel's best classes after a weighted mean. Both are uint16 (x, y, z, n), best first.

    Evidence runs from 0 to 65535; for probabilities, that is from 0 to 1. A class that is not
    listed has none. Where no tile was evaluated, both arrays are zero.
    """

    classes: Array
    evidence: Array


def apply_affine(affine: Array, points: Array) -> Array:
    """Map points of shape (..., 3)."""
    return np.asarray(points @ affine[:3, :3].T + affine[:3, 3])


def grid_affine(spacing: Any, origin: Any) -> Array:
    """The affine of an axis-aligned grid."""
    affine = np.diag([*np.broadcast_to(spacing, 3), 1.0])
    affine[:3, 3] = origin
    return affine


def c_order(data: Array) -> Array:
    """`np.ascontiguousarray`, several times faster for a volume whose axes must be exchanged."""
    fastest = int(np.argmin(np.abs(data.strides)))
    if data.flags.c_contiguous or fastest == 2:
        return np.ascontiguousarray(data)
    result, across = np.empty(data.shape, data.dtype), 1 - fastest
    for to, plane in zip(np.moveaxis(result, across, 0), np.moveaxis(data, across, 0), strict=True):
        to[...] = plane.copy(order="K")  # which fits the cache while it is turned
    return result
