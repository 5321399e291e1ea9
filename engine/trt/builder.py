"""From an ONNX graph to a serialised engine. Precision comes from the graph's own types."""

from __future__ import annotations

import math
from typing import Any

import onnx

from ...core.errors import UnsupportedGraph
from ..half import without_weights
from .library import Library

Shape = tuple[int, ...]
_WORKSPACE_BYTES = 1 << 30  # so that a SLANT tile's scratch memory suits a 4 GB device


def check_sizes(model: onnx.ModelProto, shape: Shape) -> None:
    light = without_weights(model)
    for dimension, size in zip(light.graph.input[0].type.tensor_type.shape.dim, shape, strict=True):
        dimension.dim_value = size
    for output in light.graph.output:
        output.type.tensor_type.ClearField("shape")
    graph = onnx.shape_inference.infer_shapes(light, data_prop=True).graph
    for value in (*graph.value_info, *graph.output):
        sizes = [dimension.dim_value for dimension in value.type.tensor_type.shape.dim]
        if math.prod(sizes) >= 2**31:
            raise UnsupportedGraph(
                f"tensor {value.name!r} would have the shape {sizes}, over TensorRT's limit of "
                "2^31 elements; build with --tiles 27, or use the CPU"
            )


class EngineBuilder:
    def __init__(self, library: Library, capability: tuple[int, int] | None) -> None:
        self._library, self._capability = library, capability
        self._timings = b""

    def build(self, model: onnx.ModelProto, smallest: Shape, shape: Shape) -> bytes:
        """An engine tuned for inputs of ``shape``, which also takes those down to ``smallest``."""
        check_sizes(model, shape)
        trt, checked = self._library.trt, self._library.checked
        builder = checked(trt.Builder(self._library.logger), "start")
        flags = 1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED)
        network = checked(builder.create_network(flags), "create a network")
        parser = trt.OnnxParser(network, self._library.logger)
        if not parser.parse(model.SerializeToString()):
            error = parser.get_error(0)
            raise UnsupportedGraph(
                f"TensorRT rejects the operator {error.node_operator()} in node "
                f"{error.node_name()!r} ({' '.join(error.desc().split())}); use the CPU, or "
                "export the network without it"
            )
        config = checked(builder.create_builder_config(), "create a configuration")
        config.max_aux_streams = 0  # an engine's scratch memory is then ordered by its one stream
        default = config.get_memory_pool_limit(trt.MemoryPoolType.WORKSPACE)
        config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, _WORKSPACE_BYTES)
        if -1 in tuple(network.get_input(0).shape):
            profile = builder.create_optimization_profile()
            profile.set_shape(
                "image", tuple(map(min, smallest, shape)), shape, tuple(map(max, smallest, shape))
            )
            checked(config.add_optimization_profile(profile) >= 0, "accept the input's shape")
        timings = self._configure_device(config)
        plan = builder.build_serialized_network(network, config)
        if plan is None:  # a full volume needs more
            config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, default)
            plan = builder.build_serialized_network(network, config)
        checked(plan, "build the engine")
        if timings is not None:
            self._timings = bytes(checked(timings.serialize(), "save its timings"))
        return bytes(plan)

    def _configure_device(self, config: Any) -> Any:
        trt, checked = self._library.trt, self._library.checked
        if not self._library.is_rtx:
            # Tiles have the same layers, so all but the first skip the tuning. TensorRT-RTX
            # would need a GPU for this.
            timings = checked(config.create_timing_cache(self._timings), "create a timing cache")
            checked(config.set_timing_cache(timings, False), "use its timing cache")
            return timings
        if self._capability == (7, 5):  # by default it builds for Ampere and later
            config.num_compute_capabilities = 1
            checked(config.set_compute_capability(trt.ComputeCapability.SM75, 0), "target Turing")
        return None
