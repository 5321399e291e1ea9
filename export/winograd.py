"""A 3x3x3 convolution of 2x2x2 cells by Winograd's method: 64 products where 216 were.

With d the window and g the kernel along one axis, the two outputs are A((G g) * (B d)).
"""

from __future__ import annotations

import numpy as np

from ..core.manifest import Window
from .graph import Graph, StepGraph

_G = np.array([[1, 0, 0], [0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0, 0, 1]])


def convolution_step(graph: Graph, layer: str, inputs: dict[str, int], output: str) -> StepGraph:
    """``relu(layer(concatenated inputs))``, where ``inputs`` gives each tensor's channels."""
    g = Graph(graph.state)
    kernel, bias = g.state[f"{layer}.weight"], g.state[f"{layer}.bias"]
    outputs, channels = kernel.shape[:2]

    def times_b(d: list[str]) -> list[str]:
        pairs = ("Sub", 0, 2), ("Add", 1, 2), ("Sub", 2, 1), ("Sub", 1, 3)
        return [g.op(kind, d[a], d[b]) for kind, a, b in pairs]

    def times_a(m: list[str]) -> list[str]:
        return [
            g.op(kind, g.op(kind, m[i], m[i + 1]), m[i + 2])
            for i, kind in enumerate(("Add", "Sub"))
        ]

    x = g.op(
        "Concat", *(g.input(name, (64, "cells", width)) for name, width in inputs.items()), axis=2
    )
    for before in (1, 4, 16):
        x = g.along_window(x, before, 4, times_b)
    # Transformed when the graph loads, so that the bundle stores the kernel once.
    taps = g.op("Reshape", g.op("Transpose", kernel, perm=[2, 3, 4, 1, 0]), [27, -1])
    weights = g.op("MatMul", np.kron(np.kron(_G, _G), _G), taps)
    weights = g.op("Reshape", weights, [64, channels, outputs])
    x = g.op("MatMul", g.op("Reshape", x, [64, -1, channels]), weights)
    for before in (1, 2, 4):
        x = g.along_window(x, before, 4, times_a)
    x = g.relu(g.op("Add", g.op("Reshape", x, [8, -1, outputs]), bias))
    windows = tuple(Window(name, width, stride=1) for name, width in inputs.items())
    return StepGraph(g.model({output: (x, (8, "cells", outputs))}), windows, output)
