"""Random, deformed training patches in template space."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional as F

from slantrt.core.labels import LabelTable
from slantrt.core.plan import Box
from slantrt.core.volume import Array, Triple, Volume, apply_affine
from slantrt.imaging.pose_search import rotation
from slantrt.imaging.resample import block_mean
from training import augment
from training.template import AFFINE, SHAPE

_EVERYWHERE = Box((0, 0, 0), SHAPE)


@dataclass(frozen=True)
class Batch:
    images: Tensor  # (N, 1, x, y, z)
    starts: Tensor  # (N, 3): where each patch begins in the template grid
    voxels: Tensor  # (N, P, 3): the voxels at which the loss is taken
    classes: Tensor  # (N, P)

    def permuted(self, axes: Triple) -> Batch:
        images = self.images.permute(0, 1, *(2 + axis for axis in axes))
        return Batch(images, self.starts[:, list(axes)], self.voxels[..., list(axes)], self.classes)

    def to(self, device: torch.device) -> Batch:
        return Batch(*(tensor.to(device) for tensor in vars(self).values()))


class Case:
    """One file written by `training.prepare`."""

    def __init__(self, path: Path, table: LabelTable) -> None:
        saved = np.load(path)
        self.images = torch.from_numpy(saved["images"])
        self.distance = torch.from_numpy(saved["distance"])
        self.classes, self.to_voxels = saved["classes"], np.linalg.inv(saved["affine"])
        self.manual, self.stripped = bool(saved["manual"]), bool(saved["stripped"])
        names = [label.name.lower().replace("-", " ") for label in table.classes]
        is_ventricle = np.array(["lateral ventricle" in n or "inf lat vent" in n for n in names])
        ventricles = block_mean(Volume(is_ventricle[self.classes], np.eye(4)), (4, 4, 4)).data
        pull = np.stack(np.gradient(np.sqrt(ndimage.gaussian_filter(ventricles, 1.5) + 0.01)))
        self._pull = pull / (np.abs(pull).max() + 1e-6)

    def widen_ventricles(self, voxels: Array, millimetres: float) -> Array:
        """Draw sampling points towards the ventricles, which then fill more of the patch."""
        for _ in range(4):
            at = np.moveaxis((voxels - 1.5) / 4, -1, 0)
            pull = [ndimage.map_coordinates(axis, at, order=1) for axis in self._pull]
            voxels = voxels + np.stack(pull, -1) * millimetres / 4
        return voxels


class Patches:
    def __init__(self, folder: Path, table: LabelTable) -> None:
        cases = [Case(path, table) for path in sorted((folder / "cases").glob("*.npz"))]
        self._manual = [case for case in cases if case.manual]
        self._auxiliary = [case for case in cases if not case.manual] or self._manual
        self._mirrored = mirrored_classes(table)
        self._centres = self._patch_centres(self._manual[0])

    @staticmethod
    def _patch_centres(case: Case) -> Array:
        """Points in the brain, with small regions as likely as the root of their size."""
        voxels = np.argwhere(case.classes[::2, ::2, ::2]) * 2
        classes = case.classes[tuple(voxels.T)]
        odds = np.bincount(classes)[classes] ** -0.5
        chosen = np.random.default_rng(0).choice(voxels, 20_000, p=odds / odds.sum())
        return apply_affine(np.linalg.inv(case.to_voxels @ AFFINE), chosen)

    def class_extents(self) -> tuple[Array, Array]:
        """The lowest and highest template voxel (classes, 3) that a class reaches in any case."""
        low, high = np.full((2, len(self._mirrored), 3), np.inf) * [[[1]], [[-1]]]
        for case in {*self._manual, *self._auxiliary}:
            voxels = np.argwhere(case.classes[::2, ::2, ::2]) * 2
            classes = case.classes[tuple(voxels.T)]
            points = apply_affine(np.linalg.inv(case.to_voxels @ AFFINE), voxels)
            mirrored = points * (-1, 1, 1) + (SHAPE[0] - 1, 0, 0)
            for which, where in ((classes, points), (self._mirrored[classes], mirrored)):
                np.minimum.at(low, which, where)
                np.maximum.at(high, which, where)
        low[0], high[0] = -np.inf, np.inf
        return low, high

    def batch(
        self,
        rng: augment.Rng,
        size: Triple,
        count: int,
        points: int,
        auxiliary: float,
        within: Box = _EVERYWHERE,
    ) -> Batch:
        """``count`` patches, each model-labelled with probability ``auxiliary``."""
        centres = self._centres[
            ((self._centres >= within.start) & (self._centres < within.stop)).all(1)
        ]
        drawn = []
        for _ in range(count):
            cases = self._auxiliary if rng.random() < auxiliary else self._manual
            corner = np.rint(rng.choice(centres) + rng.normal(0, 6, 3) - np.array(size) / 2)
            corner = np.clip(corner, within.start, np.subtract(within.stop, size))
            drawn.append(self._patch(rng, cases[rng.integers(len(cases))], corner, size, points))
        return Batch(*(torch.stack(part) for part in zip(*drawn, strict=True)))

    def _patch(
        self, rng: augment.Rng, case: Case, start: Array, size: Triple, points: int
    ) -> tuple[Tensor, ...]:
        mirror = rng.random() < 0.5
        lattice = _deformed_lattice(rng, case, start, size, mirror)
        variant = 0 if rng.random() < 0.3 else rng.integers(len(case.images))
        where = F.interpolate(lattice, size, mode="trilinear", align_corners=True)[0]
        image, distance = _sample([case.images[variant], case.distance], lattice, where)

        voxels = torch.from_numpy(rng.integers(0, size, (points, 3)))
        nearest = where[:, voxels[:, 0], voxels[:, 1], voxels[:, 2]].round().long().numpy()
        classes = case.classes.ravel()[np.ravel_multi_index(nearest, case.classes.shape, "clip")]
        classes = torch.from_numpy(self._mirrored[classes] if mirror else classes).long()

        image = augment.vary_head(rng, image, distance, variant > 0 or not case.stripped)
        image = augment.vary_contrast(rng, image)
        image = augment.add_noise(rng, augment.vary_resolution(rng, image))
        if rng.random() < 0.06:  # the field of view ends inside the head
            axis = rng.choice(3, p=(0.2, 0.1, 0.7))
            low, high = np.quantile(where[axis, ::8, ::8, ::8], (0.2, 0.8))
            seen = where[axis] > low if rng.random() < 0.5 else where[axis] < high
            image, classes = image * seen, classes * seen[tuple(voxels.T)]
        return image.clamp_(0, 3)[None], torch.from_numpy(start).float(), voxels, classes


def mirrored_classes(table: LabelTable) -> Array:
    """For each class, the class that it becomes in a mirror."""
    index = {label.value: i for i, label in enumerate(table.classes)}
    mirrored = np.arange(len(table))
    for _, sides in table.by_side():
        if len(sides) == 2:
            left, right = index[sides["left"].value], index[sides["right"].value]
            mirrored[[left, right]] = right, left
    return mirrored


def _deformed_lattice(
    rng: augment.Rng, case: Case, start: Array, size: Triple, mirror: bool
) -> Tensor:
    """Where a 4 mm lattice over the patch falls in the case's voxels: (1, 3, x, y, z)."""
    axes = [np.linspace(a, a + n - 1, n // 4 + 1) for a, n in zip(start, size, strict=True)]
    world = apply_affine(AFFINE, np.stack(np.meshgrid(*axes, indexing="ij"), -1))
    middle = np.array([0, -18, 10])
    linear = rotation(rng.normal(0, (4, 2.5, 2.5))) * np.exp(rng.normal(0, 0.035, 3))
    world = (world - middle) @ linear.T + middle + rng.normal(0, (1, 1.5, 1.5))
    for cell, reach in ((8, 3.0), (3.5, 1.6)):
        wobble = augment.smooth_noise(rng, world.shape[:3], cell, 3).permute(1, 2, 3, 0).numpy()
        world += wobble * rng.uniform(0, reach)
    voxels = apply_affine(case.to_voxels, world * (-1 if mirror else 1, 1, 1))
    if rng.random() < 0.3:
        voxels = case.widen_ventricles(voxels, rng.uniform(0, 9))
    return torch.from_numpy(voxels).float().permute(3, 0, 1, 2)[None].contiguous()


def _sample(volumes: list[Tensor], lattice: Tensor, where: Tensor) -> Tensor:
    last = torch.tensor(volumes[0].shape) - 1
    low = torch.minimum(lattice.amin((0, 2, 3, 4)).floor().long().clamp(min=0), last - 1)
    high = torch.maximum(torch.minimum(lattice.amax((0, 2, 3, 4)).ceil().long(), last), low + 1)
    box = tuple(slice(a, b + 1) for a, b in zip(low, high, strict=True))
    crop = torch.stack([volume[box].float() for volume in volumes])
    grid = [(where[a] - low[a]) * (2 / (high[a] - low[a])) - 1 for a in (2, 1, 0)]
    return F.grid_sample(
        crop[None], torch.stack(grid, -1)[None], padding_mode="border", align_corners=True
    )[0]
