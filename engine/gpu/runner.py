"""The TensorRT back end: fitting a plan into a device's memory, and running it."""

from __future__ import annotations

from ...core.bundle import Bundle
from ...core.plan import Plan
from ...core.progress import Monitor
from ...core.volume import Array
from ..runner import Fused, Limits
from ..trt.library import Library
from .cuda import Driver, OutOfMemory
from .engines import Engines
from .layout import Layout
from .nvrtc import compile_kernels
from .scheduler import Scheduler, fusion_bytes
from .selftest import check_fusion

MAX_STREAMS = 8
_RESERVE = 128 << 20  # for execution contexts, and kernels that load on first use


class GpuRunner:
    """Takes over ``driver``, and closes it."""

    kernels: str | None = None

    def __init__(
        self,
        bundle: Bundle,
        driver: Driver,
        library: Library,
        device: str,
        precision: str,
        limits: Limits,
    ) -> None:
        self.device, self.backend, self.precision = device, library.name, precision
        self._manifest, self._driver, self._limits = bundle.manifest, driver, limits
        self._scheduler: Scheduler | None = None
        self._fitted: object = None
        self._most_streams = limits.streams or MAX_STREAMS
        try:
            with driver.current():
                driver.load_kernels(compile_kernels(driver.info.capability))
                check_fusion(driver)
                free = driver.free_memory()
                self._off_limits = free - min(free, limits.memory or free)
                self.engines = Engines(bundle, driver, library, precision)
        except BaseException:
            driver.close()
            raise
        self.streams = 0

    def prepare(self, plan: Plan) -> None:
        tiles = [(tile.network, tile.box.size, tile.axes) for tile in plan.tiles]
        wanted = plan.shape, plan.input_shape, plan.fusion, tiles
        if self._scheduler and wanted == self._fitted:
            return
        with self._driver.current():
            self._release()
            self.engines.unload()
            while self._scheduler is None:
                try:
                    self._scheduler, self._fitted = self._allocate(plan), wanted
                except OutOfMemory as error:
                    self._ask_for_less(error)
                except BaseException:
                    self._release()
                    raise

    def run(
        self, volume: Array, plan: Plan, monitor: Monitor, region: Array | None = None
    ) -> Fused:
        while True:
            self.prepare(plan)
            assert self._scheduler is not None
            with self._driver.current():
                try:
                    return self._scheduler.run(volume, plan, self.engines, monitor)
                except OutOfMemory as error:
                    self._ask_for_less(error)

    def close(self) -> None:
        try:
            with self._driver.current():
                self._release()
                self.engines.close()
        finally:
            self._driver.close()

    def _allocate(self, plan: Plan) -> Scheduler:
        self.streams = 0
        needs = self.engines.load(plan.tiles)
        networks, classes = self._manifest.networks, len(self._manifest.labels)
        channels = networks[plan.tiles[0].network].channels
        layout = Layout(plan, {name: net.classes for name, net in networks.items()}, channels)
        shared = layout.upload_bytes + layout.download_bytes + fusion_bytes(layout, plan, classes)
        room = self._driver.free_memory() - self._off_limits - shared
        if room < needs.total:
            raise OutOfMemory(
                f"one stream needs {needs.total >> 20} MB, and {room >> 20} MB is left"
            )
        self.streams = min(
            self._most_streams, len(plan.tiles), max(1, (room - _RESERVE) // needs.total)
        )
        scheduler = Scheduler(self._driver, layout, plan, classes, needs, self.streams)
        if not self.engines.in_turn:
            for index, tile in enumerate(plan.tiles):
                self.engines.bind(tile, scheduler.lanes[index % self.streams])
        return scheduler

    def _ask_for_less(self, error: OutOfMemory) -> None:
        """One stream fewer; after that, one engine at a time."""
        self._release()
        if self.streams > 1:
            self._most_streams = self.streams - 1
        elif not self.engines.in_turn:
            self.engines.unload()
            self.engines.in_turn, self._most_streams = True, 1
        else:
            raise OutOfMemory(
                f"{self._driver.info.name} has too little free memory for this model ({error}); "
                "free some, or use --device cpu"
            ) from error

    def _release(self) -> None:
        self._scheduler = None
        self.engines.drop_contexts()
        self._driver.release()
