"""The built-in network: a U-Net that predicts at every scale and sums coarse to fine.

Each scale predicts a short code, and one linear layer turns the summed code into class scores.
Upsampling is linear, so this equals summing the scores themselves, at a quarter of the memory.
There is no normalisation layer: a voxel's answer depends only on its neighbourhood and position.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..core.volume import Triple

CODE = 32
DETAIL = 16
_POSITION_CHANNELS = 16
_POSITION_GRID = (16, 20, 15)  # about 11 mm apart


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
