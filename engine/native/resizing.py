"""Which voxels ONNX's Resize reads, along one axis."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.volume import Array

SAMPLE = np.dtype([("below", np.int32), ("above", np.int32), ("weight", np.float32)])
COORDINATES = ("half_pixel", "pytorch_half_pixel", "asymmetric", "align_corners")
ROUNDINGS: dict[str, Callable[[Array], Array]] = {
    "floor": np.floor,
    "ceil": np.ceil,
    "round_prefer_floor": lambda at: np.ceil(at - 0.5),
    "round_prefer_ceil": lambda at: np.floor(at + 0.5),
}


class Resizing(NamedTuple):
    """One axis of a Resize node."""

    source: int  # voxels
    target: int
    scale: float
    coordinates: str  # one of COORDINATES
    rounding: str | None  # one of ROUNDINGS for the nearest voxel, or None to interpolate

    @property
    def doubles(self) -> bool:
        """Whether this is plain linear upsampling by two, which has a faster kernel."""
        return self.scale == 2 and self.coordinates.endswith("half_pixel") and not self.rounding

    def samples(self, voxels: Array) -> Array:
        """A `SAMPLE` for each of these target voxels, which may lie beyond the target's end."""
        at: Array = voxels.astype(np.float32)
        scale = np.float32(self.scale)
        if self.target == 1 and self.coordinates in ("pytorch_half_pixel", "align_corners"):
            at *= 0
        elif self.coordinates == "align_corners":
            at = at * (self.source - 1) / (self.target - 1)
        else:
            at = at / scale if self.coordinates == "asymmetric" else (at + 0.5) / scale - 0.5
        at = np.clip(ROUNDINGS[self.rounding](at) if self.rounding else at, 0, self.source - 1)
        samples = np.empty(voxels.shape, SAMPLE)
        samples["below"], samples["above"], samples["weight"] = np.floor(at), np.ceil(at), at % 1
        return samples
