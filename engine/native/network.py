"""Running a lowered network, sweep by sweep."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ...core.errors import DeviceError
from ...core.volume import Array
from ..fusion import NOT_FINITE
from .binding import BoundSweep, describe
from .library import COperation, aligned, padded
from .program import (
    SIDE,
    Kind,
    Moments,
    Program,
    Tensor,
    place_tensors,
    wanted_blocks,
    width_of,
)
from .workspace import Workspace

Arrays = dict[object, Array]
_SCORE_BLOCKS = 256  # handed over at a time
_OFFSETS = np.indices((SIDE,) * 3).reshape(3, -1).T


class BlockNetwork:
    """``head`` computes the program's inputs from the image, if it has any."""

    def __init__(
        self,
        program: Program,
        workspace: Workspace,
        head: Callable[[Array], dict[str, Array]] | None = None,
    ) -> None:
        self._workspace, self._head, self._inputs = workspace, head, program.inputs
        self.kernels, self.has_head = workspace.kernels.name, head is not None
        self._bound = [BoundSweep(sweep, workspace) for sweep in program.sweeps]
        self._offsets = place_tensors(program.sweeps)
        self._constants: Arrays = {
            source: _bf16(padded(np.moveaxis(source.constant[0], 0, 3), source.layout[3]))
            for sweep in program.sweeps
            for operation in sweep.operations
            for source in operation.sources
            if source.constant is not None
        }

    def best(self, image: Array, needed: Array) -> Array:
        """The first largest channel at each ``needed`` voxel, and any channel elsewhere."""
        last, channels = self._bound[-1], np.zeros(needed.shape, np.uint16)
        ending = COperation(Kind.BEST, depth=last.sweep.channels, tensor=describe(channels))
        arrays, corners = self._all_but_last(image, needed)
        with last.reading(image, arrays):
            if not last.run(corners, ending):
                raise DeviceError(NOT_FINITE)
        return channels

    def scores(self, image: Array, needed: Array) -> Iterator[tuple[Array, Array]]:
        """The flat positions of the ``needed`` voxels and their scores, some at a time."""
        last, (arrays, corners) = self._bound[-1], self._all_but_last(image, needed)
        found = aligned((_SCORE_BLOCKS * SIDE**3, width_of(last.sweep.channels)), np.float32)
        with last.reading(image, arrays):
            for start in range(0, len(corners), _SCORE_BLOCKS):
                some = corners[start : start + _SCORE_BLOCKS]
                last.run(some, COperation(Kind.SCORES, output=found.ctypes.data))
                voxels = (some[:, None] + _OFFSETS).reshape(-1, 3)
                rows = np.flatnonzero((voxels < needed.shape).all(axis=1))
                rows = rows[needed[tuple(voxels[rows].T)]]
                flat = np.ravel_multi_index(tuple(voxels[rows].T), needed.shape)
                yield flat, found[rows, : last.sweep.channels]

    def _all_but_last(self, image: Array, needed: Array) -> tuple[Arrays, Array]:
        """Returns what the last sweep reads, and the corners of its blocks."""
        masks = wanted_blocks([bound.sweep for bound in self._bound], needed)
        given = self._head(image) if self._head else {}
        arrays = self._constants | {tensor: given[name][0] for name, tensor in self._inputs.items()}
        end = max((offset + tensor.size for tensor, offset in self._offsets.items()), default=0)
        memory = self._workspace.memory("tensors", end)
        for bound, mask in zip(self._bound[:-1], masks, strict=False):
            with bound.reading(image, arrays):
                if isinstance(target := bound.sweep.target, Tensor):
                    made = np.ndarray(target.layout, np.uint16, memory, self._offsets[target])
                    bound.run(_corners(mask), COperation(Kind.STORE, tensor=describe(made)))
                    arrays[target] = made
                elif target:
                    arrays[target] = _normalising(bound, target, _corners(mask))
        return arrays, _corners(masks[-1])


def _corners(mask: Array) -> Array:
    return np.ascontiguousarray(np.argwhere(mask) * SIDE, np.int32)


def _bf16(values: Array) -> Array:
    return ((values.view(np.uint32) + 0x8000) >> 16).astype(np.uint16)


def _normalising(bound: BoundSweep, moments: Moments, corners: Array) -> Array:
    """The scale and the shift. Each block has sums of its own, so threads change nothing."""
    sums = aligned((len(corners), 2, width_of(bound.sweep.channels)), np.float32)
    bound.run(corners, COperation(Kind.MOMENTS, output=sums.ctypes.data))
    with np.errstate(invalid="ignore"):
        mean, square = sums.sum(axis=0, dtype=np.float64) / math.prod(bound.sweep.shape)
        scale = (np.maximum(square - mean**2, 0) + moments.epsilon) ** -0.5
        return padded(np.stack([scale, -mean * scale]), len(scale))
