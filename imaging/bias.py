"""Bias-field correction: the broad shading by comparison with the template, then N4."""

from __future__ import annotations

import numpy as np
import SimpleITK as sitk

from ..core.volume import Array, Volume, grid_affine, triple
from .resample import resample

_SAMPLE_MM = 5.0
_ITERATIONS = (12, 12, 8)


def correct_bias(volume: Volume, mask: Array, template: Volume) -> tuple[Volume, float]:
    """The volume without its shading, and the shading's strength.

    The strength is the field's 98th percentile inside ``mask`` over its 2nd.
    """
    field = bias_field(volume, mask, template)
    inside = field[::3, ::3, ::3][mask[::3, ::3, ::3] > 0]
    low, high = np.percentile(inside, (2, 98)) if inside.size else (1, 1)
    return volume.with_data(volume.data / field), float(high / low)


def bias_field(volume: Volume, mask: Array, template: Volume) -> Array:
    """The smooth multiplicative field inside ``mask``. ``template`` is aligned to the volume."""
    steps = np.maximum(1, np.rint(_SAMPLE_MM / volume.spacing)).astype(int)
    lattice = tuple(slice(step // 2, None, step) for step in steps)
    sample, inside = volume.data[lattice].astype(np.float32), mask[lattice] > 0
    if inside.any():
        # Both fits work on logarithms, where air and stripped background would swamp the rest.
        inside &= sample > max(0, 0.2 * float(np.percentile(sample[inside], 90)))
    if inside.sum() < 100 or min(sample.shape) < 2 or np.ptp(sample[inside]) == 0:
        return np.ones(volume.shape, np.float32)
    grid = triple(sample.shape), volume.affine @ grid_affine(steps, steps // 2)
    field = _broad_shading(sample, inside, resample(template, *grid, order=0).data)
    field += _n4(sample / np.exp(field), inside)
    field = np.clip(field, field[inside].min(), field[inside].max()) - field[inside].mean()
    field = np.exp(field)
    for axis in (2, 1, 0):
        last = field.shape[axis] - 1
        at = np.clip((np.arange(volume.shape[axis]) - steps[axis] // 2) / steps[axis], 0, last)
        below = np.minimum(at.astype(np.intp), last - 1)
        weight = (at - below).astype(np.float32).reshape([-1] + [1] * (2 - axis))
        field = field.take(below, axis) + np.diff(field, axis=axis).take(below, axis) * weight
    return np.asarray(field, np.float32)


def _broad_shading(sample: Array, inside: Array, expected: Array) -> Array:
    """The logarithm of a quadratic field, from how the scan strays from the template.

    N4 needs hundreds of iterations for a strong field. After this it needs a few.
    """
    x, y, z = (
        axis / side - 0.5 for axis, side in zip(np.indices(sample.shape), sample.shape, strict=True)
    )
    terms = np.stack([x, y, z, x * x, y * y, z * z, x * y, x * z, y * z], axis=-1)
    tissue = expected[inside] / (np.abs(expected[inside]).max() or 1)
    design = np.column_stack([terms[inside], np.vander(tissue, 3)])  # the latter absorbs contrast
    target, weights = np.log(sample[inside]), np.ones(len(design))
    for _ in range(6):
        weighted = design.T * weights
        fit = np.linalg.lstsq(weighted @ design, weighted @ target, rcond=1e-10)[0]
        residual = target - design @ fit
        weights = 1 / (1 + (residual / (2 * np.median(np.abs(residual)) + 1e-6)) ** 2)
    return np.asarray(terms @ fit[: terms.shape[-1]], np.float32)


def _n4(sample: Array, inside: Array) -> Array:
    image = sitk.GetImageFromArray(sample / sample[inside].mean())
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations(_ITERATIONS)
    n4.SetNumberOfThreads(1)  # with more, its sums are ordered differently from run to run
    n4.SetNumberOfWorkUnits(1)
    n4.Execute(image, sitk.GetImageFromArray(inside.astype(np.uint8)))
    return sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(image))
