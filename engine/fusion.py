"""The fusion rules on the host. gpu/kernels.cu has their twins.

A network hands over its scores a few thousand voxels at a time, in its own axis order and from
several threads, so no rule ever sees a whole tile of scores.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..core.errors import DeviceError
from ..core.plan import Plan, Tile
from ..core.volume import Array
from .blend import Blend, evidence_of
from .runner import Fused
from .tiles import to_network
from .vote import Ballot

Voxels = Array | slice
NOT_FINITE = (
    "the network produced NaN or infinity, so no labels were made; "
    "use --precision fp32, or run slantrt calibrate on the model"
)


def best_of(scores: Array) -> tuple[Array, Array]:
    """Each row's first largest channel, and its score."""
    channels = scores.argmax(axis=1)
    top = scores[np.arange(len(scores)), channels]
    if not np.isfinite(top).all():  # argmax prefers NaN, so one anywhere shows here
        raise DeviceError(NOT_FINITE)
    return channels, top


def probability_scale(plan: Plan) -> int:
    """The integer that stands for certainty, such that no voxel's sum overflows 16 bits."""
    return 65535 // max(len(voters) for _, voters in plan.cells())


class Fusion(ABC):
    """For each tile in order, call `begin`, then `put` until it is done, then `end`."""

    def __init__(self, plan: Plan, classes: int) -> None:
        self._plan, self._dtype = plan, np.min_scalar_type(classes - 1)

    def begin(self, tile: Tile, classes: tuple[int, ...]) -> Array:
        """Return which voxels of the network's output are wanted."""
        self._tile, self._classes = tile, np.array(classes, self._dtype)
        return to_network(self._begin(), tile)

    @abstractmethod
    def put(self, voxels: Voxels, scores: Array) -> None:
        """Take scores (voxels, channels) at flat positions of the network's output."""

    @abstractmethod
    def end(self) -> None: ...

    @abstractmethod
    def result(self) -> Fused: ...

    def _begin(self) -> Array:
        kept = np.zeros(self._tile.box.size, bool)
        kept[self._tile.keep.within(self._tile.box).slices] = True
        return kept

    def _volume_positions(self, kept: Array) -> Array:
        """For each voxel of the network's output: its flat place in the volume, or else -1."""
        x, y, z = np.ogrid[self._tile.box.slices]
        rows = np.where(kept, (x * self._plan.shape[1] + y) * self._plan.shape[2] + z, -1)
        return to_network(rows, self._tile).ravel()

    def _to_box(self, flat: Array) -> Array:
        turned = flat.reshape(self._tile.network_shape).transpose(np.argsort(self._tile.axes))
        return np.flip(turned, self._tile.flip)


class MajorityVote(Fusion):
    def __init__(self, plan: Plan, classes: int) -> None:
        super().__init__(plan, classes)
        self._ballot = Ballot(plan, classes)

    def _begin(self) -> Array:
        needed, stand_in = self._ballot.next_tile()
        self._votes = to_network(stand_in, self._tile).flatten()
        return needed

    def put(self, voxels: Voxels, scores: Array) -> None:
        self._votes[voxels] = self._classes[best_of(scores)[0]]

    def put_map(self, channels: Array, where: Array | bool = True) -> None:
        """In place of `put`: the best channels, in the shape of the network's output."""
        np.copyto(self._votes.reshape(channels.shape), self._classes.take(channels), where=where)

    def end(self) -> None:
        self._ballot.cast(self._to_box(self._votes))

    def result(self) -> Fused:
        return self._ballot.result()


class MeanProbability(Fusion):
    """Sums are 16-bit integers: half the memory of floats, and the same in any order."""

    def __init__(self, plan: Plan, classes: int) -> None:
        super().__init__(plan, classes)
        self._scale = np.float32(probability_scale(plan))
        self._sums = np.zeros((np.prod(plan.shape), classes), np.uint16)

    def _begin(self) -> Array:
        kept = super()._begin()
        self._rows = self._volume_positions(kept)
        self._spread: Array | None = np.eye(self._sums.shape[1], dtype=np.float32)[self._classes]
        if np.array_equal(self._classes, np.arange(self._sums.shape[1])):
            self._spread = None
        return kept

    def put(self, voxels: Voxels, scores: Array) -> None:
        rows = self._rows[voxels]
        if rows.min() < 0:
            rows, scores = rows[rows >= 0], scores[rows >= 0]
        odds = np.exp(scores - best_of(scores)[1][:, None])
        odds *= self._scale / odds.sum(axis=1, keepdims=True)
        shares = odds.astype(np.uint16)
        self._sums[rows] += shares if self._spread is None else (shares @ self._spread).astype("u2")

    def end(self) -> None:
        del self._rows

    def result(self) -> Fused:
        return Fused(self._sums.argmax(axis=1).astype(self._dtype).reshape(self._plan.shape))


class WeightedMean(Fusion):
    """The plan's taper weights the probabilities or logits. `Blend` holds the sums."""

    def __init__(self, plan: Plan, classes: int) -> None:
        super().__init__(plan, classes)
        self._blend = Blend(plan)

    def _begin(self) -> Array:
        kept, tile = super()._begin(), self._tile
        shares = np.zeros(tile.box.size, np.float32)
        shares[tile.keep.within(tile.box).slices] = self._blend.shares(tile)
        self._rows, self._shares = self._volume_positions(kept), to_network(shares, tile).ravel()
        return kept

    def put(self, voxels: Voxels, scores: Array) -> None:
        best_of(scores)  # refuses what is not finite
        rows, shares = self._rows[voxels], self._shares[voxels]
        kept = rows >= 0
        channels, evidence = evidence_of(scores[kept], self._plan.fusion)
        self._blend.add(rows[kept], self._classes[channels], evidence, shares[kept])

    def end(self) -> None:
        del self._rows, self._shares

    def result(self) -> Fused:
        return self._blend.result()


class Strongest(Fusion):
    """Scores are probabilities. A voxel takes the highest above 0.5; a tie, the smaller class."""

    def __init__(self, plan: Plan, classes: int) -> None:
        super().__init__(plan, classes)
        self._best = np.full(plan.shape, 0.5, np.float32)
        self._winner = np.zeros(plan.shape, self._dtype)

    def _begin(self) -> Array:
        self._top = np.zeros(self._tile.box.voxels, np.float32)
        self._votes = np.zeros(self._tile.box.voxels, self._dtype)
        return super()._begin()

    def put(self, voxels: Voxels, scores: Array) -> None:
        channels, self._top[voxels] = best_of(scores)
        self._votes[voxels] = self._classes[channels]

    def end(self) -> None:
        keep = self._tile.keep
        part = keep.within(self._tile.box).slices
        top, votes = self._to_box(self._top)[part], self._to_box(self._votes)[part]
        best, winner = self._best[keep.slices], self._winner[keep.slices]
        better = (top > best) | ((top == best) & (votes < winner))
        best[better], winner[better] = top[better], votes[better]

    def result(self) -> Fused:
        return Fused(self._winner)


def start_fusion(plan: Plan, classes: int) -> Fusion:
    rules: dict[str, type[Fusion]] = {
        "vote": MajorityVote,
        "mean": MeanProbability,
        "strongest": Strongest,
        "probabilities": WeightedMean,
        "logits": WeightedMean,
    }
    return rules[plan.fusion](plan, classes)
