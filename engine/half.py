"""Putting FP16 into an ONNX graph, for runtimes that take their precision from its types."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

# Everything else stays in FP32: normalisation, reductions, powers and unknown operators.
_SAFE_IN_HALF = frozenset(
    "Add AveragePool BatchNormalization Concat Conv ConvTranspose Gemm Identity LeakyRelu MatMul "  # noqa: SIM905
    "MaxPool Mul Pad PRelu Relu Reshape Resize Sigmoid Slice Split Sub Transpose".split()
)
HALF_MAX = 65504.0
HALF_SMALLEST_NORMAL = 2.0**-14


def read_graph(path: Path) -> onnx.ModelProto:
    """Load a graph with its weights, widening those that were stored as FP16 to save space."""
    # ONNX's own loader refuses weights that are links, as some installers make them.
    model = onnx.load(path, load_external_data=False)
    stored = {tensor.name: tensor for tensor in model.graph.initializer}
    for tensor in stored.values():
        if place := {entry.key: entry.value for entry in tensor.external_data}:
            with path.with_name(place["location"]).open("rb") as file:
                file.seek(int(place["offset"]))
                tensor.raw_data = file.read(int(place["length"]))
            tensor.ClearField("data_location")
            del tensor.external_data[:]
    for node in list(model.graph.node):
        tensor = stored.get(node.input[0]) if node.op_type == "Cast" else None
        if tensor is not None and node.input[0] == f"{node.output[0]}/stored":
            wide = numpy_helper.to_array(tensor).astype(np.float32)
            tensor.CopyFrom(numpy_helper.from_array(wide, node.output[0]))
            model.graph.node.remove(node)
    return model


def feature_maps(model: onnx.ModelProto) -> set[str]:
    """The FP32 tensors that depend on the inputs' values, not only on their shapes."""
    graph = onnx.shape_inference.infer_shapes(without_weights(model)).graph
    floats = {
        value.name
        for value in (*graph.input, *graph.value_info, *graph.output)
        if value.type.tensor_type.elem_type == TensorProto.FLOAT
    }
    derived = input_names(model)
    for node in model.graph.node:
        if node.op_type not in ("Shape", "Size") and derived.intersection(reads(node)):
            derived.update(node.output)
    return derived & floats


def input_names(model: onnx.ModelProto) -> set[str]:
    """The graph's real inputs. Older graphs list their weights as inputs too."""
    return {value.name for value in model.graph.input} - {t.name for t in model.graph.initializer}


def without_weights(model: onnx.ModelProto) -> onnx.ModelProto:
    """A copy whose weights are inputs, which makes shape inference cheap."""
    graph = model.graph
    large = [t for t in graph.initializer if np.prod(t.dims) > 64]
    inputs = [helper.make_tensor_value_info(t.name, t.data_type, t.dims) for t in large]
    small = [t for t in graph.initializer if np.prod(t.dims) <= 64]
    light = helper.make_graph(graph.node, "light", [*graph.input, *inputs], graph.output, small)
    return helper.make_model(light, opset_imports=model.opset_import)


def reads(node: onnx.NodeProto) -> Iterator[str]:
    """The tensors that a node reads, those of its subgraphs included."""
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from reads(inner)


def to_half(model: onnx.ModelProto, keep_fp32: Collection[str] = (), emulate: bool = False) -> None:
    """Rewrite ``model`` in place. The inputs stay FP32; the output follows its last node.

    A node stays in FP32 if it reads or writes a tensor in ``keep_fp32``, or if FP16 cannot hold its
    weights.

    With ``emulate``, the same nodes compute in FP32 on values rounded to FP16. That is what
    tensor cores do, and a CPU can run it.
    """
    graph, maps = model.graph, feature_maps(model)
    weights = {t.name: t for t in graph.initializer if t.data_type == TensorProto.FLOAT}
    constants = set(weights) | {o for n in graph.node for o in n.output if o not in maps}
    rewrite = _Rewrite(weights, emulate)
    for node in graph.node:
        # These take shapes, scales or paddings after their data.
        count = 1 if node.op_type in ("Resize", "Reshape", "Slice", "Split", "Pad") else None
        data = [i for i, name in enumerate(node.input[:count]) if name]
        data += [2] if node.op_type == "Pad" and len(node.input) > 2 and node.input[2] else []
        # Arithmetic on constants may be about shapes, and stays exact. Convolutions never are,
        # and TensorRT-RTX has none in FP32 for compute capability 7.5.
        convolves = node.op_type in ("Conv", "ConvTranspose")
        fits = (
            node.op_type in _SAFE_IN_HALF
            and (convolves or all(name in maps for name in node.output))
            and not any(name in keep_fp32 for name in (*node.input, *node.output))
            and all(_fits(weights[name]) for name in node.input[1:2] if name in weights)
            and all(node.input[i] in maps or node.input[i] in constants for i in data)
        )
        rewrite.add(node, data if fits else None)
    for output in graph.output:
        if output.name in rewrite.only_half:
            rewrite.nodes.append(
                helper.make_node("Identity", [f"{output.name}/half"], [output.name])
            )
            output.type.tensor_type.elem_type = (
                TensorProto.FLOAT if emulate else TensorProto.FLOAT16
            )
    used = {name for node in rewrite.nodes for name in reads(node)}
    kept = [t for t in (*graph.initializer, *rewrite.halved) if t.name in used]
    fresh = helper.make_graph(rewrite.nodes, graph.name, graph.input, graph.output, kept)
    graph.CopyFrom(fresh)


def _fits(weight: TensorProto) -> bool:
    """Whether the largest weight neither overflows FP16 nor is so small as to lose its digits."""
    largest = float(np.abs(numpy_helper.to_array(weight)).max(initial=0))
    return largest == 0 or 16 * HALF_SMALLEST_NORMAL <= largest <= HALF_MAX


class _Rewrite:
    """Collects the new nodes. A tensor's own name means FP32, and NAME/half its FP16 copy."""

    def __init__(self, weights: dict[str, TensorProto], emulate: bool) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.halved: list[TensorProto] = []
        self.only_half: set[str] = set()
        self._weights, self._emulate = weights, emulate
        self._has_half: set[str] = set()

    def add(self, original: onnx.NodeProto, half_inputs: list[int] | None) -> None:
        """Add a node, in FP16 with these inputs, or in FP32 if they are None."""
        node = onnx.NodeProto()
        node.CopyFrom(original)
        for index in half_inputs or ():
            node.input[index] = self._half(node.input[index])
        for name in self.only_half.intersection(reads(node)):
            self._cast(f"{name}/half", name, TensorProto.FLOAT)
            self.only_half.remove(name)
        if half_inputs is not None:
            node.output[:] = [f"{n}/{'exact' if self._emulate else 'half'}" for n in node.output]
            self.only_half.update(original.output)
            self._has_half.update(original.output)
        self.nodes.append(node)
        if half_inputs is not None and self._emulate:
            for name in original.output:
                self._narrow(f"{name}/exact", f"{name}/half")

    def _half(self, name: str) -> str:
        halved_name = f"{name}/half"
        if name not in self._has_half:
            self._has_half.add(name)
            if name in self._weights:
                with np.errstate(over="ignore"):
                    values = numpy_helper.to_array(self._weights[name]).astype(np.float16)
                values = values.astype(np.float32) if self._emulate else values
                self.halved.append(numpy_helper.from_array(values, halved_name))
            else:
                self._narrow(name, halved_name)
        return halved_name

    def _narrow(self, source: str, target: str) -> None:
        if self._emulate:
            self._cast(source, f"{target}/rounded", TensorProto.FLOAT16)
            self._cast(f"{target}/rounded", target, TensorProto.FLOAT)
        else:
            self._cast(source, target, TensorProto.FLOAT16)

    def _cast(self, source: str, target: str, to: int) -> None:
        self.nodes.append(helper.make_node("Cast", [source], [target], to=to))
