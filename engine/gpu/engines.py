"""A bundle's engines on one device: built if need be, proven, and kept or loaded in turn."""

from __future__ import annotations

from dataclasses import replace

from ...core.bundle import Bundle
from ...core.errors import DeviceError
from ...core.plan import Key, Tile
from ..cache import Entry
from ..probe import INPUT, check_probe, probe_input
from ..trt.engine import Engine
from ..trt.library import Library
from ..trt.plans import Plans
from .cuda import Driver, OutOfMemory
from .scheduler import Lane, Needs
from .selftest import probe_scores


class Engines:
    def __init__(self, bundle: Bundle, driver: Driver, library: Library, precision: str) -> None:
        self._bundle, self._driver, self._library = bundle, driver, library
        self._precision = precision
        self._plans = Plans(bundle, library, precision, driver.info)
        self._runtime = library.checked(library.trt.Runtime(library.logger), "start")
        self._loaded: dict[Key, Engine] = {}
        self._unsaved: dict[Key, bytes] = {}  # plans that the cache could not take
        self.in_turn = False
        self.retest = False

    def load(self, tiles: tuple[Tile, ...]) -> Needs:
        """Load and prove the tiles' engines. The driver must hold no memory yet."""
        sizes = []
        for key in dict.fromkeys(tile.key for tile in tiles):
            engine = self._engine(key)
            self._prove(key, engine)
            network = self._bundle.manifest.networks[key[0]]
            image = 4 * network.channels * key[1][0] * key[1][1] * key[1][2]
            sizes.append(
                (image, engine.score_bytes(len(network.classes), key[1]), engine.scratch_bytes)
            )
        return Needs(*map(max, zip(*sizes, strict=True)))

    def bind(self, tile: Tile, lane: Lane) -> None:
        self._engine(tile.key).bind(self._input_shape(tile), lane)

    def enqueue(self, tile: Tile, lane: Lane) -> bool:
        if self.in_turn and tile.key not in self._loaded:
            self._driver.synchronize(lane.stream)  # the engine about to go may still be running
        engine = self._engine(tile.key)
        engine.enqueue(self._input_shape(tile), lane)
        return engine.half_scores

    def drop_contexts(self) -> None:
        for engine in self._loaded.values():
            engine.drop_contexts()

    def unload(self) -> None:
        while self._loaded:
            key, engine = self._loaded.popitem()
            try:
                if kernels := engine.compiled_kernels():
                    self._beside(key, "kernels").offer(self._plans.in_cache, kernels)
            finally:
                engine.close()

    def close(self) -> None:
        self.unload()
        self._runtime = None

    def _input_shape(self, tile: Tile) -> tuple[int, ...]:
        return 1, self._bundle.manifest.networks[tile.network].channels, *tile.network_shape

    def _beside(self, key: Key, suffix: str) -> Entry:
        """A cache entry for one plan on this very device and driver."""
        plan = self._plans.entry(*key)
        return replace(plan, made_from=(plan.made_from, self._driver.info), suffix=suffix)

    def _engine(self, key: Key) -> Engine:
        if key not in self._loaded:
            if self.in_turn:
                self.unload()
            self._loaded[key] = self._deserialise(key)
        return self._loaded[key]

    def _deserialise(self, key: Key) -> Engine:
        folder = self._plans.in_cache
        kernels = self._beside(key, "kernels").read([folder])
        found = self._plans.find(*key)
        if plan := self._unsaved.get(key) or (found and found[1]):
            try:
                return Engine(self._library, self._runtime, plan, kernels[1] if kernels else None)
            except OutOfMemory:
                raise
            except DeviceError:
                pass  # not for this device after all, so build it again
        plan = self._plans.build(*key)
        self._plans.entry(*key).offer(folder, plan)
        if self.in_turn and not self._plans.entry(*key).read([folder]):
            self._unsaved[key] = plan
        return Engine(self._library, self._runtime, plan, None)

    def _prove(self, key: Key, engine: Engine) -> None:
        mark = self._beside(key, "passed")
        passed = mark.read([self._plans.in_cache])
        if passed and passed[1] == engine.identity and not self.retest:
            return
        name, probes = key[0], self._bundle.probes
        network = self._bundle.manifest.networks[name]
        image = probe_input(probes[INPUT], network.probe_shape)
        found = probe_scores(self._driver, engine, image, len(network.classes))
        check_probe(name, found, probes[name], self._precision)
        mark.offer(self._plans.in_cache, engine.identity)
