"""One sweep as the structures that the kernels take."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ...core.volume import Array
from .library import COperation, CSweep, CTensor, padded
from .program import SIDE, Kind, Operation, Sweep, grid_of, width_of
from .weights import Packed, reading_order
from .workspace import Workspace

_CACHED_WEIGHTS = 1 << 19  # bytes that stay in a core's own cache from one batch to the next


def describe(array: Array) -> CTensor:
    """An array (x, y, z) or (x, y, z, width)."""
    return CTensor(array.ctypes.data, array.shape[:3], math.prod(array.shape[3:]))


class BoundSweep:
    """The weights are bound once, and the tensors for each run."""

    def __init__(self, sweep: Sweep, workspace: Workspace) -> None:
        self._workspace = workspace
        self._held: list[Packed | Array] = []  # what the structures point to
        self._structures = (COperation * (len(sweep.operations) + 1))()
        self._batch = 8
        bound = map(self._bind, sweep.operations, self._structures)
        self.sweep = replace(sweep, operations=tuple(bound))

    def _bind(self, operation: Operation, c: COperation) -> Operation:
        c.kind, c.width, c.floor = operation.kind, width_of(operation.channels), operation.floor
        c.kernel, c.stride, c.padding = operation.kernel, operation.stride, operation.padding
        if operation.kind == Kind.AFFINE:
            line = [
                np.broadcast_to(v, operation.channels) for v in (operation.scale, operation.shift)
            ]
            self._held.append(values := padded(np.stack(line), c.width))
            c.scale, c.shift = (row.ctypes.data for row in values)
        if operation.weights is None:
            return operation
        self._held.append(packed := self._workspace.weights.packed(operation))
        c.weights, c.depth = packed.values.ctypes.data, packed.depth
        if packed.gain is not None and packed.scale is not None:
            c.gain, c.scale = packed.gain.ctypes.data, packed.scale.ctypes.data
        if operation.kind == Kind.WINOGRAD and packed.values.nbytes > _CACHED_WEIGHTS:
            self._batch = 24
        return replace(operation, weights=packed.source)  # and this network's copy is freed

    @contextmanager
    def reading(self, image: Array, arrays: Mapping[object, Array]) -> Iterator[None]:
        """Bind the image and the tensors, for any number of calls of `run`."""
        stems = []  # held until then
        for operation, c in zip(self.sweep.operations, self._structures, strict=False):
            for field, source in zip(("tensor", "joined"), reading_order(operation), strict=False):
                setattr(c, field, describe(arrays[source]))
            if operation.moments:
                c.scale, c.shift = (row.ctypes.data for row in arrays[operation.moments])
            if operation.image:
                stems.append(self._stem_input(operation, image[0, 0]))
                c.tensor = describe(stems[-1])
        yield

    def run(self, corners: Array, ending: COperation) -> bool:
        """Within `reading`, take the blocks at ``corners`` through the sweep and then ``ending``.

        Returns False if a BEST met a score that is not finite.
        """
        if not len(corners):
            return True
        ending.width = width_of(self.sweep.channels)
        self._structures[-1] = ending
        share = -(-len(corners) // (8 * self._workspace.threads)) * 8
        pointers = ctypes.addressof(self._structures), corners.ctypes.data
        job = CSweep(*pointers, len(self._structures), len(corners), min(self._batch, share))
        self._workspace.run(job)
        return not job.spoilt

    def _stem_input(self, operation: Operation, image: Array) -> Array:
        """With zeros around it as far as any block reads."""
        assert operation.image
        start, extra = operation.padding, operation.kernel - operation.stride
        sides = np.array(grid_of(self.sweep.shape)) * SIDE * operation.stride + extra
        result = np.zeros(np.maximum(sides, np.add(image.shape, start)), np.float32)
        inner = result[tuple(slice(start, start + side) for side in image.shape)]
        np.add(image * np.float32(operation.image.scale), operation.image.shift, out=inner)
        return result
