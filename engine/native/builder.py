"""Collecting a program's sweeps."""

from __future__ import annotations

from dataclasses import replace

from ...core.volume import Triple
from .nodes import Node, Unsupported, require
from .program import (
    Image,
    Kind,
    Operation,
    Sweep,
    Tensor,
)

Value = Image | Tensor | Sweep | tuple[Tensor, Tensor]  # the pair is a concatenation


class Builder:
    """A node's value stays a sweep, which later nodes extend, until something needs it stored."""

    def __init__(self) -> None:
        self.sweeps: list[Sweep] = []
        self.inputs: dict[str, Tensor] = {}
        self.failed: set[Node] = set()
        self.values: dict[Node, Value] = {}

    def value(self, node: Node) -> Value:
        if node not in self.values:
            if node.kind == "Constant":
                self.values[node] = Tensor(*node.dimensions, node.constant())
            else:
                names = node.op.output(0).get_names()
                require(names or node in self.failed)
                self.values[node] = tensor = Tensor(*node.dimensions)
                self.inputs[min(names, default="")] = tensor
        return self.values[node]

    def sweep(self, node: Node) -> Sweep:
        value = self.value(node)
        if isinstance(value, Tensor):
            return adding(Kind.ADD, value, value.shape)
        if not isinstance(value, Sweep):
            raise Unsupported
        return value

    def stored(self, node: Node) -> Tensor:
        if not isinstance(value := self.value(node), Tensor):
            sweep = self.sweep(node)
            self.values[node] = value = Tensor(sweep.shape, sweep.channels)
            self.sweeps.append(replace(sweep, target=value))
        return value


def adding(kind: Kind, source: Tensor, shape: Triple) -> Sweep:
    channels = source.channels
    return Sweep((Operation(Kind.CLEAR, channels), Operation(kind, channels, (source,))), shape)
