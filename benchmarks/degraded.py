"""Copies of a scan with the faults that real ones have, and with other contrasts."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from slantrt.core.volume import Array, Volume

# Fluid, grey matter and white matter, as multiples of the brightest of them.
CONTRASTS = {"t2": (1.0, 0.5, 0.33), "flair": (0.12, 1.0, 0.78), "pd": (0.9, 1.0, 0.82)}
_T1 = (0.25, 0.66, 1.0)


def _white(data: Array) -> float:
    return float(np.percentile(data[data > data.mean()], 80))


def noisy(scan: Volume, share: float, seed: int = 0) -> Volume:
    """With Rician noise of this share of white matter's brightness."""
    noise = np.random.default_rng(seed).normal(0, share * _white(scan.data), (2, *scan.shape))
    return scan.with_data((np.hypot(scan.data + noise[0], noise[1]) * (scan.data > 0)).astype("f4"))


def blurred(scan: Volume, millimetres: float) -> Volume:
    """Blurred by a Gaussian with this standard deviation."""
    return scan.with_data(
        ndimage.gaussian_filter(scan.data.astype("f4"), millimetres / scan.spacing)
    )


def ghosted(scan: Volume, share: float) -> Volume:
    """With copies of itself along the second axis, as motion gives, that take this share."""
    shifts = [round(part * scan.shape[1]) for part in (-0.11, -0.04, 0.03, 0.14)]
    ghosts = np.mean([np.roll(scan.data, shift, axis=1) for shift in shifts], axis=0, dtype="f4")
    return scan.with_data(((1 - share) * scan.data + share * ghosts).astype("f4"))


def recontrasted(scan: Volume, contrast: str) -> Volume:
    """A stripped T1 scan with its tissues at the brightness that another sequence gives them."""
    levels = np.interp(scan.data / _white(scan.data), _T1, CONTRASTS[contrast])
    return scan.with_data(ndimage.gaussian_filter((levels * (scan.data > 0)).astype("f4"), 0.7))
