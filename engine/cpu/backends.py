"""OpenVINO and ONNX Runtime behind one small interface."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from slantrt.core.volume import Array
from slantrt.engine import libraries

Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class Session:
    """Fill ``inputs`` and call ``run``. The outputs last until the next call."""

    inputs: dict[str, Array]
    run: Callable[[], dict[str, Array]]


class Model(Protocol):
    def session(self) -> Session:
        """Buffers for one thread."""

    def rest(self) -> None:
        """Give back working memory until the next session."""


class Backend(Protocol):
    name: str

    def load(self, path: Path, shapes: Shapes, features: Collection[str], workers: int) -> Model:
        """Compile for ``workers`` sessions at once.

        ``features`` names inputs and outputs that only pass between graphs. A back end may
        keep them in a type of its own.
        """


@cache
def _core() -> Any:
    return libraries.openvino().Core()


def cpu_precisions() -> set[str]:
    """What this CPU computes natively."""
    capabilities = _core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")
    return {"fp32"} | ({"bf16", "int8"} & {name.lower() for name in capabilities})


class OpenVino:
    name = "openvino"

    def __init__(self, precision: str, threads: int) -> None:
        # What INT8 leaves unquantised runs in BF16 too.
        self._bf16 = precision != "fp32" and "bf16" in cpu_precisions()
        self._threads = threads

    def load(self, path: Path, shapes: Shapes, features: Collection[str], workers: int) -> Model:
        ov = libraries.openvino()
        model = _core().read_model(path)
        model.reshape({name: list(shape) for name, shape in shapes.items()})
        if self._bf16 and features:
            edges = ov.preprocess.PrePostProcessor(model)
            for ports, edge in ((model.inputs, edges.input), (model.outputs, edges.output)):
                for index, port in enumerate(ports):
                    if port.get_names() & set(features):
                        edge(index).tensor().set_element_type(ov.Type.bf16)
            model = edges.build()
        settings = {
            "INFERENCE_PRECISION_HINT": "bf16" if self._bf16 else "f32",
            "INFERENCE_NUM_THREADS": self._threads,
            "NUM_STREAMS": workers,
            "ENABLE_CPU_PINNING": False,  # the host process has other work to place
        }
        return _OpenVinoModel(_core().compile_model(model, "CPU", settings), list(shapes))


class _OpenVinoModel:
    def __init__(self, compiled: Any, inputs: list[str]) -> None:
        self._compiled, self._inputs = compiled, inputs

    def session(self) -> Session:
        request = self._compiled.create_infer_request()
        outputs = [name for port in self._compiled.outputs for name in port.get_names()]

        def view(name: str) -> Array:
            data = request.get_tensor(name).data
            return np.asarray(data.view(np.uint16) if data.itemsize == 2 else data)

        def run() -> dict[str, Array]:
            request.infer(share_outputs=True)
            return {name: view(name) for name in outputs}

        return Session({name: view(name) for name in self._inputs}, run)

    def rest(self) -> None:
        self._compiled.release_memory()


class OnnxRuntime:
    name = "onnxruntime"

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def load(self, path: Path, shapes: Shapes, features: Collection[str], workers: int) -> Model:
        return OrtModel(self.open(str(path), self._threads // workers), shapes)

    @staticmethod
    def open(model: str | bytes, threads: int, provider: Any = "CPUExecutionProvider") -> Any:
        ort = libraries.onnxruntime()
        options = ort.SessionOptions()
        options.intra_op_num_threads = max(1, threads)
        options.log_severity_level = 4
        options.enable_cpu_mem_arena = options.enable_mem_pattern = False
        # Without enable_fallback, a provider's failure is raised and not printed and hidden.
        return ort.InferenceSession(model, options, [provider], enable_fallback=False)


class OrtModel:
    def __init__(self, session: Any, shapes: Shapes) -> None:
        self._session, self._shapes = session, shapes

    def session(self) -> Session:
        inputs = {name: np.zeros(shape, np.float32) for name, shape in self._shapes.items()}
        names = [output.name for output in self._session.get_outputs()]
        return Session(
            inputs, lambda: dict(zip(names, self._session.run(names, inputs), strict=True))
        )

    def rest(self) -> None:
        """With no arena, ONNX Runtime keeps no working memory between runs."""
