"""Running sums of every class, which the rules ``logits`` and ``mean`` need.

They take two bytes for each class and voxel. So they are held only over the *open* planes along x:
those that one tile has added to, and a later one will. If that is still too much, the plan is cut
into *bands* of planes, and each band is finished before the next starts.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.plan import MAX_TILES, Box, Plan
from ..core.volume import Array

_SUMMING = ("logits", "mean")
_MOST_BANDS = 16  # a tile runs once for each band that it meets, so more would take too long
_WHOLE_VOLUME_BYTES = 1 << 30  # sums of a whole volume that are larger are always cut into bands


def open_planes(plan: Plan) -> list[range]:
    """For each tile, the planes along x whose sums must be held while it is added."""
    firsts = np.minimum.accumulate([tile.keep.start[0] for tile in plan.tiles][::-1])[::-1]
    stops = np.maximum.accumulate([tile.keep.stop[0] for tile in plan.tiles])
    return [range(first, stop) for first, stop in zip(firsts, stops, strict=True)]


def bytes_of_sums(plan: Plan, classes: int) -> int:
    """The size of the plan's sums, or 0 if its rule has none."""
    return _most_open(plan) * _plane_bytes(plan, classes) if plan.fusion in _SUMMING else 0


def within_memory(plan: Plan, classes: int, room: int | None = None) -> Plan:
    """A plan with the same result, whose sums take at most ``room`` bytes if bands can do that.

    Bands cost time, because the layers up to a network's last normalisation, and the receptive
    field around a band, are computed again for each.
    """
    if not (size := bytes_of_sums(plan, classes)):
        return plan
    room = size if room is None else room
    if _most_open(plan) == plan.shape[0]:
        room = min(room, _WHOLE_VOLUME_BYTES)
    if size <= room:
        return plan
    planes = max(1, room // _plane_bytes(plan, classes))
    count = min(-(-plan.shape[0] // planes), _MOST_BANDS, MAX_TILES // len(plan.tiles))
    banded = _in_bands(plan, count)
    return banded if _most_open(banded) < _most_open(plan) else plan


def _in_bands(plan: Plan, count: int) -> Plan:
    """Cut a plan into so many bands. Each has all the tiles that meet it, and keeps only itself."""
    tiles = []
    for band in range(count):
        low, high = (plan.shape[0] * edge // count for edge in (band, band + 1))
        for tile in plan.tiles:
            start, size = tile.keep.start, tile.keep.size
            first, stop = max(low, start[0]), min(high, tile.keep.stop[0])
            if first < stop:
                keep = Box((first, *start[1:]), (stop - first, *size[1:]))
                tiles.append(replace(tile, keep=keep))
    return replace(plan, tiles=tuple(tiles))


class ClassSums:
    """The sums of one volume. Call `next_tile` for each of the plan's tiles, and then `finish`.

    Args:
        plan: The tiles.
        classes: How many there are.
        take_plane: Gets each finished plane's x, and its uint16 sums (y, z, classes).

    Attributes:
        first: The first open plane.
        by_voxel: The sums (voxels, classes), from that plane on.
    """

    def __init__(self, plan: Plan, classes: int, take_plane: Callable[[int, Array], None]) -> None:
        self._coming = zip(plan.tiles, open_planes(plan), strict=True)
        self.first, self._depth, self._take_plane = 0, plan.shape[0], take_plane
        self._sums = np.zeros((_most_open(plan), *plan.shape[1:], classes), np.uint16)
        self.by_voxel = self._sums.reshape(-1, classes)

    def next_tile(self) -> Array:
        """The sums to add to: a view (x, y, z, classes) over the next tile's ``keep``."""
        tile, planes = next(self._coming)
        self._finish_before(planes.start)
        x, y, z = tile.keep.slices
        return self._sums[x.start - self.first : x.stop - self.first, y, z]

    def finish(self) -> None:
        """Hand over the planes that are still open."""
        self._finish_before(self._depth)

    def _finish_before(self, stop: int) -> None:
        """Hand over the planes before ``stop``, and move the others to the front of the buffer."""
        done = stop - self.first
        for x, plane in enumerate(self._sums[:done], self.first):
            self._take_plane(x, plane)
        if done and stop < self._depth:
            for x, plane in enumerate(self._sums):  # one by one, so that NumPy makes no copy
                plane[...] = self._sums[x + done] if x + done < len(self._sums) else 0
        self.first = stop


def _most_open(plan: Plan) -> int:
    return max(map(len, open_planes(plan)))


def _plane_bytes(plan: Plan, classes: int) -> int:
    return 2 * classes * math.prod(plan.shape[1:])
