"""What a device must show before its first scan."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np

from ...core.errors import DeviceError
from ...core.plan import Fusion, Plan, Tile, slant_boxes
from ...core.progress import Monitor
from ...core.volume import Array, Triple, triple
from ..fusion import start_fusion
from ..probe import probe_voxels
from ..tiles import cut_tile
from ..trt.engine import Engine
from .cuda import Driver
from .layout import Layout
from .scheduler import NULL, Lane, Needs, Scheduler

_CLASSES = 5


@dataclass(frozen=True)
class _InputAsScores:
    driver: Driver

    def enqueue(self, tile: Tile, lane: Lane) -> bool:
        count = _CLASSES * tile.box.voxels
        self.driver.launch(
            "copy_scores", count, lane.stream, lane.input, 0, NULL, count, lane.scores
        )
        return False


def check_fusion(driver: Driver) -> None:
    """Cut and fuse a small volume full of ties by each rule, on three streams and on the host."""
    rng = np.random.default_rng(0)
    shape, size = (13, 11, 12), (7, 6, 8)
    tiles = tuple(
        Tile(name, *boxes, triple(rng.permutation(3)))
        for name, boxes in slant_boxes(27, shape, size).items()
    )
    classes = {tile.network: tuple(rng.permutation(_CLASSES).tolist()) for tile in tiles}
    volume = rng.integers(-2, 3, (_CLASSES, *shape)).astype(np.float32)
    for rule in get_args(Fusion):
        plan = Plan(shape, tiles, rule, rescale_tiles=rule != "strongest")
        host = start_fusion(plan, _CLASSES)
        for tile in tiles:
            host.begin(tile, classes[tile.network])
            host.put(
                slice(None), cut_tile(volume, tile, plan.rescale_tiles).reshape(_CLASSES, -1).T
            )
            host.end()
        expected, block = host.result(), 4 * _CLASSES * math.prod(size)
        try:
            layout = Layout(plan, classes, _CLASSES)
            scheduler = Scheduler(driver, layout, plan, _CLASSES, Needs(block, block, 0), 3)
            found = scheduler.run(volume, plan, _InputAsScores(driver), Monitor())
        finally:
            driver.release()
        if not all(map(np.array_equal, vars(found).values(), vars(expected).values())):
            raise DeviceError(
                f"the {rule} kernels disagree with the CPU on {driver.info.name}; "
                "update the driver, or use --device cpu"
            )


def probe_scores(driver: Driver, engine: Engine, image: Array, outputs: int) -> Array:
    """An engine's scores (samples, outputs) for the probe ``image``."""
    shape: Triple = triple(image.shape[2:])
    indices = probe_voxels(shape)[:, None] + np.arange(outputs) * math.prod(shape)
    try:
        needs = Needs(image.nbytes, engine.score_bytes(outputs, shape), engine.scratch_bytes)
        lane = Lane(driver, needs)
        where, sampled = driver.allocate(indices.nbytes), driver.allocate(4 * indices.size)
        found = driver.pinned(4 * indices.size)
        try:
            for target, source in ((lane.input, image), (where, indices)):
                staged = driver.pinned(source.nbytes)
                staged[:] = source.ravel().view(np.uint8)
                driver.upload(target, staged, lane.stream)
            engine.enqueue(image.shape, lane)
            arguments = lane.scores, engine.half_scores, where, indices.size, sampled
            driver.launch("copy_scores", indices.size, lane.stream, *arguments)
            driver.download(found, sampled, lane.stream)
        finally:
            driver.synchronize(lane.stream)
        return found.view(np.float32).reshape(indices.shape).copy()
    finally:
        engine.drop_contexts()
        driver.release()
