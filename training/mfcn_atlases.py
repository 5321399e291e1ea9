"""M-FCN's atlases, and each of them seen from the others, as its training needs."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from slantrt.core.bundle import ATLASES, MASK
from slantrt.core.labels import numbered
from slantrt.core.progress import Monitor
from slantrt.core.volume import Array, Volume
from slantrt.imaging.atlases import Atlases, read_atlases, warp_atlases
from slantrt.imaging.intensity import PERCENTILES, to_landmarks
from slantrt.imaging.resample import resample, resample_labels
from training.cases import CLASSES, load_cases
from training.runs import save_arrays, table_of
from training.template import AFFINE, SHAPE, load

_CONTEXT = 12  # voxels around all regions


def make_atlases(folder: Path, out: Path, regions: list[int]) -> Atlases:
    if not (out / ATLASES).exists():
        values, mask = np.array([0, *sorted(regions)]), load(folder / MASK).data > 0
        own_class = numbered(values.tolist()).to_classes(np.append(table_of(folder).values, 0))
        images, classes = [], []
        for case in load_cases(folder / "cases", "plain"):
            if case.origin == "manual":
                images.append(resample(case.image, SHAPE, AFFINE).data)
                labels = Volume(own_class[case.planes[CLASSES]], case.affine)
                classes.append(resample_labels(labels, SHAPE, AFFINE).data)
        landmarks = np.mean([np.percentile(image[mask], PERCENTILES) for image in images], axis=0)
        voxels = np.argwhere(np.any(classes, axis=0))
        start = np.maximum(voxels.min(axis=0) - _CONTEXT, 0)
        size = (np.minimum(voxels.max(axis=0) + _CONTEXT, SHAPE) - start) // 4 * 4
        crop = tuple(map(slice, start, start + size))
        matched = [to_landmarks(image, image[mask], tuple(landmarks))[crop] for image in images]
        save_arrays(
            out / ATLASES,
            images=np.clip(matched, 0, 3).astype(np.float16),
            classes=np.stack([labels[crop] for labels in classes]),
            values=values,
            start=start,
            landmarks=landmarks,
        )
    return read_atlases(out / ATLASES)


def warped_onto(atlases: Atlases, target: int, count: int, out: Path) -> tuple[Array, Array]:
    """The images and classes of the next ``count`` atlases, deformed onto atlas ``target``."""
    path = out / "warps" / f"{target}-{count}.npz"
    if not path.exists():
        others = (target + 1 + np.arange(min(count, len(atlases.images) - 1))) % len(atlases.images)
        chosen = replace(atlases, images=atlases.images[others], classes=atlases.classes[others])
        images, classes = warp_atlases(atlases.images[target], chosen, Monitor())
        save_arrays(path, images=images.astype(np.float16), classes=classes)
    with np.load(path) as saved:
        return saved["images"], saved["classes"]
