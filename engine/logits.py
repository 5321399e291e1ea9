"""The weighted mean of overlapping tiles' logits, as nnU-Net and MONAI take it.

Unlike a probability, the logit of an unlikely class matters: it is how one tile vetoes what
another prefers. Keeping only each tile's best four classes cost 0.03 in Dice against nnU-Net. So
every class is summed, but only over the planes that a later tile will still add to. A finished
plane is reduced to its best classes.
"""

from __future__ import annotations

import numpy as np

from ..core.plan import Plan
from ..core.volume import Array, Candidates
from .runner import Fused

FULL = 65535  # the sum of a class that every tile put first
LOGIT_RANGE = 64  # a class this far behind a tile's best, or farther, gets nothing from that tile
RANKS = 12  # classes kept at each voxel. Interpolating fewer changes labels at their borders


def amounts_of(scores: Array, shares: Array) -> Array:
    """What a tile adds to the sums, as uint16, from its logits (voxels, channels).

    ``shares`` (voxels,) is the tile's part of all the weight at each voxel.
    """
    amounts = scores - (scores.max(axis=1, keepdims=True) - np.float32(LOGIT_RANGE))
    np.maximum(amounts, 0, out=amounts)
    amounts *= (shares * np.float32(FULL / LOGIT_RANGE))[:, None]
    return np.minimum(amounts, FULL, out=amounts).astype(np.uint16)


def rank_sums(sums: Array) -> Candidates:
    """The best `RANKS` classes of sums (..., classes), and their lead over the next best.

    Of equal sums, the smaller class comes first. With `RANKS` classes or fewer, all are kept, and
    their evidence is their sum.
    """
    keys = sums.astype(np.uint32) << 16
    keys |= ~np.arange(sums.shape[-1], dtype=np.uint16)
    keys.sort(axis=-1)
    best = keys[..., : -RANKS - 1 : -1]
    floor = keys[..., -RANKS - 1, None] >> 16 if sums.shape[-1] > RANKS else 0
    return Candidates(~best.astype(np.uint16), ((best >> 16) - floor).astype(np.uint16))


def open_planes(plan: Plan) -> list[range]:
    """For each tile, the planes along x whose sums must be held while it is added."""
    firsts = np.minimum.accumulate([tile.keep.start[0] for tile in plan.tiles][::-1])[::-1]
    stops = np.maximum.accumulate([tile.keep.stop[0] for tile in plan.tiles])
    return [range(first, stop) for first, stop in zip(firsts, stops, strict=True)]


class LogitSums:
    """The running sums of one volume. Call `next_tile` for each of the plan's tiles, in order."""

    def __init__(self, plan: Plan, classes: int) -> None:
        planes = open_planes(plan)
        self._coming = zip(plan.tiles, planes, strict=True)
        self._first, self._depth = 0, plan.shape[0]
        self._sums = np.zeros((max(map(len, planes)), *plan.shape[1:], classes), np.uint16)
        self._best = Candidates(*np.zeros((2, *plan.shape, min(classes, RANKS)), np.uint16))

    def next_tile(self) -> Array:
        """The sums to add to: a uint16 view (x, y, z, classes) over the next tile's ``keep``."""
        tile, planes = next(self._coming)
        self._finish_before(planes.start)
        x, y, z = tile.keep.slices
        return self._sums[x.start - self._first : x.stop - self._first, y, z]

    def result(self) -> Fused:
        self._finish_before(self._depth)
        return Fused(self._best.classes[..., 0].copy(), None, self._best)

    def _finish_before(self, stop: int) -> None:
        """Rank the planes before ``stop``, and move the others to the front of the buffer."""
        done = stop - self._first
        for x, plane in enumerate(self._sums[:done], self._first):
            ranked = rank_sums(plane)
            self._best.classes[x], self._best.evidence[x] = ranked.classes, ranked.evidence
        if done and stop < self._depth:
            for x, plane in enumerate(self._sums):  # one by one, so that NumPy makes no copy
                plane[...] = self._sums[x + done] if x + done < len(self._sums) else 0
        self._first = stop
