"""What each of OpenVINO's operators becomes. A rule raises `Unsupported` if it cannot tell."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.volume import Array
from .builder import Builder, Value, adding
from .nodes import Node, require
from .program import (
    MAX_CHANNELS,
    Image,
    Kind,
    Moments,
    Operation,
    Sweep,
    width_of,
)


def _start(node: Node, kind: Kind, **fields: Any) -> Sweep:
    shape, channels = node.dimensions
    return Sweep((Operation(kind, channels, **fields),), shape)


def _then(sweep: Sweep, *operations: Operation) -> Sweep:
    return replace(sweep, operations=(*sweep.operations, *operations))


def _with_last(sweep: Sweep, last: Operation) -> Sweep:
    return replace(sweep, operations=(*sweep.operations[:-1], last))


def _is_linear(operation: Operation) -> bool:
    return operation.kind == Kind.AFFINE and operation.floor == -math.inf and not operation.moments


def _parameter(builder: Builder, node: Node) -> Value:
    require(node.dimensions[1] == 1)
    return Image()


def _result(builder: Builder, node: Node) -> Value:
    builder.sweeps.append(sweep := builder.sweep(node.inputs[0]))
    return sweep


def _convolution(builder: Builder, node: Node) -> Value:
    source, weights = node.inputs[0], node.inputs[1].constant()
    attributes, kernel = node.attributes, weights.shape[2]
    stride, padding = attributes["strides"][0], attributes["pads_begin"][0]
    require(
        weights.shape[2:] == (kernel,) * 3 and stride <= min(kernel, 2) and padding < kernel,
        node.has(strides=[stride] * 3, pads_begin=[padding] * 3, pads_end=[padding] * 3),
        node.has(dilations=[1] * 3, auto_pad="explicit"),
    )
    fields = {"weights": weights, "stride": stride, "padding": padding}
    value = builder.value(source)
    if isinstance(value, Image):
        return _start(node, Kind.STEM, image=value, **fields)
    if isinstance(value, Sweep) and kernel == 1:
        return _then(value, Operation(Kind.MIX, len(weights), weights=weights))
    if (kernel, stride, padding) == (3, 1, 1):
        sources = value if isinstance(value, tuple) else (builder.stored(source),)
        return _start(node, Kind.WINOGRAD, sources=sources, **fields)
    require(kernel**3 * width_of(weights.shape[1]) <= 4 * MAX_CHANNELS)
    return _start(node, Kind.CONVOLVE, sources=(builder.stored(source),), **fields)


def _transposed(builder: Builder, node: Node) -> Value:
    weights, none = node.inputs[1].constant().swapaxes(0, 1), [0] * 3
    require(
        len(node.inputs) == 2 and weights.shape[2:] == (2, 2, 2),
        node.has(strides=[2] * 3, dilations=[1] * 3, auto_pad="explicit"),
        node.has(pads_begin=none, pads_end=none, output_padding=none),
    )
    source = builder.stored(node.inputs[0])
    return _start(node, Kind.UPCONVOLVE, sources=(source,), weights=weights)


def _affine(
    sweep: Sweep, scale: Array | float = 1.0, shift: Array | float = 0.0, floor: float = -math.inf
) -> Sweep:
    if _is_linear(last := sweep.operations[-1]):
        shift = last.shift * scale + shift
        return _with_last(sweep, replace(last, scale=last.scale * scale, shift=shift, floor=floor))
    return _then(
        sweep, Operation(Kind.AFFINE, last.channels, scale=scale, shift=shift, floor=floor)
    )


def _by_constant(builder: Builder, node: Node) -> Value:
    values, channels = node.inputs[1].constant(), node.dimensions[1]
    require(node.inputs[0].dimensions == node.dimensions)
    require(values.size == 1 or values.shape[-4:] == (channels, 1, 1, 1))
    values = values.ravel() * (-1 if node.kind == "Subtract" else 1)
    scale, shift = (values, 0.0) if node.kind == "Multiply" else (1.0, values)
    if isinstance(image := builder.value(node.inputs[0]), Image):
        scale, shift = np.ravel(scale).item(), np.ravel(shift).item()
        return Image(image.scale * scale, image.shift * scale + shift)
    return _affine(builder.sweep(node.inputs[0]), scale, shift)


def _add(builder: Builder, node: Node) -> Value:
    if node.inputs[1].kind == "Constant":
        return _by_constant(builder, node)
    require(all(source.dimensions == node.dimensions for source in node.inputs))

    def only_adds(source: Node) -> bool:
        kinds = {operation.kind for operation in builder.sweep(source).operations}
        return kinds <= {Kind.CLEAR, Kind.ADD, Kind.ADD_DOUBLED}

    first, second = sorted(node.inputs, key=only_adds)
    if not only_adds(second):
        builder.stored(second)
    return _then(builder.sweep(first), *builder.sweep(second).operations[1:])


def _normalisation(builder: Builder, node: Node) -> Value:
    require(len(node.inputs) == 2 and node.inputs[1].constant().tolist() == [2, 3, 4])
    require(node.has(normalize_variance=True, eps_mode="INSIDE_SQRT"))
    before = builder.value(node.inputs[0])
    if isinstance(before, Sweep) and _is_linear(last := before.operations[-1]):
        # The mean would cancel a bias, but only after it had used up BF16's few bits.
        # A sweep has no other reader, or it would have been stored.
        builder.values[node.inputs[0]] = _with_last(before, replace(last, shift=0.0))
    builder.stored(node.inputs[0])
    sweep, moments = builder.sweep(node.inputs[0]), Moments(node.attributes["eps"])
    builder.sweeps.append(replace(sweep, target=moments))
    return _then(sweep, Operation(Kind.AFFINE, sweep.channels, moments=moments))


def _pool(builder: Builder, node: Node) -> Value:
    require(
        node.has(kernel=[2] * 3, strides=[2] * 3, dilations=[1] * 3, rounding_type="floor"),
        node.has(pads_begin=[0] * 3, pads_end=[0] * 3, auto_pad="explicit"),
    )
    return _start(node, Kind.POOL, sources=(builder.stored(node.inputs[0]),))


def _concatenation(builder: Builder, node: Node) -> Value:
    require(len(node.inputs) == 2, node.has(axis=1))
    return builder.stored(node.inputs[0]), builder.stored(node.inputs[1])


def _doubling(builder: Builder, node: Node) -> Value:
    require(
        len(node.inputs) == 2 and node.inputs[1].constant().tolist() == [1, 1, 2, 2, 2],
        node.has(mode="linear_onnx", coordinate_transformation_mode="half_pixel"),
        node.has(shape_calculation_mode="scales", pads_begin=[0] * 5, pads_end=[0] * 5),
    )
    return adding(Kind.ADD_DOUBLED, builder.stored(node.inputs[0]), node.dimensions[0])


def _crop(builder: Builder, node: Node) -> Value:
    start, _, step = (source.constant() for source in node.inputs[1:4])
    sweep, (shape, channels) = builder.sweep(node.inputs[0]), node.dimensions
    require(not start.any(), (step == 1).all(), channels == sweep.channels)
    return replace(sweep, shape=shape)


def _pad(builder: Builder, node: Node) -> Value:
    before, after, *filling = (source.constant() for source in node.inputs[1:])
    require(node.has(pad_mode="constant"), not any(map(np.any, (before, after[:2], *filling))))
    return adding(Kind.ADD, builder.stored(node.inputs[0]), node.dimensions[0])


RULES: dict[str, Callable[[Builder, Node], Value]] = {
    "Parameter": _parameter,
    "Result": _result,
    "Identity": lambda builder, node: builder.value(node.inputs[0]),
    "Convolution": _convolution,
    "ConvolutionBackpropData": _transposed,
    "Add": _add,
    "Subtract": _by_constant,
    "Multiply": _by_constant,
    "Relu": lambda builder, node: _affine(builder.sweep(node.inputs[0]), floor=0),
    "MVN": _normalisation,
    "MaxPool": _pool,
    "Concat": _concatenation,
    "Interpolate": _doubling,
    "Slice": _crop,
    "Pad": _pad,
}
