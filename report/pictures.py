"""Slices through a scan, with the labels or the tiles' agreement laid over them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.labels import LabelTable
from ..core.volume import Array, Volume, apply_affine
from ..engine.runner import NO_AGREEMENT
from ..imaging.prepare import BRAIN_CENTRE
from ..imaging.resample import resample

_SIDE_MM = 200
_PIXELS = 400
# For each plane: its offset from the centre, and the directions of rightwards and downwards.
_PLANES = {
    "sagittal": ((-12, 0, 0), (0, 1, 0), (0, 0, -1)),
    "coronal": ((0, 2, 0), (1, 0, 0), (0, 0, -1)),
    "axial": ((0, 0, -4), (1, 0, 0), (0, -1, 0)),
}
SIDES = {"sagittal": "PA", "coronal": "LR", "axial": "LR"}
DISAGREEMENT = (255, 40, 0)


@dataclass(frozen=True, eq=False)
class Slices:
    """Three planes through the head, set upright. Each entry is (rows, columns)."""

    grey: dict[str, Array]
    labels: dict[str, Array]
    agreement: dict[str, Array] | None


def take_slices(image: Volume, labels: Volume, agreement: Volume | None, to_scan: Array) -> Slices:
    """Cut the planes that the report shows. ``to_scan`` maps the template's RAS to the scan's."""

    def planes(
        volume: Volume, order: int, change: Callable[[Array], Array] = np.asarray
    ) -> dict[str, Array]:
        shape = (_PIXELS, _PIXELS, 1)
        return {
            name: change(
                resample(volume, shape, to_scan @ _plane(*plane), order=order).data[..., 0]
            )
            for name, plane in _PLANES.items()
        }

    grey = planes(image, 1)
    white = np.percentile([plane[100:300, 100:300] for plane in grey.values()], 90) * 1.25
    return Slices(
        {name: np.clip(plane / (white or 1) * 255, 0, 255) for name, plane in grey.items()},
        planes(labels, 0),
        # Inverted around the resampling, so that what lies outside reads as "none".
        planes(agreement.with_data(~agreement.data), 0, np.invert) if agreement else None,
    )


def _plane(offset: tuple, rightwards: tuple, downwards: tuple) -> Array:
    affine, step = np.eye(4), _SIDE_MM / _PIXELS
    affine[:3, :3] = np.stack([downwards, rightwards, np.cross(downwards, rightwards)], 1) * step
    affine[:3, 3] = (
        BRAIN_CENTRE + offset - apply_affine(affine, np.array([_PIXELS / 2, _PIXELS / 2, 0]))
    )
    return affine


def _blend(grey: Array, colour: Array, opacity: Array) -> Array:
    grey, opacity = grey[..., None], opacity[..., None]
    return np.asarray(grey + (colour - grey) * opacity, np.uint8)


def overlays(slices: Slices, table: LabelTable) -> dict[str, Array]:
    palette = np.array([label.colour for label in table.classes], np.float32)
    return {
        name: _blend(slices.grey[name], palette[table.to_classes(labels)], (labels != 0) * 0.5)
        for name, labels in slices.labels.items()
    }


def disagreements(slices: Slices) -> dict[str, Array]:
    """Red where tiles disagree: fully so where only half of them voted for the winner."""
    pictures = {}
    for name, percent in (slices.agreement or {}).items():
        opacity = np.where(percent == NO_AGREEMENT, 0, np.clip((100.0 - percent) / 50, 0, 1))
        pictures[name] = _blend(slices.grey[name] * 0.75, np.array(DISAGREEMENT), opacity)
    return pictures
