"""A plan's tiles, one after another, fused on the host."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from ...core.bundle import Bundle
from ...core.plan import Key, Plan, Tile
from ...core.progress import Monitor
from ...core.threads import each
from ...core.volume import Array
from ..fusion import Fusion, MajorityVote, Voxels, start_fusion
from ..runner import Fused, Limits
from ..tiles import cut_tile, to_network
from .backends import Backend
from .network import Blocks, HostNetwork, load_network

_DEFAULT_MEMORY = 2 << 30
_LOADED_SIZE = 8  # a compiled network takes up to this many times its weight files
_HEAD_START = 64 << 20  # bytes of weights: about what loads while a scan is aligned


class HostRunner:
    """Keeps networks loaded while they fit the memory limit."""

    device = "cpu"

    def __init__(self, bundle: Bundle, backend: Backend, precision: str, limits: Limits) -> None:
        self.backend, self.precision = backend.name, precision
        self.kernels: str | None = None
        self._bundle, self._backend, self._limits = bundle, backend, limits
        self._loaded: dict[Key, HostNetwork] = {}
        self._prepared: list[Key] = []

    def prepare(self, plan: Plan) -> None:
        tiles = {tile.key: tile for tile in plan.tiles}
        if list(tiles) == self._prepared:
            return
        self._loaded, self._prepared = {}, []
        room = (self._limits.memory or _DEFAULT_MEMORY) // _LOADED_SIZE
        if not self._limits.keep_loaded:
            room = min(room, _HEAD_START)
        first, files, kept = self._load(plan.tiles[0]), set[str](), list[Key]()
        for key in tiles:
            weights = self._bundle.manifest.networks[key[0]].variant(self.precision).weights
            new = set(weights) - files if first.shares_weights else weights
            room -= sum((self._bundle.folder / name).stat().st_size for name in new)
            if room < 0 and kept:
                break
            kept.append(key)
            files.update(weights)
        if self._limits.keep_loaded and len(kept) < len(tiles):
            del kept[max(1, len(kept) - 2) :]  # room for one that runs and one that loads
        # Loading for the kernels is mostly Python, so more threads would only slow the alignment.
        threads = 1 if first.shares_weights else self._limits.cores
        others = each(self._load, [tiles[key] for key in kept[1:]], threads)
        self._loaded = dict(zip(kept, [first, *others], strict=True))
        self._prepared = list(tiles)

    def run(
        self, volume: Array, plan: Plan, monitor: Monitor, region: Array | None = None
    ) -> Fused:
        self.prepare(plan)
        manifest = self._bundle.manifest
        fusion = start_fusion(plan, len(manifest.labels))
        try:
            for index, (tile, network) in enumerate(self._with_networks(plan.tiles)):
                needed = fusion.begin(tile, manifest.classes_of(tile))
                if region is not None:
                    needed = needed & to_network(region[tile.box.slices], tile)
                if needed.any():
                    image = cut_tile(volume, tile, plan.rescale_tiles)
                    _evaluate(network, image, needed, fusion, monitor)
                fusion.end()
                monitor.advance((index + 1) / len(plan.tiles))
        finally:
            self._backend.rest()
        return fusion.result()

    def close(self) -> None:
        self._loaded, self._prepared = {}, []

    def _with_networks(self, tiles: Sequence[Tile]) -> Iterator[tuple[Tile, HostNetwork]]:
        """A network that is not kept loads while the tile before it runs."""

        def network_of(tile: Tile) -> HostNetwork:
            take = self._loaded.get if self._limits.keep_loaded else self._loaded.pop
            return take(tile.key, None) or self._load(tile)

        with ThreadPoolExecutor(1) as loader:
            coming = loader.submit(network_of, tiles[0])
            for tile, following in itertools.zip_longest(tiles, tiles[1:]):
                network = coming.result()
                if following and following.key != tile.key:
                    coming = loader.submit(network_of, following)
                yield tile, network

    def _load(self, tile: Tile) -> HostNetwork:
        network = self._bundle.manifest.networks[tile.network]
        graphs = network.variant(self.precision)
        path = partial(self._bundle.model, graphs)
        loaded = load_network(
            self._backend, graphs, path, network.channels, tile.network_shape, self._limits.cores
        )
        self.kernels = loaded.kernels or self.kernels
        return loaded


def _evaluate(
    network: HostNetwork, image: Array, needed: Array, fusion: Fusion, monitor: Monitor
) -> None:
    def emit(voxels: Voxels, scores: Array) -> None:
        monitor.check()
        fusion.put(voxels, scores)

    try:
        if isinstance(network, Blocks) and isinstance(fusion, MajorityVote):
            fusion.put_map(network.best(image, needed), needed)
        else:
            network.evaluate(image, needed, emit)
    finally:
        network.rest()
