"""Turn labelled scans into training cases: aligned, corrected and scaled as `slantrt run` does.

A case keeps its scan's own axes, so that augmentation interpolates it only once.
"""

from __future__ import annotations

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from slantrt.core.bundle import MASK, TEMPLATE
from slantrt.core.files import write_files
from slantrt.core.labels import LabelTable, braincolor
from slantrt.core.volume import Array, Volume, apply_affine, grid_affine, triple
from slantrt.imaging.bias import bias_field
from slantrt.imaging.intensity import white_level
from slantrt.imaging.nifti_out import encode_nifti
from slantrt.imaging.register import Registrar
from slantrt.imaging.resample import block_mean, box_corners, resample, resample_labels
from slantrt.models import default_file
from training.runs import LABELS, save_arrays, table_of
from training.skulls import transplant
from training.template import AFFINE, SHAPE, aligned, average, brain_distance, load

SKULLS_PER_BRAIN = 3


@dataclass(frozen=True)
class Source:
    image: Path
    labels: Path
    manual: bool

    @property
    def name(self) -> str:
        return self.image.name.split("_t1")[0]


def find_sources(folder: Path, manual: bool) -> list[Source]:
    """Pair each NAME_t1.nii.gz with the one other NAME_*.nii.gz."""
    sources = []
    for image in sorted(folder.glob("*_t1.nii.gz")):
        others = set(folder.glob(image.name.replace("_t1.", "_*."))) - {image}
        if len(others) != 1:
            raise SystemExit(f"{image}: expected one label file beside it, found {len(others)}")
        sources.append(Source(image, others.pop(), manual))
    if not sources:
        raise SystemExit(f"{folder}: no *_t1.nii.gz file")
    return sources


def merge_muse_white_matter(labels: Array) -> Array:
    """MUSE splits white matter into 81..94 (odd is right) and the corpus callosum, 95."""
    lobes = (labels >= 81) & (labels <= 94)
    if not lobes.any():
        return labels
    merged = np.where(lobes, np.where(labels % 2 == 1, 44, 45), labels)
    to_right, to_left = (ndimage.distance_transform_edt(merged != side) for side in (44, 45))
    return np.where(labels == 95, np.where(to_right < to_left, 44, 45), merged)


def _classes(source: Source, table: LabelTable) -> Volume:
    labels = load(source.labels)
    values = labels.data.astype(int)
    if table == braincolor():
        values = merge_muse_white_matter(values)
    return labels.with_data(table.to_classes(values))


def _normalised(source: Source, template: Volume, mask: Volume) -> tuple[Volume, Array]:
    """The corrected scan, and the map from template space to its space."""
    scan = load(source.image)
    to_scan = Registrar(template, mask).align(scan).to_scan
    image = Volume(aligned(scan, to_scan), AFFINE)
    inside = resample(mask, SHAPE, AFFINE, order=0).data > 0
    field = bias_field(image, inside, template)
    field *= white_level(image.data / field, inside)
    field = resample(Volume(field, to_scan @ AFFINE), scan.shape, scan.affine, extend=True).data
    return scan.with_data(scan.data / field), to_scan


def _template_share(source: Source, table: LabelTable, seed: tuple[Volume, Volume]) -> list[Array]:
    scan, to_scan = _normalised(source, *seed)
    classes = _classes(source, table)
    tissue = block_mean(Volume(aligned(classes, to_scan) > 0, AFFINE), (2, 2, 2))
    distance = tissue.with_data(brain_distance(tissue.with_data(tissue.data > 0.5)))
    brain = resample(distance, SHAPE, AFFINE, extend=True).data < 1
    return [aligned(scan, to_scan).astype(np.float16), brain]


def _write_case(source: Source, table: LabelTable, out: Path) -> None:
    path = out / "cases" / f"{source.name}.npz"
    if path.exists():
        return
    scan, to_scan = _normalised(source, load(out / "template.nii.gz"), load(out / "mask.nii.gz"))
    axes = scan.affine @ grid_affine(1 / scan.spacing, 0)
    corners = apply_affine(np.linalg.inv(axes) @ to_scan @ AFFINE, box_corners(SHAPE))
    low, high = np.floor(corners.min(axis=0)), np.ceil(corners.max(axis=0))
    shape, affine = triple(high - low + 1), axes @ grid_affine(1, low)
    on_grid = np.allclose(scan.spacing, 1, atol=1e-3)
    image = resample(scan, shape, affine, order=0 if on_grid else 3).data.clip(0)
    classes = resample_labels(_classes(source, table), shape, affine)
    tissue = block_mean(classes.with_data(classes.data > 0), (2, 2, 2))
    distance = tissue.with_data(brain_distance(tissue.with_data(tissue.data > 0.4)))
    near = resample(distance, shape, affine, extend=True).data
    save_arrays(
        path,
        images=image[None].astype(np.float16),
        classes=classes.data,
        distance=near.astype(np.float16),
        affine=np.linalg.inv(to_scan) @ affine,
        manual=source.manual,
        stripped=(image[(near > 8) & (near < 14)] > 0.02).mean() < 0.1,
    )


def _add_skulls(path: Path, donors: list[Path]) -> None:
    case = dict(np.load(path))
    if len(case["images"]) > 1:
        return
    images = [case["images"][0].astype(np.float32)]
    distance = Volume(case["distance"].astype(np.float32), case["affine"])
    for donor in map(np.load, donors):
        head = Volume(donor["images"][0].astype(np.float32), donor["affine"])
        envelope = head.with_data(donor["distance"].astype(np.float32))
        images.append(transplant(images[0], distance, head, envelope))
    save_arrays(path, **{**case, "images": np.stack(images).astype(np.float16)})


def prepare(sources: list[Source], table: LabelTable, seed: tuple[Path, Path], out: Path) -> None:
    """Write the template, the mask and the cases into ``out``, keeping what is there."""
    (out / "cases").mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
        if not (out / "mask.nii.gz").exists():
            share = partial(_template_share, table=table, seed=(load(seed[0]), load(seed[1])))
            template, mask = average(*map(list, zip(*pool.map(share, sources), strict=True)))
            write_files({out / TEMPLATE: encode_nifti(template), out / MASK: encode_nifti(mask)})
        list(pool.map(partial(_write_case, table=table, out=out), sources))
        cases = sorted((out / "cases").glob("*.npz"))
        brains = [path for path in cases if np.load(path)["stripped"]]
        heads = [path for path in cases if path not in brains]
        if heads:
            donors = [
                [heads[(i * SKULLS_PER_BRAIN + k) % len(heads)] for k in range(SKULLS_PER_BRAIN)]
                for i in range(len(brains))
            ]
            list(pool.map(_add_skulls, brains, donors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manual", type=Path, help="folder of NAME_t1 and NAME_labels.nii.gz")
    parser.add_argument("--auxiliary", type=Path, help="the same, for model-labelled whole heads")
    parser.add_argument(
        "--template", type=Path, default=default_file(TEMPLATE), help="defines the space"
    )
    parser.add_argument(
        "--mask", type=Path, default=default_file(MASK), help="that template's brain"
    )
    parser.add_argument("--labels", type=Path, help="a label table (default: BrainCOLOR)")
    parser.add_argument("-o", "--out", type=Path, required=True)
    args = parser.parse_args()
    sources = find_sources(args.manual, manual=True)
    if args.auxiliary:
        sources += find_sources(args.auxiliary, manual=False)
    if args.labels:
        write_files({args.out / LABELS: args.labels.read_bytes()})
    prepare(sources, table_of(args.out), (args.template, args.mask), args.out)


if __name__ == "__main__":
    main()
