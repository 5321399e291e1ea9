"""Putting another person's skull around a stripped brain."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from slantrt.core.volume import Array, Volume, apply_affine
from slantrt.imaging.resample import block_mean, resample

_CSF = 0.22  # relative to white matter


def transplant(brain: Array, distance: Volume, head: Volume, head_distance: Volume) -> Array:
    """Warp a whole head until its brain's envelope fits ``brain``, and swap the brains.

    ``brain`` is on the grid of ``distance``. All affines lead to template space, and the
    distances are those of `brain_distance`.
    """
    coarse = block_mean(distance, (4, 4, 4))
    donor = resample(head_distance, coarse.shape, coarse.affine, extend=True).data
    normal = np.stack(np.gradient(ndimage.gaussian_filter(coarse.data, 1.0)))
    normal /= np.linalg.norm(normal, axis=0) + 1
    voxels = np.indices(coarse.shape, np.float32)
    near = np.exp(-((coarse.data / 8) ** 2)) + 1e-6
    shift = np.zeros_like(voxels)
    for width in (3, 2, 1.5, 1, 1):
        gap = coarse.data - ndimage.map_coordinates(donor, voxels + shift, order=1, mode="nearest")
        push = ndimage.gaussian_filter(normal * gap * near / 4, (0, width, width, width))
        shift += push / (ndimage.gaussian_filter(near, width) + 0.01)

    target = apply_affine(np.linalg.inv(head.affine) @ coarse.affine, (voxels + shift).T).T
    points = [
        resample(coarse.with_data(np.ascontiguousarray(axis, np.float32)), distance.shape,
                 distance.affine, extend=True).data
        for axis in target
    ]  # fmt: skip
    tissue = np.clip(0.5 - head_distance.data, 0, 1)
    emptied = head.data + tissue * (np.minimum(head.data, _CSF) - head.data)
    skull = ndimage.map_coordinates(emptied, points, order=1, mode="nearest")
    kept = brain > 0
    blend = np.where(kept, ndimage.gaussian_filter(kept.astype(np.float32), 0.6), 0)
    return np.asarray(skull + blend * (brain - skull))
