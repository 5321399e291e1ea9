"""A network as sweeps over blocks, and which blocks each sweep has to compute."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cache

import numpy as np

from ...core.volume import Array, Triple, triple

SIDE = 4  # of a block
MAX_CHANNELS = 2048


class Kind(IntEnum):
    """As in ``c/types.h``. The first six start a sweep, and the last four end one."""

    WINOGRAD = 0  # 3x3x3 convolution
    CONVOLVE = auto()  # any other
    UPCONVOLVE = auto()  # transposed, 2x2x2
    STEM = auto()  # convolution of the image
    POOL = auto()
    CLEAR = auto()
    MIX = auto()  # 1x1x1 convolution of the block itself
    ADD = auto()
    ADD_DOUBLED = auto()  # after trilinear upsampling
    AFFINE = auto()
    STORE = auto()
    MOMENTS = auto()
    SCORES = auto()
    BEST = auto()


def width_of(channels: int) -> int:
    return -(-channels // 16) * 16


def grid_of(shape: Triple) -> Triple:
    return triple(-(-side // SIDE) for side in shape)


@dataclass(frozen=True, eq=False)
class Tensor:
    """Kept between sweeps, in BF16. A sweep makes it, unless it is constant or OpenVINO's."""

    shape: Triple
    channels: int
    constant: Array | None = None

    @property
    def layout(self) -> tuple[int, ...]:
        return *self.shape, width_of(self.channels)

    @property
    def size(self) -> int:
        """In bytes, and whole cache lines."""
        return -(-math.prod(self.layout) // 32) * 64


@dataclass(frozen=True)
class Image:
    """The network's one input channel, times ``scale`` plus ``shift``."""

    scale: float = 1.0
    shift: float = 0.0


@dataclass(frozen=True, eq=False)
class Moments:
    """What an instance normalisation learns from a whole tensor."""

    epsilon: float


@dataclass(frozen=True, eq=False)
class Operation:
    kind: Kind
    channels: int  # of the block afterwards
    sources: tuple[Tensor, ...] = ()
    image: Image | None = None
    weights: Array | None = None  # (outputs, inputs, x, y, z)
    stride: int = 1
    padding: int = 0
    # AFFINE: max(floor, scale * block + shift), or a normalisation by the moments.
    scale: Array | float = 1.0
    shift: Array | float = 0.0
    floor: float = -math.inf
    moments: Moments | None = None

    @property
    def kernel(self) -> int:
        return 0 if self.weights is None else self.weights.shape[2]

    @property
    def reach(self) -> tuple[float, int, int]:
        """Source voxels for each of a block's, and how many more it reads before and after."""
        if self.kind in (Kind.WINOGRAD, Kind.CONVOLVE):
            return self.stride, self.padding, self.kernel - self.stride - self.padding
        others = {Kind.UPCONVOLVE: (0.5, 0, 0), Kind.ADD_DOUBLED: (0.5, 1, 1), Kind.POOL: (2, 0, 0)}
        return others.get(self.kind, (1, 0, 0))


@dataclass(frozen=True, eq=False)
class Sweep:
    """Operations that a block passes through without leaving the cache."""

    operations: tuple[Operation, ...]
    shape: Triple
    target: Tensor | Moments | None = None  # None: the network's scores, or not yet decided

    @property
    def channels(self) -> int:
        return self.operations[-1].channels


@dataclass(frozen=True)
class Program:
    sweeps: tuple[Sweep, ...]
    inputs: dict[str, Tensor]  # what OpenVINO computes first, by the tensor's name


def place_tensors(sweeps: Sequence[Sweep]) -> dict[Tensor, int]:
    """Offsets in one piece of memory, which tensors share unless they are in use at once."""
    made = {s.target: index for index, s in enumerate(sweeps) if isinstance(s.target, Tensor)}
    last_read = {
        source: index
        for index, sweep in enumerate(sweeps)
        for operation in sweep.operations
        for source in operation.sources
    }
    offsets: dict[Tensor, int] = {}
    for tensor in sorted(made, key=lambda tensor: -tensor.size):
        offset = 0
        for other in sorted(offsets, key=offsets.__getitem__):
            together = made[other] <= last_read[tensor] and made[tensor] <= last_read[other]
            if together and offsets[other] < offset + tensor.size:
                offset = max(offset, offsets[other] + other.size)
        offsets[tensor] = offset
    return offsets


def wanted_blocks(sweeps: Sequence[Sweep], needed: Array) -> list[Array]:
    """For each sweep, a mask of the blocks that the ``needed`` scores depend on.

    A block's whole window is always computed, because rounding carries a trace of every voxel in
    it to every result. Scores are therefore the same bit for bit, whatever is skipped.
    """
    wanted: dict[object, Array] = {None: _blocks_of(needed)}
    masks = []
    for sweep in reversed(sweeps):
        whole = isinstance(sweep.target, Moments)
        masks.append(mask := np.ones(grid_of(sweep.shape), bool) if whole else wanted[sweep.target])
        for operation in sweep.operations:
            for source in operation.sources:
                read = _read_by(mask, grid_of(source.shape), operation.reach)
                wanted[source] = read | wanted.get(source, False)
    return masks[::-1]


def _blocks_of(voxels: Array) -> Array:
    for axis in range(3):
        lines = np.moveaxis(voxels, axis, 0)
        blocks = lines[::SIDE].copy(order="K")
        for offset in range(1, SIDE):
            blocks[: len(lines[offset::SIDE])] |= lines[offset::SIDE]
        voxels = np.moveaxis(blocks, 0, axis)
    return voxels


def _read_by(mask: Array, grid: Triple, reach: tuple[float, int, int]) -> Array:
    if mask.all():
        return np.ones(grid, bool)
    for axis, count in enumerate(grid):
        mask = np.logical_or.reduce(
            [mask.take(readers, axis) for readers in _readers(mask.shape[axis], count, reach)]
        )
    return mask


@cache
def _readers(targets: int, sources: int, reach: tuple[float, int, int]) -> Array:
    """Along one axis: column i lists the target blocks that read source block i."""
    scale, before, after = reach
    edges = np.arange(targets + 1) * int(SIDE * scale)
    blocks = np.arange(sources)
    first = np.searchsorted((edges[1:] - 1 + after) // SIDE, blocks).clip(max=targets - 1)
    last = (np.searchsorted((edges[:-1] - before) // SIDE, blocks, "right") - 1).clip(min=first)
    return np.minimum(first + np.arange((last - first).max() + 1)[:, None], last)
