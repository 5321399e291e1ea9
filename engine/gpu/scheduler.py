"""Tiles round N streams, from one upload to one download."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ...core.plan import Plan, Tile
from ...core.progress import Monitor
from ...core.volume import Array
from ..fusion import probability_scale
from ..runner import Fused
from .cuda import Driver, Pointer
from .layout import Layout

NULL = Pointer(0)


@dataclass(frozen=True)
class Needs:
    """Bytes that one stream needs, to serve any of the plan's tiles."""

    input: int
    scores: int
    scratch: int

    @property
    def total(self) -> int:
        return self.input + self.scores + self.scratch


class Lane:
    """A stream and its memory. Its tiles run in turn, so they can all use the same blocks."""

    def __init__(self, driver: Driver, needs: Needs) -> None:
        self.stream, self.finished = driver.stream(), driver.event()
        self.input, self.scores = driver.allocate(needs.input), driver.allocate(needs.scores)
        self.scratch_bytes = max(256, needs.scratch)
        self.scratch = driver.allocate(self.scratch_bytes)


class Networks(Protocol):
    def enqueue(self, tile: Tile, lane: Lane) -> bool:
        """Queue the tile's network from ``lane.input`` to ``lane.scores``. True if FP16."""


def fusion_bytes(layout: Layout, plan: Plan, classes: int) -> int:
    """Two bytes for each vote, six with its probability, or two for each class and voxel."""
    if plan.fusion == "mean":
        return 2 * classes * layout.voxels
    return (2 if plan.fusion == "vote" else 6) * layout.vote_starts[-1]


class Scheduler:
    """Allocates once, from ``driver``, which also frees it all."""

    def __init__(
        self, driver: Driver, layout: Layout, plan: Plan, classes: int, needs: Needs, streams: int
    ) -> None:
        self._driver, self._layout, self._classes = driver, layout, classes
        self._outgoing = driver.pinned(layout.upload_bytes)
        self._incoming = driver.pinned(layout.download_bytes)
        self._job = driver.allocate(layout.upload_bytes)
        self._result = driver.allocate(layout.download_bytes)
        self._ranges = driver.allocate(8 * len(plan.tiles))
        if plan.fusion == "mean":
            self._sums = driver.allocate(fusion_bytes(layout, plan, classes))
        else:
            self._votes = driver.allocate(2 * layout.vote_starts[-1])
        if plan.fusion == "strongest":
            self._tops = driver.allocate(4 * layout.vote_starts[-1])
        self._uploaded = driver.event()
        self.lanes = [Lane(driver, needs) for _ in range(streams)]

    def run(self, volume: Array, plan: Plan, networks: Networks, monitor: Monitor) -> Fused:
        driver, first = self._driver, self.lanes[0].stream
        self._layout.pack(self._outgoing, volume, plan)
        try:
            self._start(plan)
            record = self._add_probabilities(plan) if plan.fusion == "mean" else self._record_votes
            for index, tile in enumerate(plan.tiles):
                monitor.check()
                lane = self.lanes[index % len(self.lanes)]
                self._cut(plan, index, lane)
                record(plan, index, lane, networks.enqueue(tile, lane))
            for lane in self.lanes[1:]:
                driver.record(lane.finished, lane.stream)
                driver.wait(first, lane.finished)
            self._fuse(plan, first)
            driver.download(self._incoming, self._result, first)
        finally:
            # After a failure too: nothing may be freed or refilled while the device still reads.
            for lane in self.lanes:
                driver.synchronize(lane.stream)
        return self._layout.unpack(self._incoming, plan, self._classes)

    def _start(self, plan: Plan) -> None:
        driver, first = self._driver, self.lanes[0].stream
        driver.upload(self._job, self._outgoing, first)
        driver.zero(self._result, self._layout.fused_at, first)
        driver.zero(self._ranges, 8 * len(plan.tiles), first)
        if plan.fusion == "mean":
            driver.zero(self._sums, fusion_bytes(self._layout, plan, self._classes), first)
        driver.record(self._uploaded, first)
        for lane in self.lanes[1:]:
            driver.wait(lane.stream, self._uploaded)

    def _cut(self, plan: Plan, index: int, lane: Lane) -> None:
        voxels = plan.tiles[index].box.voxels
        source = self._job, index, Pointer(self._job + self._layout.volume_at)
        extremes = Pointer(self._ranges + 8 * index) if plan.rescale_tiles else NULL
        if extremes:  # fewer threads, since each ends in two atomic operations
            self._driver.launch("tile_range", voxels // 64, lane.stream, *source, extremes)
        self._driver.launch("cut_tile", voxels, lane.stream, *source, extremes, lane.input)

    def _scores(self, index: int, lane: Lane, half: bool) -> tuple[int, ...]:
        classes = Pointer(self._job + self._layout.classes_at)
        return self._job, index, lane.scores, half, self._layout.outputs[index], classes

    def _record_votes(self, plan: Plan, index: int, lane: Lane, half: bool) -> None:
        start = self._layout.vote_starts[index]
        votes = Pointer(self._votes + 2 * start)
        tops = Pointer(self._tops + 4 * start) if plan.fusion == "strongest" else NULL
        arguments = *self._scores(index, lane, half), votes, tops, self._result
        self._driver.launch("record_votes", plan.tiles[index].box.voxels, lane.stream, *arguments)

    def _add_probabilities(self, plan: Plan) -> Callable[[Plan, int, Lane, bool], None]:
        scale = probability_scale(plan)

        def add(plan: Plan, index: int, lane: Lane, half: bool) -> None:
            # The networks still overlap; only these additions queue behind each other.
            if index and len(self.lanes) > 1:
                self._driver.wait(lane.stream, self.lanes[(index - 1) % len(self.lanes)].finished)
            arguments = *self._scores(index, lane, half), scale, self._sums, self._result
            voxels = plan.tiles[index].box.voxels
            self._driver.launch("add_probabilities", voxels, lane.stream, *arguments)
            self._driver.record(lane.finished, lane.stream)

        return add

    def _fuse(self, plan: Plan, stream: int) -> None:
        fused = Pointer(self._result + self._layout.fused_at)
        arguments: tuple[int, ...]
        if plan.fusion == "mean":
            kernel, arguments = "take_largest_sum", (self._sums, self._classes, fused)
        elif plan.fusion == "strongest":
            kernel, arguments = "take_strongest", (self._votes, self._tops, fused)
        else:
            agreement = Pointer(self._result + self._layout.agreement_at)
            kernel, arguments = "take_majority", (self._votes, fused, agreement)
        self._driver.launch(kernel, self._layout.voxels, stream, self._job, *arguments)
