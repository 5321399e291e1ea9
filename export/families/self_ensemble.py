"""The self-ensemble U-Net, which predicts at every scale and sums coarse to fine.

Each scale predicts a short code, and one linear layer turns the summed code into class scores.
Upsampling is linear, so this equals summing the scores themselves, at a quarter of the memory.
There is no normalisation layer: a voxel's answer depends only on its neighbourhood and position.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...core.errors import InputError
from ...core.labels import braincolor
from ...core.manifest import Recipe, Window
from ...core.plan import XYZ, Box
from ...core.volume import Array, Triple, triple
from ..checkpoints import State
from ..design import Design
from ..graph import Exported, Graph, StepGraph
from ..layout import Layout, lay_out
from ..request import Request, Source
from ..sources import as_function, filled, shape_of
from ..template import find_template

CODE = 32
DETAIL = 16
_POSITION_CHANNELS = 16
_POSITION_GRID = (16, 20, 15)  # about 11 mm apart


def recognises(source: Source) -> bool:
    return {"predict8.weight", "place8.weight", "position"} <= set(source.parameter_names)


def design(request: Request) -> Design:
    if request.space == "native":
        raise InputError(
            "a self-ensemble network knows places in the template, so it needs that space"
        )
    layout = Layout(
        lambda source, box, volume: export_self_ensemble(source.state, box, volume),
        Recipe("template", "white"),
        axes=lambda source: triple(source.state.get("axes", XYZ)),
        placed=True,
    )
    # Training leaves its template beside the checkpoints.
    template = find_template(request, request.sources[0].folder)
    return replace(lay_out(request, layout, template), labels=braincolor())


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv3d(width, width, 3, padding=1)
        self.second = nn.Conv3d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return F.relu_(self.second(F.relu_(self.first(x))).add_(x))


def _double(x: Tensor) -> Tensor:
    return F.interpolate(x, scale_factor=2.0, mode="trilinear")


def _crop(x: Tensor, like: Tensor) -> Tensor:
    if x.shape[2:] == like.shape[2:]:
        return x
    return x[:, :, : like.shape[2], : like.shape[3], : like.shape[4]]


def _pad_to_even(x: Tensor) -> Tensor:
    padding = [side for size in x.shape[:1:-1] for side in (0, int(size) % 2)]
    return F.pad(x, padding) if any(padding) else x


class SelfEnsembleUNet(nn.Module):
    """Takes a patch of a white-matter-scaled scan in template space. Sizes are multiples of 4."""

    def __init__(self, classes: int, widths: Triple = (32, 64, 128)) -> None:
        super().__init__()
        fine, medium, coarse = widths
        self.position = nn.Parameter(torch.zeros(1, _POSITION_CHANNELS, *_POSITION_GRID))
        self.stem = nn.Conv3d(8, fine, 3, padding=1)
        self.encode2 = nn.Conv3d(fine, fine, 3, padding=1)
        self.down4 = nn.Conv3d(fine, medium, 2, stride=2)
        self.place4 = nn.Conv3d(_POSITION_CHANNELS, medium, 1)
        self.encode4 = Residual(medium)
        self.down8 = nn.Conv3d(medium, coarse, 2, stride=2)
        self.place8 = nn.Conv3d(_POSITION_CHANNELS, coarse, 1)
        self.bottom = nn.Sequential(Residual(coarse), Residual(coarse))
        self.up4 = nn.ConvTranspose3d(coarse, medium, 2, stride=2)
        self.decode4 = Residual(medium)
        self.up2 = nn.ConvTranspose3d(medium, fine, 2, stride=2)
        self.decode2 = Residual(fine)
        self.predict8 = nn.Conv3d(coarse, CODE, 1)
        self.predict4 = nn.Conv3d(medium, CODE, 1)
        self.predict2 = nn.Conv3d(fine, CODE, 1)
        self.guide = nn.Conv3d(fine, DETAIL, 1)
        self.detail = nn.Conv3d(1, DETAIL, 3, padding=1)
        self.predict1 = nn.Conv3d(DETAIL, CODE, 1)
        self.classify = nn.Conv3d(CODE, classes, 1)

    def place(self, starts: Tensor, size: Triple, volume: Triple) -> Tensor:
        """The position code of patches that start at ``starts`` (N, 3), on their 8 mm grids."""
        cells = [torch.arange(-(-side // 8), device=starts.device) * 8 + 4.0 for side in size]
        centres = (
            torch.stack(torch.meshgrid(*cells, indexing="ij"), -1) + starts[:, None, None, None]
        )
        grid = (centres / centres.new_tensor(volume) * 2 - 1).flip(-1)
        table = self.position.expand(len(starts), -1, -1, -1, -1)
        return F.grid_sample(table, grid, padding_mode="border", align_corners=True)

    @staticmethod
    def centre(image: Tensor) -> Tensor:
        return (image - 0.6) * 2.5

    def trunk(self, centred: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
        """The decoder's features at 2 mm before its last block, and the code summed so far."""
        # The stem sees each 2 mm cell's eight voxels as channels.
        n, _, x, y, z = centred.shape
        cells = centred.reshape(n, x // 2, 2, y // 2, 2, z // 2, 2).permute(0, 1, 3, 5, 2, 4, 6)
        cells = cells.reshape(n, x // 2, y // 2, z // 2, 8).permute(0, 4, 1, 2, 3)
        at2 = F.relu_(self.encode2(F.relu_(self.stem(cells))))
        at4 = self.down4(at2)
        at4 = self.encode4(F.relu_(at4 + self.place4(_crop(_double(place), at4))))
        at8 = self.bottom(F.relu_(self.down8(_pad_to_even(at4)) + self.place8(place)))
        at4 = self.decode4(_crop(self.up4(at8), at4) + at4)
        code = _crop(_double(self.predict8(at8)), at4) + self.predict4(at4)
        return self.up2(at4) + at2, _double(code)

    def context(self, features: Tensor, code: Tensor) -> tuple[Tensor, Tensor]:
        """The code summed down to 2 mm, and what guides the 1 mm prediction."""
        features = self.decode2(features)
        return code + self.predict2(features), self.guide(features)

    def forward(self, image: Tensor, place: Tensor) -> Tensor:
        centred = self.centre(image)
        code, guide = self.context(*self.trunk(centred, place))
        detail = F.relu(self.detail(centred) + _double(guide))
        return self.classify(self.predict1(detail) + _double(code))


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
