"""Volumes that lie far from those of the rest of a cohort."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..api.records import Record
from ..core.labels import LabelTable
from ..core.volume import Array

FEWEST_SCANS = 5
# In robust standard deviations. The customary 3.5 is for one measure, and a scan has over 130.
THRESHOLD = 5.0
# The least standard deviation of a log volume. Scanning one head twice changes it about this much.
_LEAST_SPREAD = 0.02
_OFFSET_MM3 = 100  # added before the logarithm, so that a few voxels never make an outlier


@dataclass(frozen=True)
class Outlier:
    """One volume of one scan that is unusual in its cohort."""

    measure: str
    ratio: float  # to the cohort's median

    def __str__(self) -> str:
        return f"{self.measure} {self.ratio - 1:+.0%}"


def find_outliers(records: Sequence[Record], table: LabelTable) -> list[list[Outlier]]:
    """Each scan's outliers, the most extreme first. The records must all be of one model.

    The total and the intracranial volume are compared as they are. Regions are compared as shares
    of the total, so that a large head is not an outlier in every region. The comparison is by the
    median and the median absolute deviation of the logarithms, which outliers hardly move.
    """
    regions = table.regions
    keys = [str(label.value) for label in regions]
    volumes = np.array([[record.volumes.get(key, 0) for key in keys] for record in records], float)
    total = np.log(volumes.sum(axis=1, keepdims=True).clip(0) + _OFFSET_MM3)
    intracranial = np.log([[record.intracranial_mm3 or np.nan] for record in records])
    measures = np.hstack([total, intracranial, np.log(volumes.clip(0) + _OFFSET_MM3) - total])
    names = ["Total volume", "Intracranial volume", *(label.name for label in regions)]
    offsets, scores = np.stack([_deviations(column) for column in measures.T], axis=-1)
    return [
        [
            Outlier(names[column], float(np.exp(offset[column])))
            for column in sorted(np.flatnonzero(score > THRESHOLD), key=lambda c: -score[c])
        ]
        for offset, score in zip(offsets, scores, strict=True)
    ]


def _deviations(values: Array) -> Array:
    """(2, scans): each value less the median, and that distance in robust standard deviations.

    Values may be NaN, for unknown. If too few are known, all deviations are zero.
    """
    known = np.isfinite(values)
    if known.sum() < FEWEST_SCANS:
        return np.zeros((2, len(values)))
    offsets = np.where(known, values - np.median(values[known]), 0)
    spread = max(1.4826 * float(np.median(abs(offsets[known]))), _LEAST_SPREAD)
    return np.stack([offsets, abs(offsets) / spread])
