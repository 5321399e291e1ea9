"""Cutting a graph into a body, which runs once, and a tail, which can run on slabs of the volume.

The tail is the graph's last layers at full resolution, as far back as each output voxel depends
only on voxels within `HALO` of it along x. Away from its cut faces, a slab then has exactly the
scores of the whole graph. Layers whose reach is unknown, such as normalisations, stay in the body.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import onnx
from onnx import helper, numpy_helper

from ..half import input_names, reads
from .shapes import infer_tensors
from .sizes import HALO, Shapes

_ELEMENTWISE = frozenset(
    "Abs Add Cast Clip Div Elu Erf Exp Gelu HardSigmoid HardSwish Identity LeakyRelu Max Min Mul "  # noqa: SIM905
    "Neg PRelu Relu Selu Sigmoid Softplus Sub Sum Tanh".split()
)
# These take parameters for each channel after their data.
_PER_CHANNEL = frozenset({"BatchNormalization", "DequantizeLinear", "QuantizeLinear"})
_SHIFTABLE = (b"half_pixel", b"pytorch_half_pixel", b"asymmetric")  # ways in which Resize samples


def split_tail(
    model: onnx.ModelProto, inputs: Shapes
) -> tuple[onnx.ModelProto, onnx.ModelProto] | None:
    """The body and the tail, or None if not even the classifier can run on slabs.

    The body's outputs, ``features0``, ``features1`` and so on, are the tail's inputs. Each is
    (1, channels, x, y, z), at the image's resolution or at a half or a quarter of it.
    """
    graph, reach = model.graph, _Reach(model, inputs)
    allowance = {"scores": HALO}  # how far from a cut face a tensor may be wrong
    for node in reversed(graph.node):
        if node.output[0] in allowance and (own := reach.of(node)) is not None:
            left = allowance[node.output[0]] - own
            if left >= 0:
                del allowance[node.output[0]]
                for name in reach.variable.intersection(node.input):
                    allowance[name] = min(left, allowance.get(name, left))

    cut = sorted(allowance)
    tensors = [reach.tensors.get(name) for name in cut]
    scores = reach.tensors.get("scores")
    if scores is None or not all(
        t and t.dtype.kind == "f" and t.nbytes < scores.nbytes for t in tensors
    ):
        return None
    passed = [
        helper.make_tensor_value_info(
            f"features{i}", helper.np_dtype_to_tensor_dtype(t.dtype), None
        )
        for i, t in enumerate(filter(None, tensors))
    ]
    pairs = [([name], [value.name]) for name, value in zip(cut, passed, strict=True)]
    outgoing = [helper.make_node("Identity", inner, outer) for inner, outer in pairs]
    incoming = [helper.make_node("Identity", outer, inner) for inner, outer in pairs]
    real_inputs = [value for value in graph.input if value.name in inputs]
    return (
        _model(model, [*_producers(graph, cut, ()), *outgoing], real_inputs, passed),
        _model(model, [*incoming, *_producers(graph, ["scores"], cut)], passed, graph.output),
    )


class _Reach:
    """How far along x each node looks, in voxels of the image."""

    def __init__(self, model: onnx.ModelProto, inputs: Shapes) -> None:
        self.tensors, self._extent = infer_tensors(model, inputs), inputs["image"][2]
        self.variable = input_names(model)  # the tensors that are not constants
        self._stored = {tensor.name: tensor for tensor in model.graph.initializer}
        for node in model.graph.node:
            if self.variable.intersection(reads(node)):
                self.variable.update(node.output)
            elif node.op_type == "Constant" and node.attribute[0].name == "value":
                self._stored[node.output[0]] = node.attribute[0].t

    def of(self, node: onnx.NodeProto) -> int | None:
        """A node's reach, or None if it cannot run on a slab at full resolution."""
        if len(node.output) != 1 or self._scale(node.output[0]) != 1:
            return None
        kind = node.op_type
        options = {option.name: helper.get_attribute_value(option) for option in node.attribute}
        if kind in _ELEMENTWISE or (kind == "Concat" and options["axis"] in (1, -4)):
            return 0 if all(map(self._follows_slab, filter(None, node.input))) else None
        if self.variable.intersection(node.input[1:]):
            return None
        scale = self._scale(node.input[0])
        if scale == 1 and kind in _PER_CHANNEL:
            return 0
        if scale and kind == "Resize":
            return scale - 1 if self._resizes_by(node, options, scale) else None
        if kind not in ("Conv", "ConvTranspose") or node.input[1] not in self.tensors:
            return None
        span = (self.tensors[node.input[1]].shape[2] - 1) * options.get("dilations", [1])[0]
        stride, pads = options.get("strides", [1])[0], options.get("pads")
        if kind == "Conv" and scale == stride == 1:
            return int(max(pads[0], pads[3]) if pads else (span + 1) // 2)
        plain = not any(pads or ()) and "output_shape" not in options
        return 0 if kind == "ConvTranspose" and plain and scale == stride == span + 1 else None

    def _scale(self, name: str) -> int | None:
        """1, 2 or 4: how many of the image's planes one plane of a feature map stands for."""
        tensor = self.tensors.get(name)
        if tensor is None or name not in self.variable or len(tensor.shape) != 5:
            return None
        scales = [scale for scale in (1, 2, 4) if scale * tensor.shape[2] == self._extent]
        return scales[0] if scales and tensor.shape[0] == 1 else None

    def _follows_slab(self, name: str) -> bool:
        """Whether an operand is a full-resolution feature map, or a constant along x."""
        if name in self.variable:
            return self._scale(name) == 1
        return name in self.tensors and self.tensors[name].shape[-3:-2] in ((), (1,))

    def _resizes_by(self, node: onnx.NodeProto, options: dict[str, Any], scale: int) -> bool:
        """Resize must be given its factors: a size would be that of the whole volume."""
        factors = self._stored.get(node.input[2]) if len(node.input) > 2 else None
        return (
            factors is not None
            and "axes" not in options
            and numpy_helper.to_array(factors).tolist()[2:3] == [scale]
            and options.get("mode", b"nearest") in (b"nearest", b"linear")
            and options.get("coordinate_transformation_mode", b"half_pixel") in _SHIFTABLE
        )


def _producers(
    graph: onnx.GraphProto, wanted: Collection[str], given: Collection[str]
) -> list[onnx.NodeProto]:
    """In order, the nodes that compute ``wanted`` from ``given`` and the graph's own inputs."""
    needed, nodes = set(wanted), []
    for node in reversed(graph.node):
        if needed.intersection(node.output).difference(given):
            nodes.append(node)
            needed.update(reads(node))
    return nodes[::-1]


def _model(
    like: onnx.ModelProto,
    nodes: Sequence[onnx.NodeProto],
    inputs: Sequence[onnx.ValueInfoProto],
    outputs: Sequence[onnx.ValueInfoProto],
) -> onnx.ModelProto:
    used = {name for node in nodes for name in reads(node)}
    weights = [tensor for tensor in like.graph.initializer if tensor.name in used]
    graph = helper.make_graph(nodes, like.graph.name, inputs, outputs, weights)
    return helper.make_model(graph, opset_imports=like.opset_import, ir_version=like.ir_version)
