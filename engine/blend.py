"""The weighted mean of overlapping tiles, kept for only a few classes at each voxel.

A dense mean would need a number for every class and voxel. Instead, each tile hands over its
`BEST` classes at a voxel with their evidence, and the voxel sums them in `SLOTS` slots. The sums
are integers and the tiles come in the plan's order, so every device can follow the same steps.
"""

from __future__ import annotations

import numpy as np

from ..core.plan import Plan, Tile
from ..core.volume import Array, Candidates
from .runner import NO_AGREEMENT, Fused

BEST = 4
SLOTS = 6
FULL = 65535  # the sum that stands for an evidence of one
LOGIT_RANGE = 64  # a lead in logits of this much or more is an evidence of one


def evidence_of(scores: Array, fusion: str) -> tuple[Array, Array]:
    """The `BEST` channels of scores (voxels, channels), best first, and their evidence in 0..1.

    For ``probabilities`` the evidence is the softmax. For ``logits`` it is the lead over the
    fifth-best channel, or over the last if there are fewer, so every channel that is left out
    counts as that one. Of equal scores, the earlier channel comes first.
    """
    order = np.argsort(-scores, axis=1, kind="stable")[:, : BEST + 1]
    top = np.take_along_axis(scores, order, axis=1)
    if fusion == "logits":
        evidence = np.minimum((top - top[:, -1:]) / LOGIT_RANGE, 1)
    else:
        evidence = np.exp(top - top[:, :1]) / np.exp(scores - top[:, :1]).sum(1, keepdims=True)
    return order[:, :BEST], evidence[:, :BEST]


class Blend:
    """The running sums of one volume."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._total = plan, np.zeros(plan.shape, np.float32)
        for tile in plan.tiles:
            self._total[tile.keep.slices] += self._weights(tile)
        self._classes, self._sums = np.zeros((2, self._total.size, SLOTS), np.uint16)

    def shares(self, tile: Tile) -> Array:
        """Over ``tile.keep``: the tile's part of all the weight at each voxel, from 0 to 1."""
        return np.asarray(self._weights(tile) / self._total[tile.keep.slices])

    def add(self, voxels: Array, classes: Array, evidence: Array, shares: Array) -> None:
        """Add one tile's classes and evidence (voxels, BEST) at distinct flat voxel positions.

        An amount is rounded down. It joins the first slot of its class. Failing that, it
        replaces the first of the smallest slots, if it is larger.
        """
        held, sums, rows = self._classes[voxels], self._sums[voxels], np.arange(len(voxels))
        amounts = (evidence * (shares * np.float32(FULL))[:, None]).astype(np.uint16)
        for new, amount in zip(classes.T, amounts.T, strict=True):
            same = held == new[:, None]
            known = same.any(axis=1)
            slot = np.where(known, same.argmax(axis=1), sums.argmin(axis=1))
            before = sums[rows, slot]
            held[rows, slot] = np.where(known | (amount > before), new, held[rows, slot])
            joined = np.minimum(before.astype(np.uint32) + amount, FULL)
            sums[rows, slot] = np.where(known, joined, np.maximum(before, amount))
        self._classes[voxels], self._sums[voxels] = held, sums

    def result(self) -> Fused:
        """The best classes. Of equal sums, the smaller class comes first.

        For ``probabilities`` from several tiles, the agreement is the winner's mean probability.
        """
        keys = np.sort(self._sums.astype(np.uint32) << 16 | ~self._classes, axis=1)
        keys = keys[:, : -BEST - 1 : -1].reshape(*self._plan.shape, BEST)
        best = Candidates(~keys.astype(np.uint16), (keys >> 16).astype(np.uint16))
        winner, agreement = best.classes[..., 0].copy(), None
        if self._plan.fusion == "probabilities" and len(self._plan.tiles) > 1:
            percent = (best.evidence[..., 0].astype(np.uint32) * 100 + FULL // 2) // FULL
            agreement = np.where(winner, percent, NO_AGREEMENT).astype(np.uint8)
        return Fused(winner, agreement, best)

    def _weights(self, tile: Tile) -> Array:
        if self._plan.taper is None:
            return np.ones(tile.keep.size, np.float32)
        kept = zip(self._plan.taper, tile.keep.within(tile.box).slices, strict=True)
        x, y, z = (np.array(weights[part], np.float32) for weights, part in kept)
        return np.asarray(x[:, None, None] * y[:, None] * z)
