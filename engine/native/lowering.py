"""From OpenVINO's graph, with its constants folded, to sweeps.

The kernels take as much as they can from the end of the graph. A layer that they lack, such as
one in INT8, stays with OpenVINO, and so does everything before it.
"""

from __future__ import annotations

import collections
from typing import Any

from .builder import Builder
from .nodes import Node, Unsupported, require
from .program import (
    Program,
    Sweep,
)
from .rules import RULES


def lower(model: Any) -> Program | None:
    """None if no convolution would run on the kernels."""
    known: dict[int, Node] = {}
    for op in model.get_ordered_ops():
        known[op.get_instance_id()] = Node(op, known)
    nodes = [node for node in known.values() if node.kind != "Constant"]
    if len(model.inputs) != 1 or len(model.outputs) != 1:
        return None
    foreign: set[Node] = set()
    while True:
        built = _build(nodes, foreign)
        if not built.failed:
            break
        foreign = _with_ancestors(nodes, foreign | built.failed)
        if nodes[-1] in foreign:
            return None
    weighted = any(op.kernel for sweep in built.sweeps for op in sweep.operations)
    return Program(tuple(built.sweeps), built.inputs) if weighted else None


def _build(nodes: list[Node], foreign: set[Node]) -> Builder:
    builder = Builder()
    readers = collections.Counter(source for node in nodes for source in node.inputs)
    for node in (node for node in nodes if node not in foreign):
        try:
            require(node.kind in RULES and node.first_outputs_only and node.dimensions)
            builder.values[node] = value = RULES[node.kind](builder, node)
            if readers[node] > 1 and isinstance(value, Sweep):
                builder.stored(node)
        except Unsupported:
            builder.failed.add(node)
    return builder


def _with_ancestors(nodes: list[Node], chosen: set[Node]) -> set[Node]:
    """Also the biases and activations that follow, which cost OpenVINO nothing."""
    for node in reversed(nodes):
        if node in chosen:
            chosen.update(node.inputs)
    for node in nodes:
        inputs = [source for source in node.inputs if source.kind != "Constant"]
        if node.kind in ("Add", "Relu") and len(inputs) == 1 and inputs[0] in chosen:
            chosen.add(node)
    return chosen
