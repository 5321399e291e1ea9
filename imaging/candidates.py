"""Taking class scores, rather than labels, back to the scan's grid."""

from __future__ import annotations

import itertools

import numpy as np

from ..core.threads import each
from ..core.volume import Array, Candidates, Triple, Volume, apply_affine

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def resample_candidates(
    best: Candidates,
    source: Array,
    shape: Triple,
    affine: Array,
    *,
    nearest_axes: tuple[int, ...] = (),
    threads: int | None = None,
) -> Volume:
    """Give each voxel of a grid the class with the most trilinearly interpolated evidence.

    ``source`` is the candidates' affine. Along ``nearest_axes`` of their grid, the nearest plane
    is taken instead. Their edge is repeated for half a voxel, and beyond that lies class 0.
    """
    matrix, size = np.linalg.inv(source) @ affine, np.array(best.classes.shape[:3])
    result = np.zeros(shape, np.uint16)

    def plane(x: int) -> None:
        voxels = np.moveaxis(np.mgrid[x : x + 1, : shape[1], : shape[2]], 0, -1).reshape(-1, 3)
        points = apply_affine(matrix, voxels)
        inside = ((points >= -0.5) & (points <= size - 0.5)).all(axis=1)
        points = np.clip(points[inside], 0, size - 1)
        points[:, nearest_axes] = np.floor(points[:, nearest_axes] + 0.5)
        base = np.floor(points).astype(np.intp)
        corners = tuple(np.minimum(base[:, None] + _CORNERS, size - 1).transpose(2, 0, 1))
        winners = best.classes[..., 0][corners]
        mixed = np.flatnonzero((winners != winners[:, :1]).any(axis=1))
        corners, above = tuple(axis[mixed] for axis in corners), (points - base)[mixed, None]
        weights = np.where(_CORNERS, above, 1 - above).prod(axis=2)
        classes = best.classes[corners].reshape(len(mixed), 32)
        amounts = (best.evidence[corners] * weights[..., None]).reshape(len(mixed), 32)
        totals = np.einsum("vij,vj->vi", classes[:, :, None] == classes[:, None], amounts)
        winners[mixed, 0] = classes[np.arange(len(mixed)), totals.argmax(axis=1)]
        result[x].reshape(-1)[inside] = winners[:, 0]

    each(plane, range(shape[0]), threads)
    return Volume(result, affine)
