"""Comparing two label files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.label_files import read_label_table
from ..core.labels import braincolor
from ..core.volume import Volume, apply_affine
from ..imaging.read import read_volume
from ..imaging.resample import box_corners, to_ras
from .metrics import compare_labels
from .volumes import as_text, encode_csv


def _read_labels(path: Path) -> Volume:
    volume = to_ras(read_volume(path))
    with np.errstate(invalid="ignore"):
        values = volume.data.astype(np.int32)
    if not np.array_equal(values, volume.data):
        raise InputError(f"{path}: its values are not whole numbers, so it is not a label image")
    return volume.with_data(values)


def compare(labels: Path, reference: Path, table: Path | None) -> bytes:
    """Measure how two label images agree, region by region.

    Args:
        labels: A label image.
        reference: Another on the same grid, in any axis order.
        table: A label table that picks and names the regions. Without one, BrainCOLOR's names
            are used if all the values of ``labels`` are BrainCOLOR's.

    Returns:
        A CSV in UTF-8, with Dice and surface distances in mm for each region, and their means.

    Raises:
        InputError: A file cannot be read, the grids differ, or there are no regions.
    """
    first, second = _read_labels(labels), _read_labels(reference)
    corners = box_corners(first.shape)
    apart = np.abs(apply_affine(first.affine, corners) - apply_affine(second.affine, corners)).max()
    if first.shape != second.shape or apart > 0.1 * first.spacing.min():
        raise InputError(
            f"{labels} and {reference} are on different grids ({first.shape} and {second.shape}, "
            f"{apart:.1f} mm apart); resample one onto the other"
        )
    names = {r.value: r.name for r in (read_label_table(table) if table else braincolor()).regions}
    rows = compare_labels(first.data, second.data, first.spacing)
    if table:
        rows = [row for row in rows if row.label in names]
    elif not names.keys() >= set(np.unique(first.data[first.data != 0]).tolist()):
        names = {}
    elif len(names.keys() & {row.label for row in rows}) > len(names) // 2:
        rows = [row for row in rows if row.label in names]  # SLANT counts the rest as background
    if not rows:
        raise InputError(f"{labels} and {reference} hold no regions to compare")
    figures = np.array([(r.dice, r.mean_surface_distance, r.hausdorff_distance) for r in rows])
    means = np.ma.masked_invalid(figures).mean(axis=0).filled(np.nan)
    titles = [*((r.label, as_text(names.get(r.label, ""))) for r in rows), ("mean", "")]
    lines = [
        (*title, *("" if np.isnan(x) else f"{x:.4f}" for x in values))
        for title, values in zip(titles, (*figures, means), strict=True)
    ]
    return encode_csv(
        [("label", "name", "dice", "mean_surface_distance_mm", "hausdorff_mm"), *lines]
    )
