"""How two label images differ, region by region."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..core.volume import Array


@dataclass(frozen=True)
class Overlap:
    """How well one region agrees in two images.

    Distances are in mm between surface voxels, and NaN if one image lacks the region.
    """

    label: int
    dice: float
    mean_surface_distance: float
    hausdorff_distance: float


def label_counts(labels: Array) -> dict[int, int]:
    """The number of voxels of each value but zero."""
    values, counts = np.unique(labels[labels != 0], return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


def dice_by_label(labels: Array, reference: Array) -> dict[int, float]:
    """Dice for each value but zero that either image holds."""
    first, second, both = map(label_counts, (labels, reference, labels[labels == reference]))
    return {
        value: 2 * both.get(value, 0) / (first.get(value, 0) + second.get(value, 0))
        for value in sorted(first.keys() | second.keys())
    }


def _surfaces(labels: Array) -> dict[int, Array]:
    """For each label, its voxels that share a face with another label or the image's edge."""
    padded, edge = np.pad(labels, 1), np.zeros(labels.shape, bool)
    for axis in range(3):
        for shift in (slice(None, -2), slice(2, None)):
            edge |= padded[tuple(shift if a == axis else slice(1, -1) for a in range(3))] != labels
    voxels = np.argwhere(edge & (labels != 0))
    values = labels[tuple(voxels.T)]
    return {int(value): voxels[values == value] for value in np.unique(values)}


def _distances(points: Array, surface: Array, spacing: Array) -> Array:
    """The distance in mm from each voxel in ``points`` to the nearest of ``surface``."""
    import SimpleITK as sitk

    low = np.minimum(points.min(axis=0), surface.min(axis=0)) - 1
    marked = np.zeros(np.maximum(points.max(axis=0), surface.max(axis=0)) - low + 2, np.uint8)
    marked[tuple((surface - low).T)] = 1
    image = sitk.GetImageFromArray(marked)
    image.SetSpacing(spacing[::-1].tolist())
    field = sitk.SignedMaurerDistanceMap(image, squaredDistance=False, useImageSpacing=True)
    return np.maximum(sitk.GetArrayViewFromImage(field)[tuple((points - low).T)], 0)


def compare_labels(labels: Array, reference: Array, spacing: Array) -> list[Overlap]:
    """Compare two label arrays on one grid, whose voxels measure ``spacing`` mm along each axis."""
    ours, theirs, rows = _surfaces(labels), _surfaces(reference), []
    for value, dice in dice_by_label(labels, reference).items():
        if value in ours and value in theirs:
            pair = ours[value], theirs[value]
            distances = np.concatenate(
                [_distances(*pair, spacing), _distances(*pair[::-1], spacing)]
            )
            rows.append(Overlap(value, dice, float(distances.mean()), float(distances.max())))
        else:
            rows.append(Overlap(value, dice, math.nan, math.nan))
    return rows
