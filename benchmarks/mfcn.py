"""An M-FCN bundle against a plain vote of its own warped atlases, on the validation scans."""

from __future__ import annotations

import argparse
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.runs import dice_against_manual
from slantrt import Segmenter
from slantrt.core.bundle import ATLASES, TEMPLATE, Bundle
from slantrt.core.volume import Array, Volume, grid_affine
from slantrt.imaging import atlases as guidance
from slantrt.imaging.read import read_volume
from slantrt.imaging.resample import resample_labels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the reference data")
    parser.add_argument("bundle", type=Path)
    args = parser.parse_args()
    bundle = Bundle(args.bundle)
    atlases, template = (
        guidance.read_atlases(bundle.file(ATLASES)),
        read_volume(bundle.file(TEMPLATE)),
    )
    warp, warped, rows = guidance.warp_atlases, list[Array](), []

    def keeping(*arguments: object) -> tuple[Array, Array]:
        """The vote gets the very warps that the networks saw."""
        images, classes = warp(*arguments)  # type: ignore[arg-type]
        warped.append(classes)
        return images, classes

    with Segmenter(args.bundle) as segmenter, mock.patch.object(guidance, "warp_atlases", keeping):
        for scan in sorted(args.shared.glob("data/miccai2012/validation/*_t1.nii.gz")):
            result, classes = segmenter.segment(scan), warped.pop()
            vote = np.argmax(
                [(classes == i).sum(axis=0) for i in range(len(atlases.values))], axis=0
            )
            affine = (
                result.record["template_to_scan"] @ template.affine @ grid_affine(1, atlases.start)
            )
            voted = resample_labels(
                Volume(atlases.values[vote], affine), result.labels.shape, result.affine
            )
            truth, regions = scan.with_name(scan.name.replace("_t1", "_labels")), list(result.names)
            rows.append(
                [dice_against_manual(x, truth, regions) for x in (result.labels, voted.data)]
            )
            print(scan.name, "M-FCN {:.4f}, vote {:.4f}".format(*rows[-1]), flush=True)
    print("mean Dice: M-FCN {:.4f}, vote {:.4f}".format(*np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
