"""TensorRT on the simulated device: the real builder, and a runtime that uses ONNX Runtime."""

import math
import types

import numpy as np
import pytest
from onnx import TensorProto

from slantrt.engine.cpu.backends import OnnxRuntime
from slantrt.engine.trt.builder import EngineBuilder
from slantrt.engine.trt.library import find_library
from tests.support.device import Violation, memory_at

SCRATCH = 1 << 16
_graphs = {}


class SimulatedTensorRT:
    """Stands where a `Library` does."""

    def __init__(self, device, monkeypatch, engine_bytes=1000):
        real = pytest.importorskip("tensorrt_rtx")
        monkeypatch.setenv("SLANTRT_TENSORRT", "tensorrt_rtx")
        self._real, self.device, self.engine_bytes = find_library(), device, engine_bytes
        self.builds, self.loads, self.restored_kernels = 0, 0, 0
        self.tamper, self.failing = (lambda scores: scores), None
        self.trt = types.SimpleNamespace(**{**vars(real), "Runtime": lambda _: self})
        build = EngineBuilder.build

        def remembering(builder, model, *shapes):
            self.builds += 1
            plan = build(builder, model, *shapes)
            _graphs[plan] = model
            return plan

        monkeypatch.setattr(EngineBuilder, "build", remembering)

    def __getattr__(self, name):
        return getattr(self._real, name)

    def deserialize_cuda_engine(self, plan):
        self.device.enter("deserialise")
        if plan not in _graphs:
            return None
        if self.device.used + self.engine_bytes > self.device.refuse_above:
            self.logger.log(self.trt.ILogger.Severity.ERROR, "Error Code 2: OutOfMemory")
            return None
        self.loads += 1
        return _Engine(self, _graphs[plan])


class _Engine:
    device_memory_size_v2 = SCRATCH

    def __init__(self, library, model):
        self.library, self.session = library, OnnxRuntime.open(model.SerializeToString(), 1)
        output = model.graph.output[0].type.tensor_type
        self.half = output.elem_type == TensorProto.FLOAT16
        self.outputs = output.shape.dim[1].dim_value
        library.device.take(library.engine_bytes)

    def __del__(self):
        self.library.device.used -= self.library.engine_bytes

    def get_tensor_dtype(self, name):
        return self.library.trt.DataType.HALF if self.half else self.library.trt.DataType.FLOAT

    def create_runtime_config(self):
        def restore(blob):
            self.library.restored_kernels += blob == b"kernels"
            return True

        cache = types.SimpleNamespace(serialize=lambda: b"kernels", deserialize=restore)
        return types.SimpleNamespace(
            set_execution_context_allocation_strategy=lambda strategy: None,
            create_runtime_cache=lambda: cache,
            set_runtime_cache=lambda given: given is cache,
        )

    def create_execution_context(self, config):
        self.library.device.enter("allocate")
        return None if self.library.failing == "context" else _Context(self)


class _Context:
    def __init__(self, engine):
        self._engine, self._addresses, self._pending = engine, {}, [0]

    def __del__(self):
        if self._pending[0]:  # it cannot raise here, so closing the device will report a leak
            self._engine.library.device.used += 1

    def set_input_shape(self, name, shape):
        self._shape = shape
        return self._engine.library.failing != "shape"

    def set_device_memory(self, pointer, size):
        if size < SCRATCH:
            raise Violation("too little scratch memory")
        self._scratch = pointer

    def set_tensor_address(self, name, pointer):
        self._addresses[name] = pointer
        return self._engine.library.failing != "address"

    def execute_async_v3(self, stream):
        library, session = self._engine.library, self._engine.session
        if library.failing == "execute":
            return False
        device, shape, pending = library.device, self._shape, self._pending
        dtype = np.dtype(np.float16 if self._engine.half else np.float32)
        count = self._engine.outputs * math.prod(shape[2:])
        image, scores = self._addresses["image"], self._addresses["scores"]

        def run():
            given = memory_at(image, math.prod(shape), np.float32).reshape(shape)
            answer = library.tamper(session.run(None, {"image": given})[0])
            memory_at(scores, count, dtype)[:] = answer.ravel()
            pending[0] -= 1

        accesses = [
            device.span("r", image, 4 * math.prod(shape)),
            device.span("w", scores, count * dtype.itemsize),
            device.span("w", self._scratch, SCRATCH),
            ("w", -id(self), 1 - id(self)),  # the context's own state
        ]
        device.enqueue("engine", stream, accesses, run)
        pending[0] += 1
        return True
