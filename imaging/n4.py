"""N4 bias-field estimation (Tustison et al. 2010), with ITK's default settings.

On a regular grid the B-spline fit separates into small matrix products. That is several times as
fast as ITK's filter, spares a run the import of ITK, and does not depend on a thread count.
"""

from __future__ import annotations

import numpy as np

from ..core.volume import Array

_BINS = 200
_PADDED_BINS = 512
_FIELD_FWHM = 0.15  # the assumed width of the distribution of the field's logarithm
_WIENER_NOISE = 0.01
_CONVERGED = 0.001  # the coefficient of variation of an iteration's change to the field


def n4(image: Array, inside: Array, iterations: tuple[int, ...]) -> Array:
    """The logarithm of the bias field of an image (x, y, z) that is positive where ``inside``.

    Each entry of ``iterations`` is the limit for one level. The first level has one spline span
    along each axis, and each further level twice as many.
    """
    logarithms = np.log(image[inside].astype(np.float64))
    field, residual = np.zeros((2, *image.shape))
    for level, most in enumerate(iterations):
        bases = [_spline_basis(side, 1 << level) for side in image.shape]
        # Lee's approximation: each voxel proposes values for the control points that reach it.
        proposals = [(basis**3 / (basis**2).sum(axis=1, keepdims=True)).T for basis in bases]
        weights = _along_axes([basis.T**2 for basis in bases], inside.astype(np.float64))
        for _ in range(most):
            corrected = logarithms - field[inside]
            residual[inside] = corrected - _sharpened(corrected)
            controls = _along_axes(proposals, residual) / np.where(weights > 0, weights, 1)
            change = _along_axes(bases, controls)
            field += change
            ratio = np.exp(-change[inside])
            if ratio.std() < _CONVERGED * ratio.mean():
                break
    return np.asarray(field)


def _spline_basis(side: int, spans: int) -> Array:
    """Cubic B-spline weights (side, spans + 3) of the control points at each voxel of an axis."""
    apart = np.abs(np.linspace(0, spans, side)[:, None] - np.arange(-1, spans + 2))
    return np.asarray((np.maximum(0, 2 - apart) ** 3 - 4 * np.maximum(0, 1 - apart) ** 3) / 6)


def _along_axes(matrices: list[Array], values: Array) -> Array:
    x, y, z = matrices
    return np.asarray(np.tensordot(x, y @ (values @ z.T), 1))


def _sharpened(values: Array) -> Array:
    """Each value's expected true value, if its histogram is a sharper one blurred by the field."""
    low, width = values.min(), max(np.ptp(values), 1e-9) / (_BINS - 1)
    offset = (_PADDED_BINS - _BINS) // 2
    place = (values - low) / width + offset
    below = place.astype(np.intp)
    above = place - below
    histogram = np.bincount(below, 1 - above, _PADDED_BINS)
    histogram += np.bincount(below + 1, above, _PADDED_BINS)

    bins, fwhm = np.arange(_PADDED_BINS), _FIELD_FWHM / width
    kernel = np.exp(-4 * np.log(2) * (np.minimum(bins, _PADDED_BINS - bins) / fwhm) ** 2)
    blur = np.fft.rfft(kernel * 2 * np.sqrt(np.log(2) / np.pi) / fwhm).real
    sharp = np.fft.irfft(np.fft.rfft(histogram) * blur / (blur**2 + _WIENER_NOISE)).clip(0)
    moment, mass = np.fft.irfft(
        np.fft.rfft([sharp * (low + (bins - offset) * width), sharp]) * blur
    )
    expected = moment / np.where(mass != 0, mass, 1)
    return np.asarray(expected[below] + above * (expected[below + 1] - expected[below]))
