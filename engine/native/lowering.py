"""From OpenVINO's graph, with its constants folded, to sweeps.

The kernels take as much as they can from the end of the graph. A layer that they lack, such as
one in INT8, stays with OpenVINO, and so does everything before it.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from slantrt.core.volume import Array, Triple, triple
from slantrt.engine.native.program import (
    MAX_CHANNELS,
    Image,
    Kind,
    Moments,
    Operation,
    Sweep,
    Tensor,
    width_of,
)


class _Unsupported(Exception):
    pass


def _require(*conditions: object) -> None:
    if not all(conditions):
        raise _Unsupported


@dataclass(frozen=True)
class Program:
    sweeps: tuple[Sweep, ...]
    inputs: dict[str, Tensor]  # what OpenVINO computes first, by the tensor's name


class _Node:
    """What is asked often of one of OpenVINO's nodes, asked once."""

    def __init__(self, op: Any, known: dict[int, _Node]) -> None:
        self.op, self.kind = op, op.get_type_name()
        outputs = () if self.kind == "Constant" else op.input_values()
        self.inputs = [known[output.get_node().get_instance_id()] for output in outputs]
        self.first_outputs_only = not any(output.get_index() for output in outputs)

    @cached_property
    def dimensions(self) -> tuple[Triple, int]:
        """Of a feature map: its shape and its channels."""
        shape = self.op.get_output_partial_shape(0)
        _require(shape.is_static, self.op.get_output_element_type(0).get_type_name() == "f32")
        sides = [shape[axis].get_length() for axis in range(len(shape))]
        _require(len(sides) == 5 and sides[0] == 1 and sides[1] <= MAX_CHANNELS and min(sides))
        return triple(sides[2:]), sides[1]

    def constant(self) -> Array:
        _require(self.kind == "Constant")
        values: Array = self.op.data
        return values

    @cached_property
    def attributes(self) -> dict[str, Any]:
        return dict(self.op.get_attributes())

    def has(self, **attributes: object) -> bool:
        return all(self.attributes.get(name) == value for name, value in attributes.items())


_Value = Image | Tensor | Sweep | tuple[Tensor, Tensor]  # the pair is a concatenation


def lower(model: Any) -> Program | None:
    """None if no convolution would run on the kernels."""
    known: dict[int, _Node] = {}
    for op in model.get_ordered_ops():
        known[op.get_instance_id()] = _Node(op, known)
    nodes = [node for node in known.values() if node.kind != "Constant"]
    if len(model.inputs) != 1 or len(model.outputs) != 1:
        return None
    foreign: set[_Node] = set()
    while True:
        lowering = _Lowering(nodes, foreign)
        if not lowering.failed:
            break
        foreign = _with_ancestors(nodes, foreign | lowering.failed)
        if nodes[-1] in foreign:
            return None
    weighted = any(op.kernel for sweep in lowering.sweeps for op in sweep.operations)
    return Program(tuple(lowering.sweeps), lowering.inputs) if weighted else None


def _with_ancestors(nodes: list[_Node], chosen: set[_Node]) -> set[_Node]:
    """Also the biases and activations that follow, which cost OpenVINO nothing."""
    for node in reversed(nodes):
        if node in chosen:
            chosen.update(node.inputs)
    for node in nodes:
        inputs = [source for source in node.inputs if source.kind != "Constant"]
        if node.kind in ("Add", "Relu") and len(inputs) == 1 and inputs[0] in chosen:
            chosen.add(node)
    return chosen


class _Lowering:
    """A node's value stays a sweep, which later nodes extend, until something needs it stored."""

    def __init__(self, nodes: list[_Node], foreign: set[_Node]) -> None:
        self.sweeps: list[Sweep] = []
        self.inputs: dict[str, Tensor] = {}
        self.failed: set[_Node] = set()
        self._values: dict[_Node, _Value] = {}
        self._foreign = foreign
        readers = collections.Counter(source for node in nodes for source in node.inputs)
        for node in nodes:
            if node in foreign:
                continue
            try:
                _require(node.kind in _RULES and node.first_outputs_only and node.dimensions)
                self._values[node] = _RULES[node.kind](self, node)
                if readers[node] > 1 and isinstance(self._values[node], Sweep):
                    self.stored(node)
            except _Unsupported:
                self.failed.add(node)

    def value(self, node: _Node) -> _Value:
        if node not in self._values:
            if node.kind == "Constant":
                self._values[node] = Tensor(*node.dimensions, node.constant())
            else:
                names = node.op.output(0).get_names()
                _require(names or node in self.failed)
                self._values[node] = tensor = Tensor(*node.dimensions)
                self.inputs[min(names, default="")] = tensor
        return self._values[node]

    def sweep(self, node: _Node) -> Sweep:
        value = self.value(node)
        if isinstance(value, Tensor):
            return _adding(Kind.ADD, value, value.shape)
        if not isinstance(value, Sweep):
            raise _Unsupported
        return value

    def revise(self, node: _Node, sweep: Sweep) -> None:
        """Only for its one reader: a node with several is stored at once."""
        self._values[node] = sweep

    def stored(self, node: _Node) -> Tensor:
        if not isinstance(value := self.value(node), Tensor):
            sweep = self.sweep(node)
            self._values[node] = value = Tensor(sweep.shape, sweep.channels)
            self.sweeps.append(replace(sweep, target=value))
        return value


def _start(node: _Node, kind: Kind, **fields: Any) -> Sweep:
    shape, channels = node.dimensions
    return Sweep((Operation(kind, channels, **fields),), shape)


def _then(sweep: Sweep, *operations: Operation) -> Sweep:
    return replace(sweep, operations=(*sweep.operations, *operations))


def _with_last(sweep: Sweep, last: Operation) -> Sweep:
    return replace(sweep, operations=(*sweep.operations[:-1], last))


def _is_linear(operation: Operation) -> bool:
    return operation.kind == Kind.AFFINE and operation.floor == -math.inf and not operation.moments


def _adding(kind: Kind, source: Tensor, shape: Triple) -> Sweep:
    channels = source.channels
    return Sweep((Operation(Kind.CLEAR, channels), Operation(kind, channels, (source,))), shape)


def _parameter(lowering: _Lowering, node: _Node) -> _Value:
    _require(node.dimensions[1] == 1)
    return Image()


def _result(lowering: _Lowering, node: _Node) -> _Value:
    lowering.sweeps.append(sweep := lowering.sweep(node.inputs[0]))
    return sweep


def _convolution(lowering: _Lowering, node: _Node) -> _Value:
    source, weights = node.inputs[0], node.inputs[1].constant()
    attributes, kernel = node.attributes, weights.shape[2]
    stride, padding = attributes["strides"][0], attributes["pads_begin"][0]
    _require(
        weights.shape[2:] == (kernel,) * 3 and stride <= min(kernel, 2) and padding < kernel,
        node.has(strides=[stride] * 3, pads_begin=[padding] * 3, pads_end=[padding] * 3),
        node.has(dilations=[1] * 3, auto_pad="explicit"),
    )
    fields = {"weights": weights, "stride": stride, "padding": padding}
    value = lowering.value(source)
    if isinstance(value, Image):
        return _start(node, Kind.STEM, image=value, **fields)
    if isinstance(value, Sweep) and kernel == 1:
        return _then(value, Operation(Kind.MIX, len(weights), weights=weights))
    if (kernel, stride, padding) == (3, 1, 1):
        sources = value if isinstance(value, tuple) else (lowering.stored(source),)
        return _start(node, Kind.WINOGRAD, sources=sources, **fields)
    _require(kernel**3 * width_of(weights.shape[1]) <= 4 * MAX_CHANNELS)
    return _start(node, Kind.CONVOLVE, sources=(lowering.stored(source),), **fields)


def _transposed(lowering: _Lowering, node: _Node) -> _Value:
    weights, none = node.inputs[1].constant().swapaxes(0, 1), [0] * 3
    _require(
        len(node.inputs) == 2 and weights.shape[2:] == (2, 2, 2),
        node.has(strides=[2] * 3, dilations=[1] * 3, auto_pad="explicit"),
        node.has(pads_begin=none, pads_end=none, output_padding=none),
    )
    source = lowering.stored(node.inputs[0])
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


def _by_constant(lowering: _Lowering, node: _Node) -> _Value:
    values, channels = node.inputs[1].constant(), node.dimensions[1]
    _require(node.inputs[0].dimensions == node.dimensions)
    _require(values.size == 1 or values.shape[-4:] == (channels, 1, 1, 1))
    values = values.ravel() * (-1 if node.kind == "Subtract" else 1)
    scale, shift = (values, 0.0) if node.kind == "Multiply" else (1.0, values)
    if isinstance(image := lowering.value(node.inputs[0]), Image):
        scale, shift = np.ravel(scale).item(), np.ravel(shift).item()
        return Image(image.scale * scale, image.shift * scale + shift)
    return _affine(lowering.sweep(node.inputs[0]), scale, shift)


def _add(lowering: _Lowering, node: _Node) -> _Value:
    if node.inputs[1].kind == "Constant":
        return _by_constant(lowering, node)
    _require(all(source.dimensions == node.dimensions for source in node.inputs))

    def only_adds(source: _Node) -> bool:
        kinds = {operation.kind for operation in lowering.sweep(source).operations}
        return kinds <= {Kind.CLEAR, Kind.ADD, Kind.ADD_DOUBLED}

    first, second = sorted(node.inputs, key=only_adds)
    if not only_adds(second):
        lowering.stored(second)
    return _then(lowering.sweep(first), *lowering.sweep(second).operations[1:])


def _normalisation(lowering: _Lowering, node: _Node) -> _Value:
    _require(len(node.inputs) == 2 and node.inputs[1].constant().tolist() == [2, 3, 4])
    _require(node.has(normalize_variance=True, eps_mode="INSIDE_SQRT"))
    before = lowering.value(node.inputs[0])
    if isinstance(before, Sweep) and _is_linear(last := before.operations[-1]):
        # The mean would cancel a bias, but only after it had used up BF16's few bits.
        lowering.revise(node.inputs[0], _with_last(before, replace(last, shift=0.0)))
    lowering.stored(node.inputs[0])
    sweep, moments = lowering.sweep(node.inputs[0]), Moments(node.attributes["eps"])
    lowering.sweeps.append(replace(sweep, target=moments))
    return _then(sweep, Operation(Kind.AFFINE, sweep.channels, moments=moments))


def _pool(lowering: _Lowering, node: _Node) -> _Value:
    _require(
        node.has(kernel=[2] * 3, strides=[2] * 3, dilations=[1] * 3, rounding_type="floor"),
        node.has(pads_begin=[0] * 3, pads_end=[0] * 3, auto_pad="explicit"),
    )
    return _start(node, Kind.POOL, sources=(lowering.stored(node.inputs[0]),))


def _concatenation(lowering: _Lowering, node: _Node) -> _Value:
    _require(len(node.inputs) == 2, node.has(axis=1))
    return lowering.stored(node.inputs[0]), lowering.stored(node.inputs[1])


def _doubling(lowering: _Lowering, node: _Node) -> _Value:
    _require(
        len(node.inputs) == 2 and node.inputs[1].constant().tolist() == [1, 1, 2, 2, 2],
        node.has(mode="linear_onnx", coordinate_transformation_mode="half_pixel"),
        node.has(shape_calculation_mode="scales", pads_begin=[0] * 5, pads_end=[0] * 5),
    )
    return _adding(Kind.ADD_DOUBLED, lowering.stored(node.inputs[0]), node.dimensions[0])


def _crop(lowering: _Lowering, node: _Node) -> _Value:
    start, _, step = (source.constant() for source in node.inputs[1:4])
    sweep, (shape, channels) = lowering.sweep(node.inputs[0]), node.dimensions
    _require(not start.any(), (step == 1).all(), channels == sweep.channels)
    return replace(sweep, shape=shape)


def _pad(lowering: _Lowering, node: _Node) -> _Value:
    before, after, *filling = (source.constant() for source in node.inputs[1:])
    _require(node.has(pad_mode="constant"), not any(map(np.any, (before, after[:2], *filling))))
    return _adding(Kind.ADD, lowering.stored(node.inputs[0]), node.dimensions[0])


_RULES: dict[str, Callable[[_Lowering, _Node], _Value]] = {
    "Parameter": _parameter,
    "Result": _result,
    "Identity": lambda lowering, node: lowering.value(node.inputs[0]),
    "Convolution": _convolution,
    "ConvolutionBackpropData": _transposed,
    "Add": _add,
    "Subtract": _by_constant,
    "Multiply": _by_constant,
    "Relu": lambda lowering, node: _affine(lowering.sweep(node.inputs[0]), floor=0),
    "MVN": _normalisation,
    "MaxPool": _pool,
    "Concat": _concatenation,
    "Interpolate": _doubling,
    "Slice": _crop,
    "Pad": _pad,
}
