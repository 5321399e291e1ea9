"""Carrying out the preprocessing steps that core/steps.py describes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ..core.steps import MAX_SIDE, Crop, Fit, Orient, Resample, Step, by
from ..core.volume import Array, Triple, Volume, apply_affine, c_order, grid_affine, triple
from .intensity import apply_intensity_step
from .resample import box_corners, resample, shrink

_MAX_VOXELS = 1 << 30
_SPLINE_MARGIN = 12  # repeated edge voxels before a spline is fitted, as SciPy has


@dataclass(frozen=True)
class WayBack:
    """How class scores return from the networks' grid to the scan's.

    Attributes:
        nearest_axes: The axes of the networks' grid along which the nearest plane is taken.
        kept: The part of the scan that was resampled. Coarser voxels reach beyond it, but
            what was cropped away gets no label.
    """

    nearest_axes: tuple[int, ...] = ()
    kept: tuple[slice, ...] | None = None


def apply_steps(
    scan: Volume, steps: Sequence[Step], threads: int | None = None
) -> tuple[Volume, WayBack]:
    """Apply the steps in order to a finite FP32 scan. The result's affine says where it lies."""
    to_original, kept = np.linalg.inv(scan.affine), None
    nearest: list[Array] = []  # directions in the world, since a later step may turn the axes
    for step in steps:
        match step:
            case Orient():
                scan = _orient(scan, step.codes)
            case Crop():
                scan = _crop(scan, step)
            case Fit():
                scan = _fit(scan, step.shape)
            case Resample():
                ends = apply_affine(to_original @ scan.affine, box_corners(scan.shape)).round()
                low, high = np.maximum(0, ends.min(axis=0)), ends.max(axis=0) + 1
                kept = kept or tuple(map(slice, triple(low), triple(high)))
                nearest = [scan.affine[:3, axis] for axis in _nearest_back(scan, step)]
                scan = change_spacing(scan, step, threads)
            case _:
                scan = scan.with_data(apply_intensity_step(scan.data, step))
    to_voxels = np.linalg.inv(scan.affine[:3, :3])
    axes = tuple(int(np.abs(to_voxels @ direction).argmax()) for direction in nearest)
    return scan, WayBack(axes, kept)


def _orient(scan: Volume, codes: str) -> Volume:
    from nibabel import orientations  # which is slow to import

    now, wanted = orientations.io_orientation(scan.affine), orientations.axcodes2ornt(codes)
    turn = orientations.ornt_transform(now, wanted)
    affine = scan.affine @ orientations.inv_ornt_aff(turn, scan.shape)
    return Volume(orientations.apply_orientation(scan.data, turn), affine)


def _crop(scan: Volume, step: Crop) -> Volume:
    inside = scan.data > 0 if step.around == "positive" else scan.data != 0
    used = [np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not len(used[0]):
        raise InputError(f"the image has no {step.around} voxel; check that it is the right file")
    box = tuple(slice(planes[0], planes[-1] + 1) for planes in used)
    return Volume(scan.data[box], scan.affine @ grid_affine(1, [part.start for part in box]))


def _fit(scan: Volume, shape: Triple) -> Volume:
    sides = list(zip(scan.shape, shape, strict=True))
    starts = [
        have // 2 - want // 2 if have > want else -((want - have) // 2) for have, want in sides
    ]
    kept = scan.data[tuple(slice(max(0, a), a + n) for a, n in zip(starts, shape, strict=True))]
    before = np.maximum(0, np.negative(starts))
    widths = np.stack([before, np.subtract(shape, kept.shape) - before], axis=1)
    return Volume(np.pad(kept, widths), scan.affine @ grid_affine(1, starts))


def change_spacing(scan: Volume, step: Resample, threads: int | None = None) -> Volume:
    """The scan on a grid with the same axes and another voxel size."""
    shape, scale, origin = _new_grid(scan, step)
    affine = scan.affine @ grid_affine(scale, origin)
    if shape == scan.shape and (scale == 1).all():
        return scan
    if step.anchor == "corner":
        source = shrink(scan, min(step.spacing))
        return resample(source, shape, affine, order=step.order, extend=True, threads=threads)

    data, thick = c_order(scan.data), _thick_axis(step, _spacing(scan), step.spacing)
    points = [scale[axis] * np.arange(shape[axis]) + origin[axis] for axis in range(3)]
    smooth_axes = tuple(axis for axis in range(3) if axis != thick)
    bounds = data.min(smooth_axes, keepdims=True), data.max(smooth_axes, keepdims=True)
    for axis in sorted(smooth_axes, key=lambda axis: -scale[axis]):  # the most shrinking first
        if scale[axis] != 1:
            data = _along(data, _interpolation(points[axis], scan.shape[axis], step.order), axis)
    data = np.clip(data, *bounds)
    if thick is not None:
        centres = scale[thick] * (np.arange(shape[thick]) + 0.5)
        data = data.take(centres.astype(np.intp), thick, mode="clip")
    if step.anchor == "centre":  # the scan's last plane can lie exactly on this grid's outer face
        affine = affine @ grid_affine(1 + 1e-5, 0)
    return Volume(data, affine)


def _spacing(scan: Volume) -> Array:
    """The voxel size as a header states it, without the rounding errors of a rotation.

    A size of 1.00000003 in place of 1 would change how an odd number of voxels is halved.
    """
    rotated = np.count_nonzero(scan.affine[:3, :3], axis=0) > 1
    stated = scan.spacing.round(6).astype(np.float32)
    return np.where(rotated, stated, scan.spacing)


def _new_grid(scan: Volume, step: Resample) -> tuple[Triple, Array, Array]:
    """The new shape, and the new voxels' size and first centre in units of the old voxels."""
    old, spacing = np.array(scan.shape), _spacing(scan)
    scale = np.where(np.isclose(spacing, step.spacing, 1e-3), 1, step.spacing / spacing)
    if step.anchor == "extent":
        sides = np.maximum(1, np.rint(spacing / step.spacing * old))
        scale = old / sides
    elif step.anchor == "centre":
        sides = np.rint((old - 1) / scale + 1)
    else:
        sides = np.maximum(1, np.rint(old / scale))
    if sides.max() > MAX_SIDE or math.prod(sides) > _MAX_VOXELS:
        raise InputError(
            f"at the network's {by(step.spacing)} mm the scan would have {by(tuple(sides))} "
            "voxels; check the voxel size in its header, or crop it"
        )
    return triple(sides), scale, np.zeros(3) if step.anchor == "centre" else (scale - 1) / 2


def _thick_axis(step: Resample, *spacings: Sequence[float] | Array) -> int | None:
    """The one longest axis of the first spacing that is anisotropic, if there is such an axis."""
    for spacing in map(np.asarray, spacings):
        if step.anisotropy is not None and spacing.max() / spacing.min() > step.anisotropy:
            longest = np.flatnonzero(spacing == spacing.max())
            return int(longest[0]) if len(longest) == 1 else None
    return None


def _nearest_back(scan: Volume, step: Resample) -> tuple[int, ...]:
    if step.back == "nearest":
        return 0, 1, 2
    thick = _thick_axis(step, step.spacing, _spacing(scan))
    return () if thick is None else (thick,)


def _interpolation(points: Array, length: int, order: int) -> Array:
    """The matrix (points, length) that samples a row of voxels whose ends repeat beyond it."""
    if order < 3:
        points = np.clip(points if order else np.rint(points), 0, length - 1)
        return np.maximum(0, 1 - np.abs(points[:, None] - np.arange(length))).astype(np.float32)
    knots = np.arange(-_SPLINE_MARGIN, length + _SPLINE_MARGIN)
    extended = np.eye(length)[np.clip(knots, 0, length - 1)]
    coefficients = np.linalg.solve(_cubic_b_spline(knots[:, None] - knots), extended)
    matrix = _cubic_b_spline(points[:, None] - knots) @ coefficients
    return np.where(np.abs(matrix) < 1e-9, 0, matrix).astype(np.float32)  # denormals are slow


def _cubic_b_spline(offsets: Array) -> Array:
    distance = np.abs(offsets)
    return np.asarray(np.maximum(0, 2 - distance) ** 3 - 4 * np.maximum(0, 1 - distance) ** 3) / 6


def _along(data: Array, matrix: Array, axis: int) -> Array:
    if axis == 0:
        return np.tensordot(matrix, data, 1)
    return np.asarray(matrix @ data if axis == 1 else data @ matrix.T)
