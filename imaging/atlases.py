"""M-FCN's input: for each region, the scan's patch and the atlas patches most like it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING
from zipfile import BadZipFile

import numpy as np

from ..core.errors import InputError
from ..core.plan import Box, Plan
from ..core.progress import Monitor
from ..core.volume import Array, Triple, triple

if TYPE_CHECKING:  # importing it takes long, and only M-FCN needs it
    import SimpleITK as sitk

MARGIN = 3  # voxels around the union of the warped labels
_DEMONS = ((4, 25), (2, 12))  # for each level: the shrink factor, and the iterations


@dataclass(frozen=True, eq=False)
class Atlases:
    """Labelled scans, affinely aligned to the template, matched in histogram, and cropped."""

    images: Array  # (atlases, x, y, z)
    classes: Array  # the same shape; indices into ``values``
    values: Array  # the label value of each class
    start: Array  # of the crop in the template
    landmarks: tuple[float, ...]

    @property
    def box(self) -> Box:
        return Box(triple(self.start), triple(self.images.shape[1:]))


def read_atlases(path: Path) -> Atlases:
    """Read the atlases that an M-FCN bundle holds."""
    try:
        with np.load(path, allow_pickle=False) as saved:
            arrays = [saved[name] for name in ("images", "classes", "values", "start")]
            return Atlases(
                arrays[0], arrays[1], arrays[2], arrays[3], tuple(saved["landmarks"].tolist())
            )
    except (OSError, ValueError, KeyError, BadZipFile) as error:
        raise InputError(f"{path}: M-FCN's atlases are missing or damaged ({error})") from error


def deformation(
    fixed: Array, moving: Array, levels: Sequence[tuple[int, int]] = _DEMONS
) -> sitk.Transform:
    """Demons registration of two images on one grid and with like intensities."""
    import SimpleITK as sitk

    images = [sitk.GetImageFromArray(image.astype(np.float32)) for image in (fixed, moving)]
    field = None
    for step, iterations in levels:
        small = [sitk.BinShrink(image, [step] * 3) for image in images]
        demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetMaximumRMSError(0)  # a fixed count, so that threads cannot change the result
        demons.SetStandardDeviations(1.0)
        if field is None:
            field = demons.Execute(*small)
        else:
            start = sitk.Resample(field, small[0], useNearestNeighborExtrapolator=True)
            field = demons.Execute(*small, start)
    return sitk.DisplacementFieldTransform(field)


def deformed(image: Array, transform: sitk.Transform, labels: bool = False) -> Array:
    """An image or a label map, moved by a transform from `deformation`."""
    import SimpleITK as sitk

    source = sitk.GetImageFromArray(image if labels else image.astype(np.float32))
    method = sitk.sitkNearestNeighbor if labels else sitk.sitkLinear
    return sitk.GetArrayFromImage(sitk.Resample(source, transform, method))


def warp_atlases(image: Array, atlases: Atlases, monitor: Monitor) -> tuple[Array, Array]:
    """Every atlas's image and classes, deformed onto ``image``, which is on the atlases' crop."""
    images, classes = [], []
    for atlas, labels in zip(atlases.images, atlases.classes, strict=True):
        transform = deformation(image, atlas)
        images.append(deformed(atlas, transform))
        classes.append(deformed(labels, transform, labels=True))
        monitor.advance(len(images) / len(atlases.images))
    return np.stack(images), np.stack(classes)


def region_box(classes: Array, index: int) -> Box:
    """The box around every warped atlas's region, with the margin."""
    voxels = np.argwhere((classes == index).any(axis=0))
    if not len(voxels):
        raise InputError(
            "the atlases could not be fitted to the scan; check that it is a T1 of a head"
        )
    low, high = voxels.min(axis=0) - MARGIN, voxels.max(axis=0) + MARGIN + 1
    return Box(triple(low), triple(high - low))


def centred(box: Box, size: Triple, within: Triple) -> Box:
    """A box of ``size`` about the middle of ``box``, kept inside a volume of shape ``within``."""
    start = np.add(box.start, np.subtract(box.size, size) // 2)
    return Box(triple(np.clip(start, 0, np.subtract(within, size))), size)


def guided_patch(
    image: Array, images: Array, classes: Array, index: int, box: Box, count: int
) -> Array:
    """(1 + 2 * count, x, y, z): the scan, then image and mask of each nearest atlas patch."""
    own, patches = image[box.slices], images[box.in_channels]
    distances = np.square(patches - own).sum(axis=(1, 2, 3))
    channels = [own]
    for nearest in np.argsort(distances, kind="stable")[:count]:
        channels += [patches[nearest], classes[nearest][box.slices] == index]
    return np.stack(channels).astype(np.float32)


def atlas_input(
    volume: Array, atlases: Atlases, plan: Plan, count: int, monitor: Monitor
) -> tuple[Array, Plan]:
    """The regions' patches side by side, and the plan that puts each answer in its place."""
    image = volume[atlases.box.slices]
    images, classes = warp_atlases(image, atlases, monitor)
    canvas, tiles = np.zeros((1 + 2 * count, *plan.input_shape), np.float32), []
    for index, tile in enumerate(plan.tiles, 1):
        box = centred(region_box(classes, index), tile.box.size, atlases.box.size)
        canvas[tile.crop.in_channels] = guided_patch(image, images, classes, index, box, count)
        placed = Box(triple(np.add(box.start, atlases.start)), box.size)
        tiles.append(replace(tile, box=placed, keep=placed))
    return canvas, replace(plan, tiles=tuple(tiles))
