"""The self-ensemble U-Net as ONNX, for one place in the template."""

from __future__ import annotations

import itertools

import numpy as np
import torch

from ..core.manifest import Window
from ..core.plan import Box
from ..core.volume import Array, Triple, triple
from .checkpoints import State
from .graph import Exported, Graph, StepGraph
from .self_ensemble import CODE, DETAIL, SelfEnsembleUNet
from .sources import as_function, filled, shape_of


def export_self_ensemble(state: State, box: Box, volume: Triple) -> Exported:
    """``box`` and ``volume`` are in the network's own axis order."""
    # Rounded to FP16, the weights take half the space, and a GPU then loses nothing more.
    state = {k: _rounded(v) if v.dtype.kind == "f" else v for k, v in state.items()}
    outputs = shape_of(state, "classify.weight")[0]
    widths = triple(shape_of(state, f"{layer}.weight")[0] for layer in ("stem", "down4", "down8"))
    module = filled(lambda: SelfEnsembleUNet(outputs, widths), state, unused=("classes", "axes"))
    assert isinstance(module, SelfEnsembleUNet)
    with torch.no_grad():
        place = _rounded(module.place(torch.tensor([box.start]), box.size, volume).numpy())

    g = Graph({**state, "stem.weight": _stem_kernel(state["stem.weight"])})
    image = g.input("image", (1, 1, *box.size))
    centred = g.op("Mul", g.op("Sub", image, 0.6), 2.5, name="centred")
    code, guide = _context(g, centred, place, box.size)
    detail = g.relu(g.op("Add", g.conv(centred, "detail"), g.double(guide)))
    scores = g.conv(g.op("Add", g.conv(detail, "predict1"), g.double(code)), "classify")
    half = triple(side // 2 for side in box.size)
    body = {
        "coarse": (g.channels_last(g.op("Concat", code, guide, axis=1)), (1, *half, CODE + DETAIL)),
        "voxels": (g.op("Reshape", centred, [1, *box.size, 1]), (1, *box.size, 1)),
    }
    return Exported(
        g.model({"scores": (scores, (1, outputs, *box.size))}),
        as_function(lambda x: module(x, torch.from_numpy(place))),
        outputs,
        probe_shape=box.size,
        body=g.model(body),
        steps=(_last_scale(state, outputs),),
        classes=tuple(state["classes"].tolist()) if "classes" in state else None,
    )


def _rounded(values: Array) -> Array:
    return values.astype(np.float16).astype(np.float32)


def _stem_kernel(kernel: Array) -> Array:
    """A 3x3x3 kernel over cells of eight voxels is a 6x6x6 kernel with a stride of two."""
    by_voxel = kernel.reshape(-1, 2, 2, 2, 3, 3, 3).transpose(0, 4, 1, 5, 2, 6, 3)
    return by_voxel.reshape(-1, 1, 6, 6, 6)


def _context(g: Graph, centred: str, place: Array, size: Triple) -> tuple[str, str]:
    at4_size = [side // 4 for side in size]
    odd = [side % 2 for side in at4_size]

    def crop(x: str) -> str:
        return g.op("Slice", x, [0] * 3, at4_size, [2, 3, 4]) if any(odd) else x

    def add(x: str, y: str) -> str:
        return g.op("Add", x, y, name=f"{x}.sum")

    def residual(x: str, name: str) -> str:
        return g.relu(add(g.conv(g.relu(g.conv(x, f"{name}.first")), f"{name}.second"), x))

    where = g.op("Identity", place, name="place")
    at2 = g.relu(g.conv(g.relu(g.conv(centred, "stem", 2)), "encode2"))
    at4 = add(g.conv(at2, "down4", 2), g.conv(crop(g.double(where)), "place4"))
    at4 = residual(g.relu(at4), "encode4")
    even = g.op("Pad", at4, [0] * 7 + odd, name="encode4.even") if any(odd) else at4
    at8 = g.relu(add(g.conv(even, "down8", 2), g.conv(where, "place8")))
    at8 = residual(residual(at8, "bottom.0"), "bottom.1")
    at4 = residual(add(crop(g.upconv(at8, "up4")), at4), "decode4")
    at2 = residual(add(g.upconv(at4, "up2"), at2), "decode2")
    code = add(g.conv(at4, "predict4"), crop(g.double(g.conv(at8, "predict8"))))
    return add(g.conv(at2, "predict2"), g.double(code)), g.conv(at2, "guide")


def _last_scale(state: State, outputs: int) -> StepGraph:
    g = Graph(state)

    def halves(cells: list[str]) -> list[str]:
        own = g.op("Mul", cells[1], 0.75)
        return [g.op("Add", g.op("Mul", other, 0.25), own) for other in cells[::2]]

    def linear(x: str, layer: str) -> str:
        weight = state[f"{layer}.weight"][..., 0, 0, 0].T
        return g.op("Add", g.op("MatMul", x, weight), state[f"{layer}.bias"])

    x = g.input("coarse", (27, "cells", CODE + DETAIL))
    for before in (1, 2, 4):
        x = g.along_window(x, before, 3, halves)
    x = g.op("Reshape", x, [8, -1, CODE + DETAIL])
    code, guide = g.ops("Split", [x, [CODE, DETAIL]], ["code", "guide"], {"axis": 2})

    # The 3x3x3 kernel, placed in the 4x4x4 window once for each of the cell's voxels.
    kernels = np.zeros((8, DETAIL, 4, 4, 4), np.float32)
    for placed, (a, b, c) in zip(kernels, itertools.product((0, 1), repeat=3), strict=True):
        placed[:, a : a + 3, b : b + 3, c : c + 3] = state["detail.weight"][:, 0]
    window = g.op("Transpose", g.op("Reshape", g.input("voxels", (64, "cells", 1)), [64, -1]))
    detail = g.op("Reshape", g.op("MatMul", window, kernels.reshape(-1, 64).T), [-1, 8, DETAIL])
    detail = g.op("Add", g.op("Transpose", detail, perm=[1, 0, 2]), state["detail.bias"])
    code = g.op("Add", linear(g.relu(g.op("Add", detail, guide)), "predict1"), code)
    model = g.model({"scores": (linear(code, "classify"), (8, "cells", outputs))})
    windows = Window("coarse", CODE + DETAIL, stride=2, edge=True), Window("voxels", 1, stride=1)
    return StepGraph(model, windows, "scores")
