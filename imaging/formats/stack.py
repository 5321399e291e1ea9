"""Ordering slices by where they lie, for DICOM and MRD alike."""

from __future__ import annotations

import numpy as np

from ...core.errors import InputError
from ...core.volume import Array
from ..scan import LPS_TO_RAS


def stack_slices(corners: Array, steps: Array) -> tuple[Array, Array]:
    """The slices' order, and the RAS affine of the volume (column, row, slice) that they form.

    ``corners`` (slices, 3) are the first voxels, and ``steps`` (slices, 2, 3) lead to the next
    column and the next row, in LPS millimetres.
    """
    if len(corners) < 2:
        raise InputError("it is a single 2D slice; give the whole series")
    if not (np.isfinite(corners).all() and np.isfinite(steps).all()):
        raise InputError("a slice's position or direction is not a number")
    normal = np.cross(*steps[0])
    if not np.allclose(steps, steps[0], atol=2e-3) or not np.linalg.norm(normal):
        raise InputError("its slices differ in direction or pixel size, or have none")
    depths = corners @ normal / np.linalg.norm(normal)
    order = np.argsort(depths, kind="stable")
    depths, corners = depths[order], corners[order]
    gaps = np.diff(depths)
    if gaps.min() < 0.01:
        raise InputError(
            f"duplicate slices at {depths[gaps.argmin()]:.1f} mm; the series may hold copies, or "
            "several echoes or time points: keep one of each"
        )
    usual = np.median(gaps)
    if gaps.max() > 1.5 * usual:
        after = gaps.argmax()
        raise InputError(
            f"missing slices between {depths[after]:.1f} and {depths[after + 1]:.1f} mm, where "
            f"the others are {usual:.2f} mm apart; export the series again"
        )
    if np.abs(corners - np.linspace(corners[0], corners[-1], len(corners))).max() > 0.25 * usual:
        raise InputError(
            "its slices are unevenly spaced or shifted, so they form no regular volume"
        )
    affine = np.eye(4)
    affine[:3] = np.stack([*steps[0], (corners[-1] - corners[0]) / len(gaps), corners[0]], axis=1)
    return order, LPS_TO_RAS @ affine
