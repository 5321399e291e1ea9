"""What goes up to the device and comes back, byte by byte."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np

from ...core.errors import DeviceError
from ...core.plan import MAX_TILES, Plan
from ...core.volume import Array
from ..fusion import NOT_FINITE
from ..runner import Fused

_JOB_BYTES = 4 * (8 + MAX_TILES * 20)  # sizeof(Job) in kernels.cu


def _aligned(size: int) -> int:
    return -(-size // 256) * 256


class Layout:
    """Upload: the Job record, the class maps, the volume. Download: fault, classes, agreement.

    It holds for every plan whose tiles have these networks and sizes, wherever they lie.
    """

    def __init__(self, plan: Plan, classes: Mapping[str, tuple[int, ...]], channels: int) -> None:
        plan.cells()  # refuses more votes on a voxel than the kernel has room for
        self.channels = channels
        self.voxels = math.prod(plan.shape)
        maps = [classes[tile.network] for tile in plan.tiles]
        self._class_maps = np.concatenate(maps).astype(np.uint16)
        self._class_starts = [0, *itertools.accumulate(map(len, maps))]
        self.outputs = [len(one) for one in maps]
        self.vote_starts = [0, *itertools.accumulate(tile.box.voxels for tile in plan.tiles)]
        if self.vote_starts[-1] >= 2**31:
            raise DeviceError("the plan's tiles hold over 2^31 voxels; use --device cpu")
        self.classes_at = _aligned(_JOB_BYTES)
        self.volume_at = self.classes_at + _aligned(self._class_maps.nbytes)
        self.upload_bytes = self.volume_at + 4 * channels * math.prod(plan.input_shape)
        self.fused_at = 256
        self.agreement_at = self.fused_at + 2 * self.voxels
        self.download_bytes = self.agreement_at + self.voxels

    def pack(self, into: Array, volume: Array, plan: Plan) -> None:
        record = [*plan.shape, *plan.input_shape, self.channels, len(plan.tiles)]
        for i, tile in enumerate(plan.tiles):
            record += [*tile.box.start, *tile.box.size, *tile.keep.start, *tile.keep.size]
            record += [*tile.axes, *tile.crop.start, self.vote_starts[i], self._class_starts[i]]
        into[: 4 * len(record)].view(np.int32)[:] = record
        into[self.classes_at :][: self._class_maps.nbytes].view(np.uint16)[:] = self._class_maps
        into[self.volume_at :].view(np.float32).reshape(self.channels, *plan.input_shape)[:] = (
            volume
        )

    def unpack(self, data: Array, plan: Plan, classes: int) -> Fused:
        if data[:4].any():
            raise DeviceError(NOT_FINITE)
        fused = data[self.fused_at : self.agreement_at].view(np.uint16).reshape(plan.shape)
        agreement = data[self.agreement_at :].reshape(plan.shape)
        return Fused(
            fused.astype(np.min_scalar_type(classes - 1)),
            agreement.copy() if plan.fusion == "vote" else None,
        )
