"""Moving intensities and labels between grids."""

from __future__ import annotations

import itertools
import math

import numpy as np
import SimpleITK as sitk
from nibabel import orientations

from ..core.threads import each
from ..core.volume import Array, Triple, Volume, apply_affine, c_order, grid_affine, triple

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_REVERSED = [2, 1, 0, 3]
_CHUNK = 1 << 15


def to_ras(volume: Volume) -> Volume:
    """Permute and flip the axes to the order nearest RAS. No voxel is interpolated."""
    order = orientations.io_orientation(volume.affine)
    data = orientations.apply_orientation(volume.data, order)
    affine = volume.affine @ orientations.inv_ornt_aff(order, volume.shape)
    return Volume(c_order(data), affine)


def box_corners(shape: Triple) -> Array:
    """The voxel indices of a grid's eight corners."""
    return np.asarray(_CORNERS * (np.array(shape) - 1))


def block_mean(volume: Volume, factors: Triple) -> Volume:
    """Average blocks of voxels, dropping what is left over at the far ends."""
    data = volume.data
    steps = np.minimum(factors, volume.shape)
    for axis, step in enumerate(steps):
        if step > 1:
            view = np.moveaxis(data, axis, 0)
            end = len(view) // step * step
            total = view[0:end:step].astype(np.float32)
            for offset in range(1, step):
                total += view[offset:end:step]
            total /= np.float32(step)
            data = np.moveaxis(total, 0, axis)
    return Volume(data, volume.affine @ grid_affine(steps, (steps - 1) / 2))


def shrink(volume: Volume, spacing: float) -> Volume:
    """Average voxels until they are nearly ``spacing`` wide, so that resampling cannot alias."""
    return block_mean(volume, triple(np.maximum(1, np.floor(spacing / volume.spacing + 0.25))))


def enclosing_grid(volume: Volume, spacing: float) -> tuple[Triple, Array]:
    """The smallest isotropic RAS grid that holds the volume."""
    corners = apply_affine(volume.affine, box_corners(volume.shape))
    low, high = corners.min(axis=0), corners.max(axis=0)
    return triple(np.ceil((high - low) / spacing - 1e-3) + 1), grid_affine(spacing, low)


def resample(
    volume: Volume,
    shape: Triple,
    affine: Array,
    *,
    order: int = 1,
    extend: bool = False,
    threads: int | None = None,
) -> Volume:
    """Sample a volume on another grid, by nearest (0), linear (1) or cubic (3) interpolation.

    Points outside the volume become zero, or with ``extend`` take the nearest voxel's value.
    """
    # ITK sees only voxel indices, so it never has to accept a sheared direction matrix.
    matrix, data = np.linalg.inv(volume.affine) @ affine, volume.data
    if order < 3:  # ITK copies what it is given, and only a spline depends on all of it
        corners, last = apply_affine(matrix, box_corners(shape)), np.array(volume.shape) - 1
        low = np.clip(corners.min(axis=0) - 1, 0, last).astype(int)
        high = np.clip(corners.max(axis=0) + 2, 0, last).astype(int)
        data, matrix = data[tuple(map(slice, low, high + 1))], grid_affine(1, -low) @ matrix
    matrix = matrix[np.ix_(_REVERSED, _REVERSED)]
    resampler = sitk.ResampleImageFilter()
    resampler.SetSize(shape[::-1])
    resampler.SetTransform(
        sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())
    )
    resampler.SetInterpolator(
        {0: sitk.sitkNearestNeighbor, 1: sitk.sitkLinear, 3: sitk.sitkBSpline}[order]
    )
    resampler.SetUseNearestNeighborExtrapolator(extend)
    if threads:
        resampler.SetNumberOfWorkUnits(threads)
    result = resampler.Execute(sitk.GetImageFromArray(np.ascontiguousarray(data)))
    return Volume(sitk.GetArrayFromImage(result), affine)


def resample_labels(
    labels: Volume, shape: Triple, affine: Array, *, threads: int | None = None
) -> Volume:
    """Give each voxel the label with the largest trilinear weight among its eight neighbours.

    Nearest-neighbour sampling would leave the source grid's staircase on every boundary.
    """
    padded = np.pad(labels.data, 1)
    source = labels.affine @ grid_affine(1, -1)
    origin = padded[:-1, :-1, :-1]
    mixed = np.zeros(origin.shape, bool)
    for x, y, z in _CORNERS[1:]:
        mixed |= padded[x:, y:, z:][: len(origin), : origin.shape[1], : origin.shape[2]] != origin

    # One nearest-neighbour pass over the cells settles all but those that a boundary crosses.
    undecided = int(padded.max()) + 1
    cells = origin.astype(np.min_scalar_type(undecided))
    cells[mixed] = undecided
    cell_grid = Volume(cells, source @ grid_affine(1, 0.5))
    result = resample(cell_grid, shape, affine, order=0, threads=threads).data
    flat = result.reshape(-1)
    boundary = np.flatnonzero(flat == undecided)
    to_source = np.linalg.inv(source) @ affine

    def decide(start: int) -> None:
        chunk = boundary[start : start + _CHUNK]
        voxels = np.stack(np.unravel_index(chunk, shape), axis=1)
        flat[chunk] = _heaviest(padded, apply_affine(to_source, voxels))

    each(decide, range(0, len(boundary), _CHUNK), threads)
    return Volume(result.astype(labels.data.dtype, copy=False), affine)


def _heaviest(labels: Array, points: Array) -> Array:
    base = np.clip(np.floor(points), 0, np.array(labels.shape) - 2).astype(np.intp)
    above = (points - base).T.astype(np.float32)
    sides = np.stack([1 - above, above])
    strides = np.array([labels.shape[1] * labels.shape[2], labels.shape[2], 1])
    found = labels.reshape(-1)[(_CORNERS @ strides)[:, None] + base @ strides]
    weights = np.stack([sides[x, 0] * sides[y, 1] * sides[z, 2] for x, y, z in _CORNERS])
    totals = weights.copy()
    for first, second in itertools.combinations(range(8), 2):
        totals[first] += weights[second] * (found[first] == found[second])
    return np.asarray(found[totals.argmax(axis=0), np.arange(len(points))])


def smooth(data: Array, passes: int = 1) -> Array:
    """Blur with (1, 2, 1) along each axis. A pass adds a variance of half a squared voxel."""
    data = np.array(data, np.float32, order="C")
    flat, pairs = data.reshape(-1), np.empty(data.size, np.float32)
    for _, axis in itertools.product(range(passes), range(3)):
        if data.shape[axis] > 2:
            # Along the flat array, where NumPy is fastest, and then the faces are put back.
            step, view = math.prod(data.shape[axis + 1 :]), np.moveaxis(data, axis, 0)
            faces, inner = view[[0, -1]], flat[step:-step]
            np.add(flat[step:], flat[:-step], out=pairs[:-step])
            np.add(pairs[step:-step], pairs[: -2 * step], out=inner)
            inner *= np.float32(0.25)
            view[[0, -1]] = faces
    return data
