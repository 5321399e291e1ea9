"""SLANT's 3D U-Net (Huo et al. 2019), as its release really computes it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .checkpoints import State
from .graph import ANY_SIZE, Exported, Graph
from .sources import as_function, filled
from .winograd import convolution_step

AXES = (2, 0, 1)  # it sees (z, x, y)
_ENCODER = (1, 32, 64, 64, 128, 128, 256, 256, 512)
_DECODER = {
    9: (512, 512), 8: (768, 256), 7: (256, 256), 6: (256, 256), 5: (384, 133),
    4: (133, 133), 3: (133, 133), 2: (197, 133), 1: (133, 133),
}  # fmt: skip


class SlantUNet(nn.Module):
    """The released layers. They infer in training mode, so batch norm uses each tile's own
    statistics and the stored ones mean nothing."""

    def __init__(self) -> None:
        super().__init__()
        for i in range(8):
            conv = nn.Conv3d(_ENCODER[i], _ENCODER[i + 1], 3, padding=1)
            norm = nn.BatchNorm3d(_ENCODER[i + 1], track_running_stats=False)
            self.add_module(f"ec{i}", nn.Sequential(conv, norm, nn.ReLU()))
        for i, widths in _DECODER.items():
            shape = (2, 2, 0) if i % 3 == 0 else (3, 1, 1)
            self.add_module(f"dc{i}", nn.Sequential(nn.ConvTranspose3d(*widths, *shape), nn.ReLU()))

    def forward(self, x: Tensor) -> Tensor:
        skips = []
        for i in range(8):
            x = self.get_submodule(f"ec{i}")(x)
            if i in (1, 3, 5):
                skips.append(x)
                x = F.max_pool3d(x, 2)
        for i in _DECODER:
            x = self.get_submodule(f"dc{i}")(x)
            if i % 3 == 0:
                x = torch.cat([x, skips.pop()], 1)
        return x


def source_module(state: State) -> nn.Module:
    return filled(SlantUNet, state, unused=("dc0.", "running_"))


def export_slant(state: State) -> Exported:
    source = as_function(source_module(state))
    # A stride-1 transposed convolution is a plain one with a flipped kernel.
    plain = {
        f"dc{i}.0.weight": np.flip(state[f"dc{i}.0.weight"], (2, 3, 4)).swapaxes(0, 1)
        for i in _DECODER
        if i % 3
    }
    g = Graph(state | plain)
    x, skips = g.input("image", (1, 1, *ANY_SIZE)), []
    for i in range(8):
        x = g.conv(x, f"ec{i}.0")
        x = g.relu(g.instance_norm(x, state[f"ec{i}.1.weight"], state[f"ec{i}.1.bias"]))
        if i in (1, 3, 5):
            skips.append(x)
            x = g.pool(x)
    for i in _DECODER:
        x = g.relu(g.conv(x, f"dc{i}.0") if i % 3 else g.upconv(x, f"dc{i}.0"))
        if i % 3 == 0:
            joined = x, skips.pop()
            x = g.op("Concat", *joined, axis=1, name=f"dc{i}.joined")

    # The last two layers are 70% of the arithmetic, and no normalisation follows them.
    features = {"upsampled": 133, "skipped": 64}
    body = {
        name: (g.channels_last(tensor), (1, *ANY_SIZE, width))
        for (name, width), tensor in zip(features.items(), joined, strict=True)
    }
    return Exported(
        g.model({"scores": (x, (1, 133, *ANY_SIZE))}),
        source,
        outputs=133,
        probe_shape=(24, 24, 32),
        body=g.model(body),
        steps=(
            convolution_step(g, "dc2.0", features, "decoded"),
            convolution_step(g, "dc1.0", {"decoded": 133}, "scores"),
        ),
    )
