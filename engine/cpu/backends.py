"""OpenVINO and ONNX Runtime behind one small interface."""

from __future__ import annotations

import importlib
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...core.volume import Array
from .. import libraries
from ..native.library import find_kernels
from ..native.network import BlockNetwork
from ..native.reading import head_of, output_name, program_of
from ..native.workspace import Workspace

Shapes = dict[str, tuple[int, ...]]
_starting = threading.Lock()
_ALL_ON_KERNELS = ("slant", "self-ensemble")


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

    def load_blocks(self, path: Path, shape: tuple[int, ...]) -> BlockNetwork | None:
        """A whole graph on the kernels, as far back as they reach. None if that is nowhere."""

    def rest(self) -> None:
        """Give back the working memory that networks share."""


@cache
def _start() -> Any:
    ov, nodes = libraries.openvino(), importlib.import_module("openvino.op")
    _ = ov.Tensor(ov.Type.f32, [1]).data, nodes.Constant(ov.Type.f32, ov.Shape([1]), [0]).data
    return ov.Core()


def _core() -> Any:
    """Two threads deadlock if both are OpenVINO's first to make an array, so one goes first."""
    with _starting:
        return _start()


def _read(path: Path, shapes: Shapes) -> Any:
    model = _core().read_model(path)
    model.reshape({name: list(shape) for name, shape in shapes.items()})
    return model


def cpu_precisions() -> set[str]:
    """What this CPU computes natively."""
    capabilities = _core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")
    return {"fp32"} | ({"bf16", "int8"} & {name.lower() for name in capabilities})


def precisions_for(architecture: str) -> tuple[str, ...]:
    """What this CPU can run such a network in, the fastest first."""
    usable = [name for name in ("int8", "bf16", "fp32") if name in cpu_precisions()]
    if architecture in _ALL_ON_KERNELS and find_kernels():  # which need no BF16 instructions
        usable.insert(0, "bf16")
    return tuple(dict.fromkeys(usable))


class OpenVino:
    """Except in FP32, it hands our own kernels the layers that they have."""

    name = "openvino"

    def __init__(self, precision: str, threads: int) -> None:
        # What INT8 leaves unquantised runs in BF16 too.
        self._bf16 = precision != "fp32" and "bf16" in cpu_precisions()
        self._threads = threads
        kernels = None if precision == "fp32" else find_kernels()
        self._workspace = kernels and Workspace(kernels, threads)

    def load_blocks(self, path: Path, shape: tuple[int, ...]) -> BlockNetwork | None:
        shapes = {"image": shape}
        if not self._workspace or not (program := program_of(_read(path, shapes))):
            return None
        if not (inputs := program.inputs):
            return BlockNetwork(program, self._workspace)
        compiled = self._compile(head_of(_read(path, shapes), inputs), list(shapes), 1)

        def head(image: Array) -> dict[str, Array]:
            session = compiled.session()
            session.inputs["image"][...] = image
            found = session.run()
            compiled.rest()
            return {name: found[output_name(name)] for name in inputs}

        return BlockNetwork(program, self._workspace, head)

    def rest(self) -> None:
        if self._workspace:
            self._workspace.release()

    def load(self, path: Path, shapes: Shapes, features: Collection[str], workers: int) -> Model:
        ov, model = libraries.openvino(), _read(path, shapes)
        if self._bf16 and features:
            edges = ov.preprocess.PrePostProcessor(model)
            for ports, edge in ((model.inputs, edges.input), (model.outputs, edges.output)):
                for index, port in enumerate(ports):
                    if port.get_names() & set(features):
                        edge(index).tensor().set_element_type(ov.Type.bf16)
            model = edges.build()
        return self._compile(model, list(shapes), workers)

    def _compile(self, model: Any, inputs: list[str], workers: int) -> Model:
        settings = {
            "INFERENCE_PRECISION_HINT": "bf16" if self._bf16 else "f32",
            "INFERENCE_NUM_THREADS": self._threads,
            "NUM_STREAMS": workers,
            "ENABLE_CPU_PINNING": False,  # the host process has other work to place
        }
        return _OpenVinoModel(_core().compile_model(model, "CPU", settings), inputs)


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

    def load_blocks(self, path: Path, shape: tuple[int, ...]) -> None:
        """The kernels take their graphs from OpenVINO."""

    def rest(self) -> None:
        """Its networks share nothing."""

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
