"""Which crops a bundle's networks see, and how their answers are fused."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from .errors import InputError
from .steps import check_size
from .volume import Triple, triple

MNI_SHAPE = (172, 220, 156)
SLANT_TILE = (96, 128, 88)
TYPICAL_SCAN = (181, 217, 181)  # a head at 1 mm, for when no scan is at hand
XYZ = (0, 1, 2)
MAX_TILES = 1 << 15  # five folds with eight mirrorings make 40 for each window
MAX_VOTES = 127  # on one voxel

Key = tuple[str, Triple]
Taper = tuple[tuple[float, ...], tuple[float, ...], tuple[float, ...]]
Fusion = Literal["vote", "mean", "strongest", "probabilities", "logits"]


@dataclass(frozen=True)
class Box:
    """A block of voxels, along the volume's axes."""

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

    @property
    def in_channels(self) -> tuple[slice, ...]:
        """`slices` for an array (channels, x, y, z)."""
        return slice(None), *self.slices

    def within(self, outer: Box) -> Box:
        """This box, counted from the corner of ``outer``."""
        return Box(triple(a - b for a, b in zip(self.start, outer.start, strict=True)), self.size)

    def contains(self, inner: Box) -> bool:
        edges = zip(self.start, inner.start, inner.stop, self.stop, strict=True)
        return all(a <= b < c <= d for a, b, c, d in edges)


@dataclass(frozen=True)
class Tile:
    """One evaluation of one network, on one box of the volume."""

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
        """The box of the prepared scan that is the network's input."""
        return Box(self.source or self.box.start, self.box.size)

    @property
    def network_shape(self) -> Triple:
        """The box's size in the network's own axis order."""
        return triple(self.box.size[axis] for axis in self.axes)

    @property
    def key(self) -> Key:
        """The network's name and input size. Tiles with one key can share a compiled network."""
        return self.network, self.network_shape


@dataclass(frozen=True)
class Plan:
    """Tiles run in this order. A full-volume network is a plan with one tile.

    ``vote`` takes the majority, and a tie goes to the smaller class. ``mean`` averages
    probabilities. ``strongest`` takes the most probable answer above one half.
    ``probabilities`` and ``logits`` take a weighted mean of those, as engine/blend.py and
    engine/logits.py describe, and keep each voxel's best classes for the way back to the scan.
    """

    shape: Triple
    tiles: tuple[Tile, ...]
    fusion: Fusion = "vote"
    rescale_tiles: bool = False  # stretch each crop to 0..255 by its own extremes
    # In a weighted mean, a tile's weights along each volume axis; a voxel's is their product.
    taper: Taper | None = None
    least_weight: float = 0.0  # a product of the taper that is smaller is raised to this

    def __post_init__(self) -> None:
        check_size("plan's shape", self.shape)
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
        check_size("plan's input", self.input_shape)
        if not 0 <= self.least_weight <= 1:
            raise InputError("the plan's least weight must lie between 0 and 1")

    @property
    def input_shape(self) -> Triple:
        """The size of the prepared scan, which is `shape` unless tiles have a ``source``."""
        if all(tile.source is None for tile in self.tiles):
            return self.shape
        return triple(max(tile.crop.stop[axis] for tile in self.tiles) for axis in XYZ)

    def cells(self) -> list[tuple[Box, list[int]]]:
        """The volume cut at every tile's edges into boxes, each with the tiles that cover it."""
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
    """How to cover a volume whose shape is known only when the scan arrives.

    Attributes:
        size: A window that slides over the volume. None takes the whole volume at once.
        multiple: The network takes sides that are multiples of this, so a whole volume is padded.
        halo: How many voxels away an input can still change a score, if that is bounded.
        max_voxels: The size of a slab in `in_slabs`.
        overlap: The least share of a window that its neighbour covers too, along each axis.
        placement: ``even`` spaces the windows evenly and rounds their starts down, and ``rounded``
            rounds them to the nearest voxel, as nnU-Net does. ``stride`` takes equal steps and
            moves the last window back inside, as MONAI does.
        padding: ``end`` adds the volume's smallest value at the far ends. The others add to both
            ends evenly, and are modes of `numpy.pad`.
    """

    size: Triple | None = None
    multiple: int = 1
    halo: int | None = None
    max_voxels: int = 8_000_000
    overlap: float = 0.25
    placement: Literal["even", "rounded", "stride"] = "even"
    padding: Literal["end", "constant", "edge", "reflect", "wrap"] = "end"

    def __post_init__(self) -> None:
        if self.size is not None:
            check_size("window", self.size)
        if not 0 <= self.overlap < 1:
            raise InputError(f"the overlap {self.overlap} is not at least 0 and less than 1")
        if not 0 < self.multiple <= 256 or self.max_voxels < 1 or (self.halo or 0) < 0:
            raise InputError("the windows' multiple, halo or slab size is out of range")

    def padded(self, shape: Triple) -> Triple:
        """The shape that a volume is padded to."""
        return triple(map(max, shape, self.size)) if self.size else self.rounded_up(shape)

    def rounded_up(self, shape: Triple) -> Triple:
        """The smallest shape that holds this one, and whose sides the network takes."""
        return triple(side + -side % self.multiple for side in shape)

    def plan(self, like: Plan, shape: Triple) -> Plan:
        """Each network of ``like``, with each of its axis orders and flips, laid over ``shape``."""
        padded = self.padded(shape)
        size = self.size or padded
        starts = [self._starts(side, width) for side, width in zip(padded, size, strict=True)]
        whole = Box((0, 0, 0), size)
        views = dict.fromkeys(replace(tile, box=whole, keep=whole) for tile in like.tiles)
        if (count := len(views) * math.prod(map(len, starts))) > MAX_TILES:
            raise InputError(
                f"a volume of {shape} takes {count} windows, and the limit is {MAX_TILES}; crop "
                "the scan, or build the model with less overlap, fewer folds or no mirroring"
            )
        boxes = _boxes(padded, size, starts, overlap=like.fusion != "vote").values()
        tiles = [replace(view, box=box, keep=keep) for view in views for box, keep in boxes]
        if like.fusion == "logits":  # whose sums are held only until a plane's last tile
            tiles.sort(key=lambda tile: tile.box.start[0])
        return replace(like, shape=padded, tiles=tuple(tiles))

    def in_slabs(self, plan: Plan) -> Plan:
        """Cut whole-volume tiles into slabs that overlap by the halo, and so score the same."""
        whole = Box((0, 0, 0), plan.shape)
        if self.halo is None or self.size or any(tile.box != whole for tile in plan.tiles):
            return plan
        # Counted in blocks of `multiple` voxels, so that strided layers meet the same voxels.
        block = self.multiple
        sides, halo = [side // block for side in plan.shape], -(-self.halo // block)
        size, counts = list(sides), [1, 1, 1]
        while math.prod(size) * block**3 > self.max_voxels and max(size) > 3 * halo + 1:
            axis = size.index(max(size))
            counts[axis] += 1
            size[axis] = math.ceil((sides[axis] - 2 * halo) / counts[axis]) + 2 * halo
        slabs = [
            [Box(*(triple(n * block for n in part) for part in (b.start, b.size))) for b in pair]
            for pair in spread(triple(sides), triple(size), triple(counts), overlap=False).values()
        ]
        tiles = (replace(tile, box=box, keep=keep) for tile in plan.tiles for box, keep in slabs)
        return replace(plan, tiles=tuple(tiles))

    def _starts(self, side: int, width: int) -> list[int]:
        room, stride = side - width, max(1, width * (1 - self.overlap))
        if self.placement == "stride":
            return [*range(0, room, int(stride)), room]
        count = math.ceil(room / stride) + 1
        if self.placement == "rounded":
            return [round(room / max(1, count - 1) * i) for i in range(count)]
        return _evenly(room, count)


def gaussian_taper(size: Triple, centres: Iterable[float], sigma: float = 1 / 8) -> Taper:
    """Gaussian weights along each axis of a window, with ``sigma`` as a share of its side."""
    x, y, z = (
        tuple(
            max(1e-12, math.exp(-0.5 * ((i - centre) / (sigma * side)) ** 2)) for i in range(side)
        )
        for side, centre in zip(size, centres, strict=True)
    )
    return x, y, z


def spread(
    shape: Triple, size: Triple, counts: Triple, overlap: bool
) -> dict[str, tuple[Box, Box]]:
    """Evenly spaced boxes and the parts to keep, by SLANT's names (``1_1_1``...), corners first.

    Without ``overlap``, neighbours split what they share. Corners go first because early votes
    then decide the most voxels.
    """
    if any(w > side or w * n < side for side, w, n in zip(shape, size, counts, strict=True)):
        raise InputError(f"{counts} tiles of {size} cannot cover a volume of {shape}")
    starts = [_evenly(side - w, n) for side, w, n in zip(shape, size, counts, strict=True)]
    return _boxes(shape, size, starts, overlap)


def _evenly(room: int, count: int) -> list[int]:
    return [room * i // max(1, count - 1) for i in range(count)]


def _boxes(
    shape: Triple, size: Triple, all_starts: list[list[int]], overlap: bool
) -> dict[str, tuple[Box, Box]]:
    spans, counts = [], [len(starts) for starts in all_starts]
    for side, width, starts in zip(shape, size, all_starts, strict=True):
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
