"""The preprocessing steps of a network that was trained elsewhere.

Such a network must see what its own toolkit would have shown it, so its recipe lists that
toolkit's steps in their order. imaging/steps.py carries them out. Triples follow the axes that
the volume has when the step is reached, and ``str(step)`` describes a step for the user.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from .errors import InputError
from .volume import Triple

MAX_SIDE = 4096  # voxels along one axis of a grid or a window


def check_axis_codes(codes: str) -> None:
    """Refuse anything but three letters that name the direction of each array axis."""
    if len(codes) != 3 or not all(set(codes) & set(pair) for pair in ("LR", "PA", "IS")):
        raise InputError(
            f"the orientation {codes!r} is not one letter each of L/R, P/A and I/S, such as RAS"
        )


def check_size(name: str, size: tuple[int, ...]) -> None:
    if len(size) != 3 or not all(0 < side <= MAX_SIDE for side in size):
        raise InputError(f"the {name} {size} is not three sizes from 1 to {MAX_SIDE} voxels")


@dataclass(frozen=True)
class Orient:
    """Permute and flip the axes. Each code is the direction that an index grows towards."""

    codes: str
    kind: Literal["orient"] = "orient"

    def __post_init__(self) -> None:
        check_axis_codes(self.codes)

    def __str__(self) -> str:
        return f"turn to {self.codes}"


@dataclass(frozen=True)
class Crop:
    """Keep the smallest box around the voxels that are not zero, or that are above zero."""

    around: Literal["non-zero", "positive"]
    kind: Literal["crop"] = "crop"

    def __str__(self) -> str:
        return f"crop to the {self.around} voxels"


@dataclass(frozen=True)
class Fit:
    """Crop or pad with zeros, evenly at both ends, to a fixed shape."""

    shape: Triple
    kind: Literal["fit"] = "fit"

    def __post_init__(self) -> None:
        check_size("shape", self.shape)

    def __str__(self) -> str:
        return f"crop or pad to {by(self.shape)}"


@dataclass(frozen=True)
class Resample:
    """Change the voxel size.

    Attributes:
        spacing: The new voxel size in mm.
        anchor: What stays in place. With ``corner`` it is the volume's first corner, and small
            voxels are averaged first so that nothing aliases. With ``centre`` it is the centre of
            the first voxel, as in MONAI. With ``extent`` it is both ends of each axis, as in
            nnU-Net, so the voxel size is only close to ``spacing``.
        order: 0 is nearest neighbour, 1 linear, and 3 a cubic spline clipped to the data's range.
        anisotropy: If the voxels before or after are over this many times longer along one axis
            than along another, that axis takes the nearest slice, both ways.
        back: How class scores return to the scan's grid.
    """

    spacing: tuple[float, float, float]
    anchor: Literal["corner", "centre", "extent"] = "corner"
    order: Literal[0, 1, 3] = 1
    anisotropy: float | None = None
    back: Literal["linear", "nearest"] = "linear"
    kind: Literal["resample"] = "resample"

    def __post_init__(self) -> None:
        if len(self.spacing) != 3 or not all(0.001 <= side <= 1000 for side in self.spacing):
            raise InputError(f"the spacing {self.spacing} is not three voxel sizes in mm")

    def __str__(self) -> str:
        method = {0: "nearest neighbour", 1: "linear", 3: "cubic"}[self.order]
        return f"resample to {by(self.spacing)} mm ({method})"


@dataclass(frozen=True)
class Standardise:
    """A z-score of all voxels, or of some, which leaves the others at zero.

    ``filled`` means the non-zero voxels and the holes that they enclose.
    """

    over: Literal["all", "non-zero", "filled"]
    kind: Literal["standardise"] = "standardise"

    def __str__(self) -> str:
        return f"z-score of {self.over.replace('filled', 'non-zero or enclosed')} voxels"


@dataclass(frozen=True)
class Rescale:
    """Map two intensities, or two percentiles of the volume, linearly onto two others."""

    source: tuple[float, float]
    target: tuple[float, float] = (0.0, 1.0)
    percentiles: bool = False
    clip: bool = True  # to the target
    kind: Literal["rescale"] = "rescale"

    def __post_init__(self) -> None:
        low, high = self.source
        usable = low < high and all(map(math.isfinite, (low, high, *self.target)))
        if not usable or (self.percentiles and not 0 <= low < high <= 100):
            raise InputError(f"cannot {self}; give the lower number first")

    def __str__(self) -> str:
        what = "percentiles" if self.percentiles else "intensities"
        ends = "{:g} and {:g} to {:g} and {:g}".format(*self.source, *self.target)
        return f"map the {what} {ends}" + (", and clip" if self.clip else "")


IntensityStep = Standardise | Rescale
Step = Orient | Crop | Fit | Resample | Standardise | Rescale
DEFAULT_PERCENTILES = (2.0, 98.0)


def intensity_steps(
    name: str, percentiles: tuple[float, float] = DEFAULT_PERCENTILES
) -> tuple[IntensityStep, ...] | None:
    """The steps of a named intensity recipe, or None if it needs more than the scan itself."""
    recipes: dict[str, tuple[IntensityStep, ...]] = {
        "none": (),
        "minmax": (Rescale((0.0, 100.0), percentiles=True),),
        "percentile": (Rescale(percentiles, percentiles=True),),
        "zscore": (Standardise("all"),),
        "zscore-nonzero": (Standardise("non-zero"),),
    }
    return recipes.get(name)


def by(sides: tuple[float, ...]) -> str:
    """Sizes as people write them, such as ``96x128x88``."""
    return "x".join(f"{side:g}" for side in sides)
