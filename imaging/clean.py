"""Bringing any scan's values to one range: air at 0, and the brightest tissue near 1."""

from __future__ import annotations

import numpy as np

from ..core.errors import InputError
from ..core.threads import each
from ..core.volume import Array, Volume, triple
from .resample import block_mean, resample, smooth

_PLANES = 4
_OUTLIER = 3.0  # times the 99.9th percentile


def clean(scan: Volume, threads: int | None = None) -> tuple[Volume, list[str]]:
    """The scan in FP32 with air at 0 and bright tissue near 1, and a warning for each repair."""
    data, warnings = scan.data, []
    sample = data.reshape(-1)[:: max(1, data.size // 400_000) | 1]
    low, top, padding = _levels(np.sort(sample[np.isfinite(sample)]).astype(np.float64))
    working = np.float64 if data.dtype.itemsize > 4 or top - low > 1e30 else np.float32
    cleaned = scan.with_data(np.empty(data.shape, np.float32))

    def clean_slab(start: int) -> tuple[int, int]:
        """A few planes stay in the cache for all the steps. Returns the two counts of repairs."""
        slab, missing = data[start : start + _PLANES], 0
        with np.errstate(over="ignore", invalid="ignore"):
            work: Array = np.subtract(slab, low, dtype=working)
            work /= top - low
        if data.dtype.kind == "f" and not (finite := np.isfinite(slab)).all():
            work[~finite], missing = 0, int(finite.size - finite.sum())
        if padding is not None:
            work[slab == padding] = 0
        bright = work > _OUTLIER
        if dimmed := int(np.count_nonzero(bright)):
            work[bright] = 1
        np.maximum(work, 0, out=cleaned.data[start : start + _PLANES], casting="same_kind")
        return missing, dimmed

    missing, dimmed = np.sum(each(clean_slab, range(0, len(data), _PLANES), threads), axis=0)
    if missing:
        warnings.append(f"{missing} NaN or infinite voxels were taken as empty")
    if dimmed:
        warnings.append(f"{dimmed} extremely bright voxels were dimmed")
    if (noise := _loud_background(cleaned)) is not None:
        warnings.append("a noisy background, as MP2RAGE has, was suppressed")
        cleaned.data[noise] = 0
    return cleaned, warnings


def _levels(sample: Array) -> tuple[float, float, float | None]:
    """The values of air, of the brightest tissue and of any padding, from a sorted sample."""
    starts = np.flatnonzero(np.diff(sample, prepend=-np.inf))
    values, counts = sample[starts], np.diff(starts, append=len(sample))
    if len(values) < 3:
        kind = "holds only NaN or infinity" if not len(values) else "is constant, or a mask"
        raise InputError(f"the image {kind}; give a T1-weighted scan")
    commonest = values[counts.argmax()] if counts.max() > 0.1 * len(sample) else None
    rest = sample if commonest is None else sample[sample != commonest]
    low, top = np.percentile(rest, [0.3, 99.9])
    if not top > low:
        raise InputError("the image is nearly constant; give a T1-weighted scan")
    if commonest is None or low - 0.5 * (top - low) < commonest <= low + 0.05 * (top - low):
        return float(low if commonest is None else commonest), float(top), None
    return float(low), float(top), float(commonest)


def _loud_background(scan: Volume) -> Array | None:
    """Where the image is noise as bright as tissue, if its corners are."""
    data = scan.data
    corners = [data[x, y, z] for x in _ENDS for y in _ENDS for z in _ENDS]
    if sum(c.mean() > 0.2 and np.abs(np.diff(c)).mean() > 0.1 for c in corners) < 4:
        return None
    # Noise changes from voxel to voxel along every axis; an edge only across itself.
    roughness = np.full(data.shape, np.inf, np.float32)
    for axis in range(3):
        step = np.abs(np.diff(data, axis=axis, append=data.take([-1], axis)))
        np.minimum(roughness, smooth(step), out=roughness)
    typical = np.median([roughness[x, y, z].mean() for x in _ENDS for y in _ENDS for z in _ENDS])
    coarse = block_mean(scan.with_data(roughness), triple(np.maximum(1, 2 // scan.spacing)))
    return np.asarray(resample(coarse, scan.shape, scan.affine, extend=True).data > 0.45 * typical)


_ENDS = slice(1, 7), slice(-7, -1)
