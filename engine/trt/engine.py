"""An engine on the device, with one execution context for each stream that uses it."""

from __future__ import annotations

import math
import zlib
from typing import Any

from ...core.volume import Triple
from ..gpu.scheduler import Lane
from .library import Library


class Engine:
    """The device's context must be current in every call, `close` included."""

    def __init__(self, library: Library, runtime: Any, plan: bytes, kernels: bytes | None) -> None:
        """``kernels`` is what `compiled_kernels` gave for this plan on an earlier run."""
        trt, self._checked = library.trt, library.checked
        self._engine = self._checked(runtime.deserialize_cuda_engine(plan), "load an engine")
        self.identity = f"{len(plan)} {zlib.crc32(plan)}".encode()  # two builds may differ
        self.scratch_bytes: int = self._engine.device_memory_size_v2
        self.half_scores: bool = self._engine.get_tensor_dtype("scores") == trt.DataType.HALF
        self._contexts: dict[int, Any] = {}
        self._cache: Any = None
        self._setting = trt.ExecutionContextAllocationStrategy.USER_MANAGED
        if library.is_rtx:
            config = self._checked(self._engine.create_runtime_config(), "configure an engine")
            config.set_execution_context_allocation_strategy(self._setting)
            self._cache = self._checked(config.create_runtime_cache(), "create a runtime cache")
            if kernels and not self._cache.deserialize(kernels):
                self._cache.reset()  # from another driver: it compiles them again
            self._checked(config.set_runtime_cache(self._cache), "use its runtime cache")
            self._setting = config

    def score_bytes(self, outputs: int, shape: Triple) -> int:
        return (2 if self.half_scores else 4) * outputs * math.prod(shape)

    def bind(self, shape: tuple[int, ...], lane: Lane) -> Any:
        """The lane's context, made on first use."""
        if lane.stream not in self._contexts:
            checked = self._checked
            context = checked(
                self._engine.create_execution_context(self._setting), "make a context"
            )
            checked(context.set_input_shape("image", shape), f"take an input of {shape}")
            context.set_device_memory(int(lane.scratch), lane.scratch_bytes)
            checked(context.set_tensor_address("image", int(lane.input)), "bind the input")
            checked(context.set_tensor_address("scores", int(lane.scores)), "bind the output")
            self._contexts[lane.stream] = context
        return self._contexts[lane.stream]

    def enqueue(self, shape: tuple[int, ...], lane: Lane) -> None:
        self._checked(self.bind(shape, lane).execute_async_v3(lane.stream), "run an engine")

    def compiled_kernels(self) -> bytes | None:
        """What TensorRT-RTX has compiled on this device so far."""
        if self._cache is None:
            return None
        return bytes(self._checked(self._cache.serialize(), "save its runtime cache"))

    def drop_contexts(self) -> None:
        """Call before the lanes' memory is freed."""
        self._contexts.clear()

    def close(self) -> None:
        # TensorRT objects are freed with their last reference, and the order matters.
        self.drop_contexts()
        self._setting = self._cache = None
        self._engine = None
