"""Predicting each region's Dice from the networks' own probabilities."""

from __future__ import annotations

import numpy as np

from ..core.labels import LabelTable
from ..core.volume import Candidates
from ..engine.blend import FULL

# A network is surer than it should be of heads that it has never seen. This is how much larger
# the error against manual labels is than the one expected; benchmarks/quality.py measures it.
OPTIMISM = 1.5
_EVERY = 5  # voxels; a sample is enough for an estimate


def confidence_by_region(best: Candidates, table: LabelTable) -> dict[int, float]:
    """The Dice to expect against manual labels, from 0 to 1, by label value.

    If the probabilities are right, the true region holds each voxel with its probability. The
    expected overlap with the labelled region follows, and so does the true region's size.
    """
    depth = best.classes.shape[3]
    classes, evidence = (a.reshape(-1, depth)[::_EVERY] for a in (best.classes, best.evidence))
    # Where the background is certain, or nothing was evaluated, no region gains anything.
    rows = np.flatnonzero(classes[:, 0] | evidence[:, 1])
    values, region_of = np.unique(table.values, return_inverse=True)
    regions, probability = region_of[classes[rows]], evidence[rows] / FULL
    labelled = np.bincount(regions[:, 0], minlength=len(values))
    overlap = np.bincount(regions[:, 0], probability[:, 0], len(values))
    true_size = np.bincount(regions.ravel(), probability.ravel(), len(values))
    dice = 2 * overlap / np.maximum(labelled + true_size, 1e-9)
    expected = np.clip(1 - OPTIMISM * (1 - dice), 0, 1).round(4)
    return {int(v): float(d) for v, d in zip(values, expected, strict=True) if v}
