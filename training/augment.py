"""Making one good scan look like many scanners' and many people's."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

Rng = np.random.Generator


def smooth_noise(rng: Rng, shape: tuple[int, ...], cell: float, channels: int = 1) -> Tensor:
    """Noise of about unit size that varies over ``cell`` voxels."""
    knots = rng.standard_normal(
        (1, channels, *(int(side / cell) + 2 for side in shape)), np.float32
    )
    return F.interpolate(torch.from_numpy(knots), shape, mode="trilinear", align_corners=True)[0]


def vary_head(rng: Rng, image: Tensor, distance: Tensor, has_skull: bool) -> Tensor:
    """Change what surrounds the brain, and add lesions. ``distance`` is in mm outside it."""
    if rng.random() < 0.12:
        blobs = (smooth_noise(rng, image.shape, rng.uniform(5, 10))[0] - 0.8).mul_(5).clamp_(0, 1)
        deep_white = (-distance - 14).clamp_(0, 1) * (image - 0.88).mul_(14).clamp_(0, 1)
        image = image * (1 - blobs * deep_white * rng.uniform(0.15, 0.5))
    if not has_skull:
        return image
    if rng.random() < 0.08:
        return image * (distance < rng.uniform(1, 5))
    if rng.random() < 0.5:  # dura and vessels, which the 2 mm heads are too coarse to show
        sheet = (1 - (distance - rng.uniform(1.8, 4)).abs_() / rng.uniform(0.8, 1.6)).clamp_(0, 1)
        patchy = smooth_noise(rng, image.shape, 14)[0].add_(0.5).clamp_(0, 1)
        image = image + sheet * patchy * rng.uniform(0.1, 0.6)
    if rng.random() < 0.7:  # fat and marrow differ widely between sequences
        outside = (distance - rng.uniform(1, 4)).div_(3).clamp_(0, 1)
        gain = smooth_noise(rng, image.shape, rng.uniform(2, 12))[0].mul_(rng.uniform(0, 0.3))
        image = image * gain.add_(rng.uniform(-0.4, 0.8)).mul_(outside).exp_()
    return image


def vary_contrast(rng: Rng, image: Tensor) -> Tensor:
    """Move fluid and grey matter relative to white matter, and shade the result."""
    if rng.random() < 0.7:
        grey = np.clip(0.66 + rng.normal(0, 0.09), 0.42, 0.88)
        fluid = grey * rng.uniform(0.15, 0.62)
        white_slope = (1 - grey) / 0.34
        slopes = np.diff(
            [0, fluid / 0.25, (grey - fluid) / 0.41, white_slope, rng.uniform(0.7, 1.3)]
        )
        knots = (0, 0.25, 0.66, 1.05)
        image = sum((image - k).relu_().mul_(s) for k, s in zip(knots, slopes, strict=True))
    shading = smooth_noise(rng, image.shape, 45)[0].mul_(abs(rng.normal(0, 0.07)))
    return image * shading.add_(rng.normal(0, 0.04)).exp_()


def vary_resolution(rng: Rng, image: Tensor) -> Tensor:
    choice = rng.random()
    if choice < 0.16:  # thick slices
        size = list(image.shape)
        axis = rng.choice(3, p=(0.25, 0.2, 0.55))
        size[axis] = round(size[axis] / rng.uniform(1.5, 5))
        slices = F.interpolate(image[None, None], size, mode="area")
        return F.interpolate(slices, image.shape, mode="trilinear")[0, 0]
    if choice < 0.5:  # sharper or softer
        amount = rng.uniform(-0.3, 0.2)
        for axis in range(3):
            image = image * (1 - 2 * amount) + (image.roll(1, axis) + image.roll(-1, axis)) * amount
    return image


def add_noise(rng: Rng, image: Tensor) -> Tensor:
    if rng.random() < 0.4:
        return image
    noise = smooth_noise(rng, image.shape, rng.uniform(1.1, 2))[0]
    return (image + noise * (image > 0) * abs(rng.normal(0, 0.06))).abs_()
