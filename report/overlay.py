"""The labels in colour over every slice of the scan, for consoles and PACS viewers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..core.volume import Array
from .findings import Findings

_OPACITY = 0.4
_RED, _WHITE = (200, 0, 0), (255, 255, 255)


def overlay_slices(scan: Array, labels: Array, findings: Findings) -> Iterator[Array]:
    """Blend each region's colour into a scan. Both arrays are (column, row, slice).

    Yields a uint8 picture (row, column, RGB) for each slice in turn. After a failed check, each
    says so in its pixels, since a picture is easily parted from its comments.
    """
    palette = np.array([label.colour for label in findings.table.classes], np.float32)
    black, white = _window(scan, labels)
    for plane, regions in zip(scan.T, labels.T, strict=True):
        grey = np.clip((np.nan_to_num(plane) - black) / (white - black), 0, 1) * 255
        picture, inside = np.repeat(grey[..., None], 3, axis=2), regions != 0
        colours = palette[findings.table.to_classes(regions[inside])]
        picture[inside] += (colours - picture[inside]) * _OPACITY
        pixels = picture.round().astype(np.uint8)
        yield pixels if findings.passed else _marked_as_failed(pixels)


def _window(scan: Array, labels: Array) -> tuple[float, float]:
    """The intensities to show as black and white. The brain's brightest tissue is light grey."""
    sample, inside = np.nan_to_num(scan[::3, ::3, ::3]), labels[::3, ::3, ::3] != 0
    black = float(np.percentile(sample, 1))
    bright = float(np.percentile(sample[inside] if inside.any() else sample, 98))
    return black, black + (1.15 * abs(bright - black) or 1)


def _marked_as_failed(pixels: Array) -> Array:
    picture = Image.fromarray(pixels)
    size = max(picture.width // 18, 8)
    draw = ImageDraw.Draw(picture)
    draw.rectangle((0, 0, picture.width, size + 3), _RED)
    draw.text((2, 1), "QC FAILED", _WHITE, ImageFont.load_default(size))
    return np.asarray(picture)
