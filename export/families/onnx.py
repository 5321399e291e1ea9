"""Adopting an ONNX graph that someone else exported."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper

from ...core.errors import InputError
from ...core.manifest import Recipe
from ...core.plan import Windows
from ...core.threads import cores
from ...core.volume import Array, Triple, triple
from ...engine.cpu.backends import OnnxRuntime
from ..design import Design
from ..graph import ANY_SIZE, Exported
from ..layout import Layout, lay_out
from ..request import Request, Source, tile_checkpoints
from ..template import find_template


def recognises(source: Source) -> bool:
    return source.path.suffix.lower() == ".onnx"


def design(request: Request) -> Design:
    path = request.sources[0].path
    if path.is_dir():
        path = next(iter(tile_checkpoints(path).values()))
    first = adopt_onnx(path, cores(None))

    def export(source: Source, *_: object) -> Exported:
        adopted = first if source.path == path else adopt_onnx(source.path, cores(None))
        if (adopted.size, adopted.multiple) != (first.size, first.multiple):
            raise InputError(f"takes another input size than {path.name}")
        return adopted.exported

    recipe = Recipe("native", "zscore", bias_correction=False)
    layout = Layout(export, recipe, size=first.size, windows=Windows(multiple=first.multiple))
    return lay_out(request, layout, find_template(request, request.sources[0].path))


@dataclass(frozen=True)
class Adopted:
    exported: Exported
    size: Triple | None  # None if it takes many sizes
    multiple: int  # which they must then be multiples of


def adopt_onnx(path: Path, threads: int) -> Adopted:
    try:
        model = onnx.load(path)
        original = OnnxRuntime.open(str(path), threads)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"not a usable ONNX model: {' '.join(str(error).split())[:300]}"
        ) from error
    inputs, outputs = original.get_inputs(), original.get_outputs()
    if len(inputs) != 1 or len(outputs) != 1:
        raise InputError(f"has {len(inputs)} inputs and {len(outputs)} outputs; export one of each")
    dims = [side if isinstance(side, int) else None for side in inputs[0].shape]
    if len(dims) != 5 or {dims[0], dims[1]} - {1, None} or inputs[0].type != "tensor(float)":
        raise InputError(f"takes {inputs[0].type} {inputs[0].shape}, not float (1, 1, x, y, z)")
    if None in dims[2:] and any(dims[2:]):
        raise InputError(f"takes {inputs[0].shape}; make x, y and z all fixed or all free")
    size = triple(dims[2:]) if dims[2] else None

    def run(image: Array) -> Array:
        return np.asarray(original.run(None, {inputs[0].name: image})[0])

    multiple, outputs_per_voxel = _accepted_multiple(run, size)
    probe = size or (max(32, 2 * multiple),) * 3
    softmax = _normalise(model, inputs[0].name, size, outputs_per_voxel)
    if softmax:
        original = OnnxRuntime.open(model.SerializeToString(), threads)
        inputs = original.get_inputs()
    return Adopted(Exported(model, run, outputs_per_voxel, probe), size, multiple)


def _accepted_multiple(run: Callable[[Array], Array], size: Triple | None) -> tuple[int, int]:
    problem = ""
    for multiple in (1,) if size else (1, 2, 4, 8, 16, 32, 64):
        shape = size or (max(32, 2 * multiple) + multiple,) * 3
        try:
            scores = run(np.zeros((1, 1, *shape), np.float32))
        except Exception as error:
            problem = " ".join(str(error).split())[:200]
            continue
        if scores.dtype == np.float32 and scores.shape[2:] == shape and scores.shape[1] > 1:
            return multiple, scores.shape[1]
        problem = f"an input of {shape} gave {scores.dtype} {scores.shape}"
    raise InputError(
        f"must give float scores (1, classes, x, y, z) for two or more classes: {problem}"
    )


def _normalise(model: onnx.ModelProto, source: str, size: Triple | None, classes: int) -> bool:
    """Call the ends ``image`` and ``scores``, and drop a final softmax. True if there was one."""
    graph = model.graph
    result = graph.output[0].name
    last = next((node for node in graph.node if result in node.output), None)
    softmax = last is not None and last.op_type == "Softmax"
    if softmax and last is not None:  # averaging applies its own
        result = last.input[0]
        graph.node.remove(last)
    renamed = {name: f"{name}/original" for name in ("image", "scores")}
    _rename(graph, renamed)
    graph.node.insert(0, helper.make_node("Identity", ["image"], [renamed.get(source, source)]))
    graph.node.append(helper.make_node("Identity", [renamed.get(result, result)], ["scores"]))
    for ends, name, channels in ((graph.input, "image", 1), (graph.output, "scores", classes)):
        del ends[:]
        shape = (1, channels, *(size or ANY_SIZE))
        ends.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape))
    del graph.value_info[:]
    return softmax


def _rename(graph: onnx.GraphProto, names: dict[str, str]) -> None:
    for tensor in graph.initializer:
        tensor.name = names.get(tensor.name, tensor.name)
    for node in graph.node:
        node.input[:] = [names.get(name, name) for name in node.input]
        node.output[:] = [names.get(name, name) for name in node.output]
        for attribute in node.attribute:
            if attribute.HasField("g"):
                _rename(attribute.g, names)
