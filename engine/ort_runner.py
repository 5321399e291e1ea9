"""Whole graphs in ONNX Runtime: on its CUDA provider, or on the CPU as a rehearsal of FP16."""

from __future__ import annotations

from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ..core.bundle import Bundle
from ..core.errors import DeviceError
from ..core.plan import Plan
from ..core.progress import Monitor
from ..core.volume import Array
from . import libraries
from .cpu.backends import OnnxRuntime
from .fusion import NOT_FINITE, MajorityVote, start_fusion
from .half import read_graph, to_half
from .probe import INPUT, check_probe, probe_input, probe_voxels
from .runner import Fused, Limits
from .tiles import cut_tile

CUDA = "CUDAExecutionProvider"
_CHUNK = 8192


class OrtRunner:
    backend = "onnxruntime"
    kernels: str | None = None

    def __init__(self, bundle: Bundle, index: int | None, precision: str, limits: Limits) -> None:
        """``index`` is the CUDA device, or None for the CPU."""
        self.device, self.precision = "cpu" if index is None else f"cuda:{index}", precision
        self._bundle, self._index, self._limits = bundle, index, limits
        self._session: tuple[str, Any] | None = None
        self._proven: set[str] = set()
        if index is not None and CUDA not in libraries.onnxruntime().get_available_providers():
            raise DeviceError("ONNX Runtime has no CUDA provider; install onnxruntime-gpu")

    def prepare(self, plan: Plan) -> None:
        self._open(plan.tiles[0].network)

    def run(
        self, volume: Array, plan: Plan, monitor: Monitor, region: Array | None = None
    ) -> Fused:
        manifest = self._bundle.manifest
        fusion = start_fusion(plan, len(manifest.labels))
        for index, tile in enumerate(plan.tiles):
            fusion.begin(tile, manifest.networks[tile.network].classes)
            image = cut_tile(volume, tile, plan.rescale_tiles)
            if isinstance(fusion, MajorityVote):  # so the scores can stay on the device
                channels, total = self._infer(tile.network, image, "channels", "total")
                if not np.isfinite(total).all():
                    raise DeviceError(NOT_FINITE)
                fusion.put_map(channels)
            else:
                scores = self._infer(tile.network, image, "scores")[0].reshape(-1, tile.box.voxels)
                for start in range(0, tile.box.voxels, _CHUNK):
                    part = slice(start, start + _CHUNK)
                    fusion.put(part, np.array(scores[:, part].T, np.float32, order="C"))
            fusion.end()
            monitor.advance((index + 1) / len(plan.tiles))
        return fusion.result()

    def close(self) -> None:
        self._session = None

    def _infer(self, name: str, image: Array, *outputs: str) -> list[Array]:
        session = self._open(name)
        try:
            return list(session.run(outputs, {"image": image}))
        except Exception as error:  # its errors share no base class
            raise DeviceError(f"ONNX Runtime failed: {_first_line(error)}") from error

    def _open(self, name: str) -> Any:
        """One session at a time, because each keeps working memory of its own."""
        if self._session and self._session[0] == name:
            return self._session[1]
        self._session = None
        network = self._bundle.manifest.networks[name]
        graphs = network.variant(self.precision)
        model = read_graph(self._bundle.model(graphs, graphs.whole))
        if self.precision == "fp16":
            to_half(model, network.keep_fp32, emulate=self._index is None)
        _add_decision(model)
        self._session = name, self._create(model.SerializeToString())
        if self._index is not None and name not in self._proven:
            probes = self._bundle.probes
            (scores,) = self._infer(name, probe_input(probes[INPUT], network.probe_shape), "scores")
            found = scores.reshape(len(network.classes), -1)[:, probe_voxels(network.probe_shape)]
            check_probe(name, found.T, probes[name], self.precision)
            self._proven.add(name)
        return self._session[1]

    def _create(self, model: bytes) -> Any:
        if self._index is None:
            return OnnxRuntime.open(model, self._limits.cores)
        # A timed search could pick other algorithms, and so other labels, on each run.
        options = {"device_id": self._index, "cudnn_conv_algo_search": "HEURISTIC"}
        if self._limits.memory:
            options["gpu_mem_limit"] = self._limits.memory
        try:
            session = OnnxRuntime.open(model, self._limits.cores, (CUDA, options))
        except Exception as error:
            raise DeviceError(f"ONNX Runtime cannot use CUDA: {_first_line(error)}") from error
        if session.get_providers()[0] != CUDA:
            raise DeviceError(
                "ONNX Runtime fell back to the CPU: its CUDA provider needs the CUDA and cuDNN "
                "libraries of its own version"
            )
        return session


def _first_line(error: Exception) -> str:
    return str(error).strip().split("\n")[0][:300]


def _add_decision(model: onnx.ModelProto) -> None:
    """Add each voxel's best channel, and a mean that is finite only if all its scores are."""
    graph = model.graph
    if next(opset.version for opset in model.opset_import if not opset.domain) >= 18:
        graph.initializer.append(numpy_helper.from_array(np.array([1]), "total/axes"))
        mean = helper.make_node("ReduceMean", ["scores", "total/axes"], ["total"])
    else:
        mean = helper.make_node("ReduceMean", ["scores"], ["total"], axes=[1])
    graph.node.extend([helper.make_node("ArgMax", ["scores"], ["channels"], axis=1), mean])
    kinds = {"channels": TensorProto.INT64, "total": graph.output[0].type.tensor_type.elem_type}
    graph.output.extend(helper.make_tensor_value_info(n, kind, None) for n, kind in kinds.items())
