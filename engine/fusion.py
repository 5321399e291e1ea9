"""The rules that fuse overlapping tiles, on the host. gpu/kernels.cu has the same for a GPU.

A network hands over its scores a few thousand voxels at a time, in its own axis order, so no rule
ever sees a whole tile of scores.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ..core.plan import Plan, Tile
from ..core.volume import Array
from .blend import BEST, SLOTS, Blend, TileWeights, evidence_of
from .logits import RANKS, LogitSums, amounts_of, open_planes
from .native.library import Kernels
from .runner import Fused, NotFinite
from .tiles import to_network
from .vote import Ballot

Voxels = Array | slice


def best_of(scores: Array) -> tuple[Array, Array]:
    """Each row's first largest channel, and its score."""
    channels = scores.argmax(axis=1)
    top = scores[np.arange(len(scores)), channels]
    if not np.isfinite(top).all():  # argmax prefers NaN, so one anywhere shows here
        raise NotFinite
    return channels, top


def probability_scale(plan: Plan) -> int:
    """The integer that stands for certainty, such that no voxel's sum overflows 16 bits."""
    return 65535 // max(len(voters) for _, voters in plan.cells())


def _spreading(classes: Array, count: int) -> Array | None:
    """A matrix (channels, count) that marks each channel's class. None for the identity."""
    same = np.array_equal(classes, np.arange(count))
    return None if same else np.eye(count, dtype=np.float32)[classes]


class Fusion(ABC):
    """Combines the answers of a plan's tiles into one class for each voxel.

    For each tile in order, call `begin`, then `put` until the tile is done, then `end`.
    """

    def __init__(self, plan: Plan, classes: int) -> None:
        self._plan, self._dtype = plan, np.min_scalar_type(classes - 1)

    @staticmethod
    def memory(plan: Plan, classes: int) -> int:
        """About how many bytes it holds at most, with its result."""
        return 8 * math.prod(plan.shape) + 2 * sum(tile.box.voxels for tile in plan.tiles)

    def begin(self, tile: Tile, classes: tuple[int, ...]) -> Array:
        """Start a tile, and return a mask of the voxels of the network's output that count.

        ``classes`` gives the class of each output channel.
        """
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
    """Each tile votes for its best class. A tie goes to the smaller class."""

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
        """Take the best channel of every voxel of the network's output, in place of `put`."""
        np.copyto(self._votes.reshape(channels.shape), self._classes.take(channels), where=where)

    def end(self) -> None:
        self._ballot.cast(self._to_box(self._votes))

    def result(self) -> Fused:
        return self._ballot.result()


class MeanProbability(Fusion):
    """Each voxel takes the class with the highest mean probability over its tiles.

    The sums are 16-bit integers, which take half the memory of floats and are the same in any
    order.
    """

    def __init__(self, plan: Plan, classes: int) -> None:
        super().__init__(plan, classes)
        self._scale = np.float32(probability_scale(plan))
        self._sums = np.zeros((np.prod(plan.shape), classes), np.uint16)

    @staticmethod
    def memory(plan: Plan, classes: int) -> int:
        return math.prod(plan.shape) * (2 * classes + 10)

    def _begin(self) -> Array:
        kept = super()._begin()
        self._rows = self._volume_positions(kept)
        self._spread = _spreading(self._classes, self._sums.shape[1])
        return kept

    def put(self, voxels: Voxels, scores: Array) -> None:
        rows = self._rows[voxels]
        if (rows < 0).any():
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
    """A mean in which the plan's taper weights each tile."""

    def __init__(self, plan: Plan, classes: int) -> None:
        super().__init__(plan, classes)
        self._weights = TileWeights(plan)
        self._shares: Array | None = None

    def shares(self, needed: Array | bool = True) -> Array:
        """The tile's share of the weight at each ``needed`` voxel, in the network's axes."""
        shares = to_network(self._weights.shares(self._tile), self._tile)
        shares *= needed
        return shares

    def end(self) -> None:
        self._shares = None

    def _in_view(self, array: Array) -> Array:
        """An array (x, y, z, n) over the tile's box, as the network sees it."""
        return np.flip(array, self._tile.flip).transpose(*self._tile.axes, 3)

    def _locate(self, voxels: Voxels) -> tuple[Array, tuple[Array, ...], Array]:
        """Which of these voxels count, and the volume coordinates and the shares of those."""
        tile = self._tile
        if self._shares is None:
            self._shares = self.shares().ravel()
        flat = np.arange(*voxels.indices(tile.box.voxels)) if isinstance(voxels, slice) else voxels
        kept = self._shares[flat] > 0
        seen = dict(zip(tile.axes, np.unravel_index(flat[kept], tile.network_shape), strict=True))
        start, stop = tile.box.start, tile.box.stop
        at = (stop[a] - 1 - seen[a] if a in tile.flip else start[a] + seen[a] for a in range(3))
        return kept, tuple(at), self._shares[flat[kept]]


class WeightedProbabilities(WeightedMean):
    """A weighted mean of the tiles' probabilities, whose sums a `Blend` holds."""

    def __init__(self, plan: Plan, classes: int) -> None:
        super().__init__(plan, classes)
        self._blend = Blend(plan)
        self.kernels: Kernels | None = None  # these and the threads sort the result
        self.threads = 1

    @staticmethod
    def memory(plan: Plan, classes: int) -> int:
        return math.prod(plan.shape) * (4 * SLOTS + 4 * BEST + 8)

    def slots(self) -> Array:
        """The tile's part of `Blend.slots` as the network sees it, for the kernels to add to."""
        return self._in_view(self._blend.slots[self._tile.box.slices])

    def put(self, voxels: Voxels, scores: Array) -> None:
        best_of(scores)  # refuses what is not finite
        self.put_best(voxels, *evidence_of(scores))

    def put_best(self, voxels: Voxels, channels: Array, evidence: Array) -> None:
        """Take what `evidence_of` makes of the scores, in place of `put`."""
        kept, at, shares = self._locate(voxels)
        rows = np.ravel_multi_index(at, self._plan.shape)
        self._blend.add(rows, self._classes[channels[kept]], evidence[kept], shares)

    def result(self) -> Fused:
        return self._blend.result(self.kernels, self.threads)


class WeightedLogits(WeightedMean):
    """A weighted mean of the tiles' logits, whose sums a `LogitSums` holds."""

    def __init__(self, plan: Plan, classes: int) -> None:
        super().__init__(plan, classes)
        self._logits = LogitSums(plan, classes)

    @staticmethod
    def memory(plan: Plan, classes: int) -> int:
        sums = 2 * classes * max(map(len, open_planes(plan))) * math.prod(plan.shape[1:])
        return sums + math.prod(plan.shape) * (4 * min(classes, RANKS) + 6)

    def _begin(self) -> Array:
        self._sums = self._logits.next_tile()
        self._spread = _spreading(self._classes, self._sums.shape[3])
        return super()._begin()

    def sums(self) -> Array | None:
        """The sums (x, y, z, channels) in the network's axes, for the kernels to add to.

        It is None unless the tile counts everywhere and its channels are the classes.
        """
        plain = self._spread is None and self._tile.keep == self._tile.box
        return self._in_view(self._sums) if plain else None

    def put(self, voxels: Voxels, scores: Array) -> None:
        best_of(scores)  # refuses what is not finite
        kept, at, shares = self._locate(voxels)
        amounts = amounts_of(scores[kept], shares)
        if self._spread is not None:  # a class with several channels takes the largest
            amounts = np.stack([amounts[:, own > 0].max(1, initial=0) for own in self._spread.T], 1)
        self._sums[tuple(np.subtract(at, np.reshape(self._tile.keep.start, (3, 1))))] += amounts

    def result(self) -> Fused:
        return self._logits.result()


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


RULES: dict[str, type[Fusion]] = {
    "vote": MajorityVote,
    "mean": MeanProbability,
    "strongest": Strongest,
    "probabilities": WeightedProbabilities,
    "logits": WeightedLogits,
}


def start_fusion(plan: Plan, classes: int) -> Fusion:
    """An empty fusion by the plan's rule, for a label table of so many classes."""
    return RULES[plan.fusion](plan, classes)
