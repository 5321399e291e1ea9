"""Asking about the nodes of OpenVINO's graph."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from ...core.volume import Array, Triple, triple
from .program import (
    MAX_CHANNELS,
)


class Unsupported(Exception):
    """The kernels cannot compute a node."""


def require(*conditions: object) -> None:
    if not all(conditions):
        raise Unsupported


class Node:
    """What is asked often of one of OpenVINO's nodes, asked once."""

    def __init__(self, op: Any, known: dict[int, Node]) -> None:
        self.op, self.kind = op, op.get_type_name()
        outputs = () if self.kind == "Constant" else op.input_values()
        self.inputs = [known[output.get_node().get_instance_id()] for output in outputs]
        self.first_outputs_only = not any(output.get_index() for output in outputs)

    @cached_property
    def dimensions(self) -> tuple[Triple, int]:
        """Of a feature map: its shape and its channels."""
        shape = self.op.get_output_partial_shape(0)
        require(shape.is_static, self.op.get_output_element_type(0).get_type_name() == "f32")
        sides = [shape[axis].get_length() for axis in range(len(shape))]
        require(len(sides) == 5 and sides[0] == 1 and sides[1] <= MAX_CHANNELS and min(sides))
        return triple(sides[2:]), sides[1]

    def constant(self) -> Array:
        require(self.kind == "Constant")
        values: Array = self.op.data
        return values

    @cached_property
    def attributes(self) -> dict[str, Any]:
        return dict(self.op.get_attributes())

    def has(self, **attributes: object) -> bool:
        return all(self.attributes.get(name) == value for name, value in attributes.items())
