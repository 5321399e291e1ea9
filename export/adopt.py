"""Taking in an ONNX graph that slantrt did not write, and finding out which sizes it accepts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper

from ..core.errors import InputError, summary
from ..core.threads import cores
from ..core.volume import Array, Triple, triple
from ..engine.cpu.backends import OnnxRuntime
from .graph import ANY_SIZE, Exported
from .verify import agrees

Function = Callable[[Array], Array]  # from (1, 1, x, y, z) to (1, classes, x, y, z)
_LEAST_SIDE = 32  # of a trial input
_MULTIPLES = (1, 2, 4, 8, 16, 32, 64)


@dataclass(frozen=True)
class Adopted:
    """A graph with the ends ``image`` and ``scores``.

    Attributes:
        size: The one input size that it is to run at, or None if it takes many.
        multiple: What the sides of any other size must be multiples of, if it takes others.
        softmax: Whether a final softmax was removed.
    """

    exported: Exported
    size: Triple | None
    multiple: int
    softmax: bool


def adopt(model: onnx.ModelProto, window: Triple | None, source: Function | None = None) -> Adopted:
    """Rename a graph's ends, and try it on small inputs.

    Where it works on those, its size is left free and its probe is small, even if it was exported
    for one large size. That bounds the memory of a build, and the time of each engine's self-test.

    Args:
        model: It is changed in place.
        window: The size that the user wants it to run at, if any.
        source: What it was exported from. By default, ONNX Runtime's reading of the graph.
    """
    size = _declared_size(model.graph)
    if size and window not in (None, size):
        raise InputError(f"is fixed to an input of {size}, so --window cannot be {window}")
    size = size or window
    softmax = _rename_ends(model.graph)
    _lift_constants(model.graph)
    model.ir_version = max(model.ir_version, 4)  # before which weights had to be inputs too
    _declare(model.graph, ANY_SIZE, "classes")
    run, problem = _function(model), "its size is larger than any that was tried"
    for multiple, shape in _trials(size):
        try:
            classes = _try(run, source, shape, softmax)
            if size is None and multiple == 1:  # a graph may suit the odd size by chance alone
                _try(run, source, triple(side + 1 for side in shape), softmax)
            if size and any(side % multiple for side in size) and shape != size:
                continue  # the window may not suit it, which only the last trial can tell
            break
        except Exception as error:  # ONNX Runtime and PyTorch raise many kinds
            problem = summary(error)
    else:
        hint = "" if size else "; if it takes only one size, give that with --window"
        raise InputError(
            f"must give float scores (1, classes, x, y, z) for 2 or more classes{hint} ({problem})"
        )
    _declare(model.graph, size if shape == size else ANY_SIZE, classes)
    # A source with a softmax has been compared already, and does not give the graph's scores.
    exported = Exported(model, run if source is None or softmax else source, classes, shape)
    return Adopted(exported, size, multiple, softmax)


def _trials(size: Triple | None) -> Iterator[tuple[int, Triple]]:
    """Input shapes with which to find what a graph's sides must be multiples of.

    Each comes with the multiple that it tests, and is no multiple of the next. The last is ``size``
    itself.
    """
    for multiple in _MULTIPLES:
        side = max(_LEAST_SIDE, 2 * multiple) + multiple
        shape = triple(min(side, limit) for limit in size or (side,) * 3)
        if size is None or 2 * math.prod(shape) <= math.prod(size):
            yield multiple, shape
    if size:
        yield 1, size


def _try(run: Function, source: Function | None, shape: Triple, softmax: bool) -> int:
    """The number of classes, if the graph works at this shape. It raises if not."""
    image = np.random.default_rng(0).normal(size=(1, 1, *shape)).astype(np.float32)
    scores = run(image)
    if scores.dtype != np.float32 or scores.shape[2:] != shape or scores.shape[1] < 2:
        raise ValueError(f"an input of {shape} gave {scores.dtype} {scores.shape}")
    if softmax:
        scores = np.exp(scores - scores.max(axis=1, keepdims=True))
        scores /= scores.sum(axis=1, keepdims=True)
    # Tracing records one path through a network's Python code, which another size may not take.
    if source and not agrees(scores[0], source(image)[0]):
        raise ValueError(f"at {shape}, the traced graph differs from the network")
    return int(scores.shape[1])


def _function(model: onnx.ModelProto) -> Function:
    try:
        session = OnnxRuntime.open(model.SerializeToString(), cores(None))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"not a usable ONNX model: {summary(error)}") from error
    return lambda image: np.asarray(session.run(None, {"image": image})[0])


def _inputs(graph: onnx.GraphProto) -> list[onnx.ValueInfoProto]:
    weights = {tensor.name for tensor in graph.initializer}
    return [value for value in graph.input if value.name not in weights]


def _declared_size(graph: onnx.GraphProto) -> Triple | None:
    inputs = _inputs(graph)
    if len(inputs) != 1 or len(graph.output) != 1:
        counts = f"{len(inputs)} inputs and {len(graph.output)} outputs"
        raise InputError(f"has {counts}; export one of each")
    tensor = inputs[0].type.tensor_type
    dims = [dim.dim_value if dim.dim_value > 0 else None for dim in tensor.shape.dim]
    if len(dims) != 5 or {dims[0], dims[1]} - {1, None} or tensor.elem_type != TensorProto.FLOAT:
        kind = TensorProto.DataType.Name(tensor.elem_type).lower()
        raise InputError(f"takes {kind} {dims}, not one float channel (1, 1, x, y, z)")
    if None in dims[2:] and any(dims[2:]):
        raise InputError(f"takes {dims}; make x, y and z all fixed or all free")
    return triple(dims[2:]) if dims[2] else None


def _rename_ends(graph: onnx.GraphProto) -> bool:
    """Call the ends ``image`` and ``scores``, and drop a final softmax. True if there was one."""
    source, result = _inputs(graph)[0].name, graph.output[0].name
    softmax = _final_softmax(graph)
    for node in softmax:  # fusion applies its own
        result = node.input[0]
        graph.node.remove(node)
    # The count keeps the names apart in a graph that comes from a bundle, and so was here before.
    renamed = {name: f"{name}/{len(graph.node)}" for name in ("image", "scores")}
    _rename(graph, renamed)
    graph.node.insert(0, helper.make_node("Identity", ["image"], [renamed.get(source, source)]))
    graph.node.append(helper.make_node("Identity", [renamed.get(result, result)], ["scores"]))
    del graph.value_info[:]
    return bool(softmax)


def _lift_constants(graph: onnx.GraphProto) -> None:
    """Make weights of constant nodes, so that they are stored and converted like the others."""
    for index, node in reversed(list(enumerate(graph.node))):
        if node.op_type == "Constant" and node.attribute[0].name == "value":
            graph.initializer.append(node.attribute[0].t)
            graph.initializer[-1].name = node.output[0]
            del graph.node[index]


def _final_softmax(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """The nodes of a softmax over the classes that ends the graph, the last first, or else none.

    Before opset 13, exporters move the classes to the last axis for it, and then back.
    """
    makers = {name: node for node in graph.node for name in node.output}
    nodes, name = list[onnx.NodeProto](), graph.output[0].name
    while len(nodes) < 3 and name in makers and makers[name].input:
        nodes.append(makers[name])
        name = nodes[-1].input[0]
    kinds = [node.op_type for node in nodes]
    if kinds[:1] == ["Softmax"] and _attribute(nodes[0], "axis", 1) in (1, -4):
        return nodes[:1]
    if kinds == ["Transpose", "Softmax", "Transpose"]:
        back, there = (_attribute(node, "perm", [0]) for node in nodes[::2])
        last = _attribute(nodes[1], "axis", 1) in (4, -1)
        if last and there[-1] == 1 and np.argsort(there).tolist() == back:
            return nodes
    return []


def _attribute(node: onnx.NodeProto, name: str, default: Any) -> Any:
    return next((helper.get_attribute_value(a) for a in node.attribute if a.name == name), default)


def _declare(graph: onnx.GraphProto, size: tuple[int | str, ...], classes: int | str) -> None:
    for ends, name, channels in ((graph.input, "image", 1), (graph.output, "scores", classes)):
        del ends[:]
        ends.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, (1, channels, *size)))


def _rename(graph: onnx.GraphProto, names: dict[str, str]) -> None:
    for tensor in graph.initializer:
        tensor.name = names.get(tensor.name, tensor.name)
    for node in graph.node:
        node.input[:] = [names.get(name, name) for name in node.input]
        node.output[:] = [names.get(name, name) for name in node.output]
        for attribute in node.attribute:
            if attribute.HasField("g"):
                _rename(attribute.g, names)
