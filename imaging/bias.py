"""N4 bias-field correction."""

from __future__ import annotations

import numpy as np
import SimpleITK as sitk

from slantrt.core.volume import Array, Volume, triple

_SAMPLE_MM = 5.0
_ITERATIONS = (12, 12, 8)


def bias_field(volume: Volume, mask: Array) -> Array:
    """Estimate the smooth multiplicative field inside ``mask``, on the volume's own grid."""
    steps = triple(np.maximum(1, np.rint(_SAMPLE_MM / volume.spacing)))
    lattice = tuple(slice(step // 2, None, step) for step in steps)
    sample, inside = volume.data[lattice].astype(np.float32), mask[lattice] > 0
    if inside.any():
        # N4 works on logarithms, where air and stripped background would swamp the histogram.
        inside &= sample > max(0, 0.2 * np.percentile(sample[inside], 90))
    if inside.sum() < 100 or min(sample.shape) < 2 or np.ptp(sample[inside]) == 0:
        return np.ones(volume.shape, np.float32)
    image = sitk.GetImageFromArray(sample / sample[inside].mean())
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations(_ITERATIONS)
    n4.SetNumberOfThreads(1)  # with more, its sums are ordered differently from run to run
    n4.SetNumberOfWorkUnits(1)
    n4.Execute(image, sitk.GetImageFromArray(inside.astype(np.uint8)))
    field = sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(image))
    field = np.clip(field, field[inside].min(), field[inside].max()) - field[inside].mean()
    field = np.exp(field)
    for axis in (2, 1, 0):
        last = field.shape[axis] - 1
        at = np.clip((np.arange(volume.shape[axis]) - steps[axis] // 2) / steps[axis], 0, last)
        below = np.minimum(at.astype(np.intp), last - 1)
        weight = (at - below).astype(np.float32).reshape([-1] + [1] * (2 - axis))
        field = field.take(below, axis) + np.diff(field, axis=axis).take(below, axis) * weight
    return np.asarray(field, np.float32)


def correct_bias(volume: Volume, mask: Array) -> Volume:
    return volume.with_data(volume.data / bias_field(volume, mask))
