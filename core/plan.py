"""Which crops a bundle's networks see, and how their answers are fused."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Literal

from .errors import InputError
from .volume import Triple, triple

MNI_SHAPE = (172, 220, 156)
SLANT_TILE = (96, 128, 88)
XYZ = (0, 1, 2)
MAX_TILES = 1 << 15  # five folds with eight mirrorings make 40 for each window
MAX_VOTES = 127  # on one voxel

Key = tuple[str, Triple]
Fusion = Literal["vote", "mean", "strongest", "probabilities", "logits"]


@dataclass(frozen=True)
class Box:
    start: Triple
    size: Triple

    @property
    def stop(self) -> Triple:
        return triple(a + n for a, n in zip(self.start, self.size, strict=True))

    @property
    def voxels(self) -> int:
        return math.prod(self.size)

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.stop))

    def within(self, outer: Box) -> Box:
        """This box, counted from the corner of ``outer``."""
        return Box(triple(a - b for a, b in zip(self.start, outer.start, strict=True)), self.size)

    def contains(self, inner: Box) -> bool:
        edges = zip(self.start, inner.start, inner.stop, self.stop, strict=True)
        return all(a <= b < c <= d for a, b, c, d in edges)


@dataclass(frozen=True)
class Tile:
    """One pass of one network."""

    network: str
    box: Box  # where its answer lies in the volume
    keep: Box  # the part of that box which counts
    axes: Triple = XYZ  # the network's axis i is the volume's axis axes[i]
    source: Triple | None = None  # where its input starts, if not at box.start
    flip: tuple[int, ...] = ()  # volume axes that are reversed for the network, and back after it
    swap_sides: bool = False  # the network's left and right classes are exchanged
    position: str | None = None  # names the array of positions.npz that is its second input

    @property
    def crop(self) -> Box:
        return Box(self.source or self.box.start, self.box.size)

    @property
    def network_shape(self) -> Triple:
        return triple(self.box.size[axis] for axis in self.axes)

    @property
    def key(self) -> Key:
        """Tiles with one key can share a compiled network."""
        return self.network, self.network_shape


@dataclass(frozen=True)
class Plan:
    """Tiles run in this order. A full-volume network is a plan with one tile.

    ``vote`` takes the majority, and a tie goes to the smaller class. ``mean`` averages
    probabilities. ``strongest`` takes the most probable answer above one half.
    ``probabilities`` and ``logits`` take a weighted mean of those, as engine/blend.py describes,
    and keep each voxel's best few classes for the way back to the scan's grid.
    """

    shape: Triple
    tiles: tuple[Tile, ...]
    fusion: Fusion = "vote"
    rescale_tiles: bool = False  # stretch each crop to 0..255 by its own extremes
    # In a weighted mean, a tile's weights along each volume axis; a voxel's is their product.
    taper: tuple[tuple[float, ...], tuple[float, ...], tuple[float, ...]] | None = None
    least_weight: float = 0.0  # a product of the taper that is smaller is raised to this

    def __post_init__(self) -> None:
        if not 0 < len(self.tiles) <= MAX_TILES:
            raise InputError(f"a plan needs 1 to {MAX_TILES} tiles, not {len(self.tiles)}")
        for tile in self.tiles:
            inside = Box((0, 0, 0), self.shape).contains(tile.box) and tile.box.contains(tile.keep)
            if not inside or sorted(tile.axes) != [0, 1, 2] or min(tile.crop.start) < 0:
                raise InputError(f"tile {tile.network} does not fit a volume of {self.shape}")
            if not set(tile.flip) <= set(XYZ):
                raise InputError(f"tile {tile.network} flips the axes {tile.flip}; use 0, 1 or 2")
            if self.taper and tuple(map(len, self.taper)) != tile.box.size:
                raise InputError(f"the plan's taper does not have the size of tile {tile.network}")
        if self.taper and not all(0 < w <= 1 for weights in self.taper for w in weights):
            raise InputError("the plan's taper needs weights above 0 and up to 1")

    @property
    def input_shape(self) -> Triple:
        if all(tile.source is None for tile in self.tiles):
            return self.shape
        return triple(max(tile.crop.stop[axis] for tile in self.tiles) for axis in XYZ)

    def cells(self) -> list[tuple[Box, list[int]]]:
        """The volume cut into boxes, each with the tiles that vote on the whole of it."""
        spans = []
        for axis in XYZ:
            kept = [(tile.keep.start[axis], tile.keep.stop[axis]) for tile in self.tiles]
            cuts = itertools.pairwise(sorted({edge for span in kept for edge in span}))
            spans.append(
                [(a, b - a, {i for i, k in enumerate(kept) if k[0] <= a < k[1]}) for a, b in cuts]
            )
        cells = []
        for parts in itertools.product(*spans):
            start, size, covering = zip(*parts, strict=True)
            if len(voters := set.intersection(*covering)) > MAX_VOTES:
                raise InputError(f"{len(voters)} tiles overlap, and the limit is {MAX_VOTES}")
            if voters:
                cells.append((Box(triple(start), triple(size)), sorted(voters)))
        return cells


@dataclass(frozen=True)
class Windows:
    """How to cover a volume whose shape is known only when the scan arrives."""

    size: Triple | None = None  # a fixed window, slid with overlap; None takes the whole volume
    multiple: int = 1  # the volume is padded to a multiple of this
    halo: int | None = None  # the network's reach, if a large volume may be cut into slabs
    max_voxels: int = 8_000_000  # of one such slab

    def padded(self, shape: Triple) -> Triple:
        return triple(side + -side % self.multiple for side in shape)

    def plan(self, like: Plan, shape: Triple) -> Plan:
        """The networks and views of ``like``, laid over ``shape``."""
        padded = self.padded(shape)
        if self.size:
            padded = triple(map(max, shape, self.size))
            counts = [
                math.ceil((n - w) / (0.75 * w)) + 1 for n, w in zip(padded, self.size, strict=True)
            ]
            boxes = list(
                spread(padded, self.size, triple(counts), overlap=like.fusion == "mean").values()
            )
        else:
            boxes = self._slabs(padded)
        views = dict.fromkeys((tile.network, tile.axes) for tile in like.tiles)
        tiles = tuple(Tile(name, *box, axes) for name, axes in views for box in boxes)
        return replace(like, shape=padded, tiles=tiles)

    def _slabs(self, shape: Triple) -> list[tuple[Box, Box]]:
        size, counts = list(shape), [1, 1, 1]
        while self.halo is not None and math.prod(size) > self.max_voxels:
            axis = size.index(max(size))
            counts[axis] += 1
            size[axis] = math.ceil((shape[axis] - 2 * self.halo) / counts[axis]) + 2 * self.halo
            size[axis] += -size[axis] % self.multiple
        return list(spread(shape, triple(size), triple(counts), overlap=False).values())


def spread(
    shape: Triple, size: Triple, counts: Triple, overlap: bool
) -> dict[str, tuple[Box, Box]]:
    """Evenly spaced boxes and the parts to keep, by SLANT's names (``1_1_1``...), corners first.

    Without ``overlap``, neighbours split what they share. Corners go first because early votes
    then decide the most voxels.
    """
    spans = []
    for side, width, count in zip(shape, size, counts, strict=True):
        if width > side or width * count < side:
            raise InputError(f"{counts} tiles of {size} cannot cover a volume of {shape}")
        starts = [(side - width) * i // max(1, count - 1) for i in range(count)]
        cuts = [0, *((a + width + b) // 2 for a, b in itertools.pairwise(starts)), side]
        kept = [(a, a + width) for a in starts] if overlap else list(itertools.pairwise(cuts))
        spans.append(list(zip(starts, kept, strict=True)))

    def depth(index: tuple[int, ...]) -> int:
        return sum(0 < i < count - 1 for i, count in zip(index, counts, strict=True))

    boxes = {}
    for index in sorted(itertools.product(*map(range, counts)), key=depth):
        corner, keep = zip(*(spans[axis][i] for axis, i in enumerate(index)), strict=True)
        boxes["_".join(str(i + 1) for i in index)] = (
            Box(triple(corner), size),
            Box(triple(a for a, _ in keep), triple(b - a for a, b in keep)),
        )
    return boxes


def slant_boxes(
    tiles: int, shape: Triple = MNI_SHAPE, size: Triple = SLANT_TILE
) -> dict[str, tuple[Box, Box]]:
    """SLANT's 27 overlapping tiles, or its 8 corner tiles, which each keep one octant."""
    if tiles == 27:
        return spread(shape, size, (3, 3, 3), overlap=True)
    corners = spread(shape, size, (2, 2, 2), overlap=False)
    return {name.replace("2", "3"): boxes for name, boxes in corners.items()}
