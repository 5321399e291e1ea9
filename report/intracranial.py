"""The intracranial volume, and whether a scan can give one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.volume import Array, Volume
from ..imaging.resample import smooth
from .tissues import sampled

# The network's cavity over DLMUSE's intracranial volume, in young and old heads.
# benchmarks/quality.py measures it.
OVERSHOOT = 1.008
_STRIPPED = 0.4  # of the shell where the skull should be, if it holds nothing
_CUT = 0.03  # of the cavity's surface, if it borders on nothing


@dataclass(frozen=True)
class Intracranial:
    """The volume in cubic millimetres, or else why there is none."""

    mm3: float | None = None
    reason: str | None = None


UNKNOWN = Intracranial(reason="this model does not label the cranial cavity")


def measure_intracranial(image: Volume, cavity: Array, coverage: float) -> Intracranial:
    """The volume of ``cavity``, a mask on the grid of ``image``, if the image shows all its wall.

    ``coverage`` is the share of the template's brain that lies in the scan's field of view.
    """
    lattice = sampled(image)
    near = smooth(cavity[lattice], 4)
    # Bone and air are dark, but only masking or padding leaves a whole neighbourhood at nothing.
    blurred = smooth(image.data[lattice])
    inside = blurred[near > 0.9]
    empty = blurred < 0.004 * (np.median(inside) if inside.size else np.inf)
    skull, wall = (near > 0.002) & (near < 0.05), (near > 0.02) & (near < 0.3)
    if not skull.any() or not wall.any():
        return Intracranial(reason="no cranial cavity was found")
    if empty[skull].mean() > _STRIPPED:
        return Intracranial(reason="the scan has been stripped of its skull")
    if empty[wall].mean() > _CUT or coverage < 0.99:
        return Intracranial(reason="part of the cranial cavity is cut off")
    return Intracranial(round(int(np.count_nonzero(cavity)) * image.voxel_volume / OVERSHOOT, 2))
