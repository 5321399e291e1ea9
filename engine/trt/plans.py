"""A bundle's serialised engines: found in the bundle or the cache, or else built."""

from __future__ import annotations

import platform
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.bundle import Bundle
from ...core.errors import require
from ...core.files import cache_folder
from ...core.volume import Triple
from ..cache import Entry
from ..gpu.cuda import DeviceInfo
from .library import Library

if TYPE_CHECKING:
    from .builder import EngineBuilder

_RECIPE = 1  # raise it when half.py or builder.py would give another engine


class Plans:
    def __init__(
        self, bundle: Bundle, library: Library, precision: str, device: DeviceInfo | None
    ) -> None:
        self._bundle, self._library, self._precision = bundle, library, precision
        self._capability = device.capability if device else None
        # TensorRT-RTX finishes compiling on the device, so one plan serves nearly all of them.
        if library.is_rtx or device is None:
            self._target = "turing" if self._capability == (7, 5) else "ampere and later"
        else:
            self._target = f"{device.name} {device.capability}"
        self.in_bundle, self.in_cache = bundle.folder / "engines", cache_folder() / "engines"
        self._builder: EngineBuilder | None = None

    def entry(self, name: str, shape: Triple) -> Entry:
        manifest = self._bundle.manifest
        network = manifest.networks[name]
        graphs = network.variant(self._precision)
        hashes = [manifest.files[file] for file in (graphs.whole, *graphs.weights)]
        graph = hashes, self._precision, network.keep_fp32, network.probe_shape, shape
        host = self._library.name, self._library.version, platform.system(), platform.machine()
        label = f"{Path(graphs.whole).stem}-{self._precision}"
        return Entry(label, (_RECIPE, graph, host, self._target), "plan")

    def find(self, name: str, shape: Triple) -> tuple[Path, bytes] | None:
        return self.entry(name, shape).read([self.in_cache, self.in_bundle])

    def build(self, name: str, shape: Triple) -> bytes:
        require("onnx", "gpu", "Building an engine")
        from ..half import read_graph, to_half
        from .builder import EngineBuilder

        network = self._bundle.manifest.networks[name]
        graphs = network.variant(self._precision)
        model = read_graph(self._bundle.model(graphs, graphs.whole))
        if self._precision == "fp16":
            to_half(model, network.keep_fp32)
        self._builder = self._builder or EngineBuilder(self._library, self._capability)
        smallest, full = ((1, network.channels, *size) for size in (network.probe_shape, shape))
        return self._builder.build(model, smallest, full)
