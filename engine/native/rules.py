"""What each of OpenVINO's operators becomes. A rule raises `Unsupported` if it cannot tell."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.volume import Array, triple
from .builder import Builder, Value, adding, given_in, is_linear
from .graph import Node, require
from .program import ONES, ZEROS, Kind, Norm, Operation, Pass, Section
from .resizing import corner_of, resizing_of

_FEWEST_WINOGRAD_TAPS = 8  # a smaller kernel is quicker to apply directly


def _start(node: Node, kind: Kind, **fields: Any) -> Pass:
    return Pass((Operation(kind, node.channels, **fields),), node.shape)


def _then(before: Pass, *operations: Operation) -> Pass:
    return replace(before, operations=(*before.operations, *operations))


def _with_last(before: Pass, last: Operation) -> Pass:
    return replace(before, operations=(*before.operations[:-1], last))


def _affine(
    before: Pass,
    scale: Array | float = 1.0,
    shift: Array | float = 0.0,
    slope: Array | float | None = None,
) -> Pass:
    last, only_shifts = before.operations[-1], slope is None and np.all(scale == 1)
    if only_shifts and not np.any(shift):
        return before
    if only_shifts and last.kind == Kind.MIX:
        return _with_last(before, replace(last, shift=last.shift + shift))
    if is_linear(last):
        scale, shift = last.scale * scale, last.shift * scale + shift
        return _with_last(before, replace(last, scale=scale, shift=shift, slope=slope))
    return _then(
        before, Operation(Kind.AFFINE, last.channels, scale=scale, shift=shift, slope=slope)
    )


def _without_shift(before: Pass) -> tuple[Pass, Array | float]:
    """Take off a last shift, such as a bias, so that it can be merged with a later one."""
    last = before.operations[-1]
    if is_linear(last) and not last.norm and np.all(last.scale == 1):
        return replace(before, operations=before.operations[:-1]), last.shift
    if is_linear(last) or last.kind == Kind.MIX:
        return _with_last(before, replace(last, shift=0.0)), last.shift
    return before, 0.0


def _geometry(node: Node, kernel: tuple[int, ...]) -> dict[str, Any]:
    """The fields of a sliding window. OpenVINO has already worked out any automatic padding."""
    attributes = node.attributes
    return {
        "kernel": triple(kernel),
        "stride": triple(attributes["strides"]),
        "dilation": triple(attributes.get("dilations", ONES)),
        "padding": triple(attributes["pads_begin"]),
    }


def _convolution(builder: Builder, node: Node) -> Value:
    weights = node.inputs[1].constant()
    return _convolving(builder, node, weights, _geometry(node, weights.shape[2:]))


def _convolving(builder: Builder, node: Node, weights: Array, geometry: dict[str, Any]) -> Pass:
    source, kernel, stride = node.inputs[0], geometry["kernel"], geometry["stride"]
    value = builder.value(source)
    if source.channels == 1 and (given := given_in(value)) and _is_uncropped(source):
        line = builder.as_pass(source).operations[-1]
        fields = {"given": given, "scale": line.scale, "shift": line.shift}
        return _start(node, Kind.STEM, weights=weights, **geometry, **fields)
    if kernel == stride == ONES and node.shape == source.shape and geometry["padding"] == ZEROS:
        before, shift = _without_shift(builder.as_pass(source))
        bias = weights[..., 0, 0, 0] @ np.broadcast_to(shift, source.channels)
        return _then(before, Operation(Kind.MIX, node.channels, weights=weights, shift=bias))
    if stride != ONES or max(kernel) > 3 or math.prod(kernel) < _FEWEST_WINOGRAD_TAPS:
        sources = (builder.stored(source),)
        return _start(node, Kind.CONVOLVE, sources=sources, weights=weights, **geometry)
    flat = np.equal(kernel, 1)  # along these axes, the one tap becomes the middle of three
    if kernel != (3, 3, 3):
        extra = [(1, 1) if side == 1 else (0, 3 - side) for side in kernel]
        weights = np.pad(weights, [(0, 0), (0, 0), *extra])
    return _start(
        node,
        Kind.WINOGRAD,
        sources=value if isinstance(value, tuple) and len(value) < 3 else (builder.stored(source),),
        weights=weights,
        dilation=triple(np.where(flat, 1, geometry["dilation"])),
        padding=triple(geometry["padding"] + flat),
    )


def _is_uncropped(node: Node) -> bool:
    """Whether a node that `given_in` has traced to an input still has that input's shape."""
    while node.variables and node.variables[0].sides == node.sides:
        node = node.variables[0]
    return not node.variables


def _transposed(builder: Builder, node: Node) -> Value:
    weights = node.inputs[1].constant().swapaxes(0, 1)
    geometry = _geometry(node, kernel := weights.shape[2:])
    require(len(node.inputs) == 2, node.has(auto_pad="explicit"))
    if geometry["stride"] == ONES:  # which is a plain convolution with the kernel reversed
        padding = np.subtract(kernel, 1) * geometry["dilation"] - geometry["padding"]
        reversed_weights = np.flip(weights, (2, 3, 4))
        return _convolving(builder, node, reversed_weights, geometry | {"padding": triple(padding)})
    require(geometry["stride"] == kernel, max(kernel) == 2, geometry["dilation"] == ONES)
    require(geometry["padding"] == ZEROS)
    sources = (builder.stored(node.inputs[0]),)
    return _start(node, Kind.ADD_TRANSPOSED, sources=sources, weights=weights, **geometry)


def _pool(builder: Builder, node: Node) -> Value:
    if node.kind == "AvgPool":  # the kernels divide by the whole kernel's size
        unpadded = node.has(pads_begin=[0] * 3, pads_end=[0] * 3)
        require(node.has(rounding_type="floor"), unpadded or not node.attributes["exclude-pad"])
    kind = Kind.MEAN_POOL if node.kind == "AvgPool" else Kind.MAX_POOL
    geometry = _geometry(node, node.attributes["kernel"])
    return _start(node, kind, sources=(builder.stored(node.inputs[0]),), **geometry)


def _by_channel(constant: Node, channels: int, spatial_axes: int = 3) -> Array:
    """The values of a constant that has one for each channel, or one for all."""
    values = constant.constant()
    require(values.size == 1 or values.shape[-1 - spatial_axes :][:1] == (channels,))
    require(values.size == 1 or (values.size == channels and values.ndim > spatial_axes))
    return values.ravel()


def _line(node: Node, spatial_axes: int = 3) -> tuple[Node, Array | float, Array | float]:
    """Arithmetic with a constant, as its other operand, a scale and a shift."""
    require(len(node.variables) == 1 and node.variables[0].sides == node.sides)
    source, reverse = node.variables[0], node.inputs[0].is_constant
    values = _by_channel(node.inputs[not reverse], node.sides[1], spatial_axes)
    if node.kind == "Subtract":
        return (source, -1.0, values) if reverse else (source, 1.0, -values)
    if node.kind == "Divide":
        require(not reverse, values.all())
        return source, 1 / values, 0.0
    return (source, values, 0.0) if node.kind == "Multiply" else (source, 1.0, values)


def _by_constant(builder: Builder, node: Node) -> Value:
    source, scale, shift = _line(node)
    return _affine(builder.as_pass(source), scale, shift)


def _add(builder: Builder, node: Node) -> Value:
    if any(source.sides != node.sides for source in node.inputs):
        return _by_constant(builder, node)

    def only_sums(source: Node) -> bool:
        kinds = {op.kind for op in _without_shift(builder.as_pass(source))[0].operations}
        dilated = any(builder.as_pass(side).step != ONES for side in node.inputs)
        sums = {Kind.ADD, Kind.ADD_ARRAY, Kind.ADD_RESIZED}
        return kinds <= (sums if dilated else sums | {Kind.ADD_TRANSPOSED})

    # A pass can only take on sums, so if both sides are more than that, one has to be stored.
    sides = sorted(node.inputs, key=only_sums)
    if not only_sums(sides[1]):
        builder.stored(sides[1])
    (first, one), (second, other) = (_without_shift(builder.as_pass(side)) for side in sides)
    return _affine(_then(first, *second.operations), shift=one + other)


def _leaky(builder: Builder, node: Node) -> Value:
    slope = node.inputs[1]
    slopes = _by_channel(slope, node.channels, 0 if slope.sides == (node.channels,) else 3)
    return _affine(builder.as_pass(node.inputs[0]), slope=slopes)


def _batch_norm(builder: Builder, node: Node) -> Value:
    gain, bias, mean, variance = (source.constant() for source in node.inputs[1:])
    scale = gain / np.sqrt(variance + node.attributes["epsilon"])
    return _affine(builder.as_pass(node.inputs[0]), scale, bias - mean * scale)


def _normalised(builder: Builder, source: Node, groups: int, epsilon: float) -> Pass:
    value = builder.value(source)
    if groups == source.channels and isinstance(value, Pass):
        # The mean would cancel a bias, but only after it had used up some of FP16's bits.
        tensor = builder.store(_without_shift(value)[0])
    else:
        tensor = builder.stored(source)
    if isinstance(builder.makers[tensor], Section):  # only a pass measures what it stores
        tensor = builder.store(builder.as_pass(source))
    normalising = Operation(Kind.AFFINE, source.channels, norm=Norm(tensor, groups, epsilon))
    return _then(adding((tensor,), source.shape), normalising)


def _epsilon_of(mvn: Node) -> float:
    """The epsilon of an MVN node, which must normalise over all the axes after the channels."""
    require(mvn.kind == "MVN" and len(mvn.inputs) == 2)
    require(mvn.has(normalize_variance=True, eps_mode="INSIDE_SQRT"))
    rank = len(mvn.sides)
    require(sorted(mvn.inputs[1].constant() % rank) == list(range(2, rank)))
    return float(mvn.attributes["eps"])


def _instance_norm(builder: Builder, node: Node) -> Value:
    return _normalised(builder, node.inputs[0], node.channels, _epsilon_of(node))


def _group_norm(builder: Builder, node: Node) -> Value:
    gain, bias = (source.constant() for source in node.inputs[1:])
    require(gain.shape == bias.shape == (node.channels,))
    groups, epsilon = node.attributes["num_groups"], node.attributes["epsilon"]
    return _affine(_normalised(builder, node.inputs[0], groups, epsilon), gain, bias)


def _reshaped_group_norm(builder: Builder, node: Node) -> Value:
    """PyTorch exports a group norm as an instance norm of the tensor reshaped to (1, groups, n)."""
    inner, lines = node.inputs[0], []
    require(len(inner.sides) == 3 and inner.sides[0] == 1 and node.channels % inner.sides[1] == 0)
    while inner.kind in ("Add", "Multiply"):
        inner, *line = _line(inner, spatial_axes=1)
        lines.append(line)
    epsilon, groups, reshaping = _epsilon_of(inner), inner.sides[1], inner.inputs[0]
    require(reshaping.kind == "Reshape" and reshaping.inputs[0].sides == node.sides)
    result = _normalised(builder, reshaping.inputs[0], groups, epsilon)
    for line in reversed(lines):
        scale, shift = (np.broadcast_to(v, groups).repeat(node.channels // groups) for v in line)
        result = _affine(result, scale, shift)
    return result


def _concatenation(builder: Builder, node: Node) -> Value:
    require(node.attributes["axis"] in (1, -4))
    return tuple(map(builder.stored, node.inputs))


def _resizing(builder: Builder, node: Node) -> Value:
    resizing = resizing_of(node)
    sources = (builder.stored(node.inputs[0]),)
    return _start(node, Kind.ADD_RESIZED, sources=sources, resizing=resizing)


def _crop(builder: Builder, node: Node) -> Value:
    source, corner = node.inputs[0], corner_of(node)
    if not any(corner):
        return replace(builder.as_pass(source), shape=node.shape)
    padding = triple(-start for start in corner)
    return _start(node, Kind.ADD, sources=(builder.stored(source),), padding=padding)


def _pad(builder: Builder, node: Node) -> Value:
    before, after, *filling = (source.constant() for source in node.inputs[1:])
    require(node.has(pad_mode="constant"), not np.any(filling), min(before[1], after[1]) >= 0)
    sources = (builder.stored(node.inputs[0]),)
    return _start(node, Kind.ADD, sources=sources, padding=triple(before[2:]), offset=before[1])


def _quantiser(builder: Builder, node: Node) -> Value:
    low, high, first, last = (_by_channel(source, 1).item() for source in node.inputs[1:])
    require(high > low, last - first + 1 == node.attributes["levels"], first % 1 == 0)
    scale = (last - first) / (high - low)
    scaled = _affine(builder.as_pass(node.inputs[0]), scale, first - low * scale)
    return _then(scaled, Operation(Kind.ROUND, node.channels, limits=(first, last)))


def _conversion(builder: Builder, node: Node) -> Value:
    """Pass over a change of type that loses nothing: from a quantiser's integers, or from FP32."""
    source = node.inputs[0]
    if source.kind == "Convert" and source.inputs[0].kind == "FakeQuantize":
        source = source.inputs[0]
    return builder.value(source)


RULES: dict[str, Callable[[Builder, Node], Value]] = {
    "Convolution": _convolution,
    "ConvolutionBackpropData": _transposed,
    "MaxPool": _pool,
    "AvgPool": _pool,
    "Add": _add,
    "Subtract": _by_constant,
    "Multiply": _by_constant,
    "Divide": _by_constant,
    "Relu": lambda builder, node: _affine(builder.as_pass(node.inputs[0]), slope=0.0),
    "PRelu": _leaky,
    "BatchNormInference": _batch_norm,
    "MVN": _instance_norm,
    "GroupNormalization": _group_norm,
    "Reshape": _reshaped_group_norm,
    "Concat": _concatenation,
    "Interpolate": _resizing,
    "Slice": _crop,
    "Pad": _pad,
    "FakeQuantize": _quantiser,
    "Convert": _conversion,
}
