"""Telling whether layers that a library computes can be cut into slabs along x."""

from __future__ import annotations

from collections.abc import Sequence

from .graph import Node
from .program import Locality

_BY_VOXEL = {
    "Abs", "Add", "BatchNormInference", "Clamp", "Convert", "ConvertLike", "Divide", "Elu", "Erf",
    "Exp", "FakeQuantize", "Gelu", "HSigmoid", "HSwish", "HardSigmoid", "Log",
    "Maximum", "Minimum", "Mish", "Multiply", "Negative", "PRelu", "Power", "Relu", "Selu",
    "Sigmoid", "SoftPlus", "SoftSign", "Sqrt", "Subtract", "Swish", "Tanh",
}  # fmt: skip
_BY_AXIS = {"Concat", "LogSoftmax", "Softmax"}
_SLIDING = {"Convolution", "GroupConvolution", "MaxPool", "AvgPool"}
_TRANSPOSED = {"ConvolutionBackpropData", "GroupConvolutionBackpropData"}
WINDOWED = _SLIDING | _TRANSPOSED | {"Interpolate"}  # these read a window of voxels


def locality_of(layers: Sequence[Node]) -> Locality | None:
    """Which input planes each output plane of these layers needs, or None if that is unknown.

    It is known for layers that treat each voxel alone, and for a chain of those with one layer that
    reads a window of voxels.
    """
    others = [node for node in layers if not _treats_voxels_alone(node)]
    if not others:
        return Locality()
    if len(others) > 1 or any(len(node.variables) > 1 for node in layers):
        return None
    node = others[0]
    if node.kind not in WINDOWED or not node.is_map or node.variables != node.inputs[:1]:
        return None
    return _of_resizing(node) if node.kind == "Interpolate" else _of_kernel(node)


def _treats_voxels_alone(node: Node) -> bool:
    across_channels = node.kind in _BY_AXIS and node.attributes["axis"] in (1, -4)
    if not (node.kind in _BY_VOXEL or across_channels) or len(node.sides) != 5:
        return False
    constants = [source for source in node.inputs if source.is_constant]
    return all(source.sides[2:] == node.sides[2:] for source in node.variables) and all(
        not across_channels and source.sides[-3:-2] in ((), (1,)) for source in constants
    )


def _of_kernel(node: Node) -> Locality | None:
    attributes = node.attributes
    if attributes["auto_pad"] not in ("explicit", "valid"):
        return None
    kernel = attributes["kernel"][0] if "kernel" in attributes else node.inputs[1].sides[-3]
    stride, before = attributes["strides"][0], attributes["pads_begin"][0]
    reach = (kernel - 1) * attributes.get("dilations", [1])[0]
    if node.kind in _SLIDING:
        return Locality(down=stride, halo=-(-max(before, reach - before) // stride))
    if len(node.inputs) > 2 or reach + 1 < stride:
        return None
    return Locality(up=stride, halo=reach + 1 - stride + before + attributes["pads_end"][0])


def _of_resizing(node: Node) -> Locality | None:
    factor, rest = divmod(node.shape[0], node.inputs[0].sides[2])
    scales, coordinates = node.inputs[1], node.attributes["coordinate_transformation_mode"]
    if not node.has(shape_calculation_mode="scales") or coordinates == "align_corners":
        return None
    if rest or scales.kind != "Constant" or scales.constant().tolist()[2:3] != [factor]:
        return None
    return Locality(up=factor, halo=2 * factor)
