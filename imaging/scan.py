"""A scan as it was read, and the choices that a reader may need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.volume import Array, Volume

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Scan:
    volume: Volume  # in the file's own voxel order
    warnings: tuple[str, ...] = ()
    nifti_header: Any = None  # whose geometry the labels must repeat
    dicom: Any = None  # a formats.dicom.Series


@dataclass(frozen=True)
class Choices:
    """What the user decides where a file is ambiguous."""

    series: str | None = None
    frame: int | None = None
    orientation: str | None = None  # "qform", "sform", or axis codes such as "RAS"

    def __post_init__(self) -> None:
        if self.orientation not in (None, "qform", "sform"):
            self.directions()

    def directions(self) -> Array | None:
        """The 3x3 matrix that the axis codes describe, if they were given."""
        if self.orientation in (None, "qform", "sform"):
            return None
        places = ["RLAPSI".find(code) for code in str(self.orientation).upper()]
        if sorted(place // 2 for place in places) != [0, 1, 2]:
            raise InputError(
                f"unknown orientation {self.orientation!r}; use qform, sform, or the direction "
                "in which each voxel axis grows, such as RAS or LPI"
            )
        return np.stack([np.eye(3)[place // 2] * (-1) ** place for place in places], axis=1)

    def index_of_volume(self, shape: Sequence[int]) -> tuple[Any, ...]:
        """How to index an array of this shape to get one 3D volume."""
        if len(shape) < 3 or min(shape[:3]) < 2:
            raise InputError(f"the image is 2D ({' x '.join(map(str, shape))}); give a 3D scan")
        frames = int(np.prod(shape[3:]))
        if self.frame is None and frames > 1:
            raise InputError(
                f"it is a 4D series of {frames} volumes; choose one with --frame 0 to {frames - 1}"
            )
        if not 0 <= (self.frame or 0) < frames:
            raise InputError(f"there is no frame {self.frame}; use 0 to {frames - 1}")
        rest = np.unravel_index(self.frame or 0, shape[3:], order="F") if len(shape) > 3 else ()
        return (slice(None),) * 3 + tuple(map(int, rest))


def no_orientation(cause: str) -> InputError:
    return InputError(
        f"{cause}, so left and right cannot be told apart; say where the voxel axes point "
        "with --orientation, such as RAS"
    )
