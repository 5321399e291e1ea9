"""Filling in the C structures with which the kernels run one `Pass`."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Mapping

import numpy as np

from ...core.volume import Array
from .program import ONES, SIDE, Given, Kind, Operation, Pass, Tensor, rounded_up
from .structures import COperation, CPass, CTensor, padded, view_of
from .weights import Layer
from .workspace import Workspace

_CACHED_WEIGHTS = 1 << 19  # bytes that stay in a core's own cache from one batch to the next
_BATCH = 32  # blocks that share one reading of larger weights


def given_array(given: Given, inputs: Mapping[str, Array]) -> Array:
    """A view (x, y, z, channels) of an input or a constant."""
    return (inputs[given.name] if given.constant is None else given.constant)[0].transpose(
        1, 2, 3, 0
    )


class BoundPass:
    """A pass that is ready for the kernels.

    Its weights are bound once. Its tensors are bound again for each tile, by `read`.
    """

    def __init__(self, step: Pass, workspace: Workspace) -> None:
        assert workspace.kernels
        self._step, self._workspace, self._kernels = step, workspace, workspace.kernels
        self.width = self._kernels.width_of(step.channels)
        self.layers: list[Layer] = []
        self._held: list[Array] = []  # what the structures point to
        self._lines: dict[Operation, Array] = {}  # each AFFINE's scale, shift and slope
        self._structures = (COperation * (len(step.operations) + 2))()  # with room for endings
        for operation, c in zip(step.operations, self._structures, strict=False):
            self._bind(operation, c)
        large = step.operations[0].kind == Kind.WINOGRAD and self.layers[0].size > _CACHED_WEIGHTS
        self._batch = _BATCH if large else 8

    @property
    def scratch(self) -> int:
        """The most bytes that a thread needs for itself."""
        job = CPass(ctypes.addressof(self._structures), length=len(self._step.operations))
        job.batch = self._batch
        return int(self._kernels.pass_scratch(job))

    def read(self, inputs: Mapping[str, Array], tensors: Mapping[Tensor, CTensor]) -> None:
        """Point to what the pass reads. The caller keeps that alive for as long as it runs."""
        for operation, c in zip(self._step.operations, self._structures, strict=False):
            for field, source in zip(("tensor", "joined"), operation.sources, strict=False):
                setattr(c, field, tensors[source])
            if operation.given:
                c.view = view_of(given_array(operation.given, inputs))

    def normalise(self, moments: Mapping[Tensor, Array]) -> None:
        """Take the sums and the sums of squares, (2, width), of the tensors that it normalises."""
        for operation, line in self._lines.items():
            if norm := operation.norm:
                channels = operation.channels
                by_group = moments[norm.tensor][:, :channels].reshape(2, norm.groups, -1)
                with np.errstate(invalid="ignore"):
                    mean, square = by_group.mean(axis=2) / math.prod(norm.tensor.shape)
                    scale = (np.maximum(square - mean**2, 0) + norm.epsilon) ** -0.5
                    scale, shift = np.repeat([scale, -mean * scale], channels // norm.groups, 1)
                    line[0, :channels] = scale * operation.scale
                    line[1, :channels] = shift * operation.scale + operation.shift

    def store(self, corners: Array, target: CTensor, moments: Array | None) -> None:
        """Write the blocks at ``corners`` to a tensor, and add to its ``moments``, if wanted."""
        storing = COperation(Kind.STORE, tensor=target)
        if moments is None:
            self.run(corners, storing)
            return
        totals = np.zeros((-(-len(corners) // self._grain(len(corners))), 2, self.width))
        self.run(corners, storing, COperation(Kind.MOMENTS, output=totals.ctypes.data))
        with np.errstate(invalid="ignore"):
            moments += totals.sum(axis=0)

    def run(self, corners: Array, *endings: COperation) -> bool:
        """Take the blocks at ``corners`` through the pass and then the ``endings``.

        Returns False if an ending met a score that is not finite.
        """
        step, grain = self._step, self._grain(len(corners))
        for index, ending in enumerate(endings, len(step.operations)):
            ending.width, ending.channels = self.width, step.channels
            self._structures[index] = ending
        job = CPass(ctypes.addressof(self._structures), corners.ctypes.data, step.shape, step.step)
        job.length, job.blocks = len(step.operations) + len(endings), len(corners)
        job.batch, job.grain = min(self._batch, rounded_up(grain, 8)), grain
        scratch = self._kernels.pass_scratch(job)
        self._workspace.share(self._kernels.run, job, scratch, -(-len(corners) // grain))
        return not job.not_finite

    def _grain(self, blocks: int) -> int:
        """How many blocks a thread takes at once. Few are divided evenly among the threads."""
        threads = self._workspace.threads
        rounds = -(-blocks // (threads * _BATCH))
        if rounds < 4:
            return -(-blocks // (threads * rounds))
        if self._batch == _BATCH:  # these take long, and the other threads wait for the last
            return _BATCH
        return _BATCH * min(4, max(1, rounds // 8))  # neighbours in one thread share its cache

    def _bind(self, operation: Operation, c: COperation) -> None:
        c.kind, c.width = operation.kind, self._kernels.width_of(operation.channels)
        c.kernel, c.stride, c.offset = operation.kernel, operation.stride, operation.offset
        c.dilation, c.padding = operation.dilation, operation.padding
        c.low, c.high = operation.limits
        for tensor, source in zip((c.tensor, c.joined), operation.sources, strict=False):
            tensor.pitch = rounded_up(source.channels, 8)
        if operation.weights is not None:
            self.layers.append(self._workspace.layer(operation))
            c.weights = self.layers[-1].address
            operation.weights = self.layers[-1].source  # which frees a copy of shared weights
        if operation.kind == Kind.STEM:
            c.low, c.high = np.ravel(operation.scale).item(), np.ravel(operation.shift).item()
        elif operation.kind in (Kind.AFFINE, Kind.MIX):
            line = np.zeros((3, operation.channels))
            line[0], line[1] = operation.scale, operation.shift
            line[2] = 0 if operation.slope is None else operation.slope
            self._lines[operation] = line = padded(line, c.width)
            c.scale, c.shift, slope = (row.ctypes.data for row in line)
            c.slope = None if operation.slope is None else slope
        elif operation.resizing:
            self._bind_resizing(operation, c)

    def _bind_resizing(self, operation: Operation, c: COperation) -> None:
        step = self._step
        if step.step == ONES and all(axis.doubles for axis in operation.resizing):
            c.kind = Kind.ADD_DOUBLED
            return
        for axis, resizing in enumerate(operation.resizing):
            voxels = np.arange(rounded_up(step.shape[axis], SIDE * step.step[axis]))
            self._held.append(resizing.samples(voxels))
            c.samples[axis] = self._held[-1].ctypes.data
