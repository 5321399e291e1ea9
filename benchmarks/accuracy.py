"""The accuracy figures of docs/models.md, through `slantrt run`, in each scan's own space."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from slantrt.core.labels import braincolor
from slantrt.core.volume import Array
from slantrt.imaging.read import read_volume, scan_name
from slantrt.report.metrics import dice_by_label

# BrainCOLOR to FreeSurfer, left then right: lateral ventricle, thalamus, caudate, putamen,
# hippocampus, cerebral white matter and cerebellar cortex.
_ASEG = {52: 4, 51: 43, 60: 10, 59: 49, 37: 11, 36: 50, 58: 12, 57: 51, 48: 17, 47: 53}
_ASEG |= {45: 2, 44: 41, 39: 8, 38: 47}


def dice_against_manual(labels: Array, truth: Path, regions: list[int] | None = None) -> float:
    dice = dice_by_label(labels, read_volume(truth).data.astype(np.int32))
    return float(
        np.mean([dice.get(v, 0) for v in regions or [r.value for r in braincolor().regions]])
    )


def dice_against_aseg(labels: Array, aseg: Path) -> float:
    renumbered = np.zeros(256, np.int32)
    renumbered[list(_ASEG)] = list(_ASEG.values())
    dice = dice_by_label(renumbered[labels], read_volume(aseg).data.astype(np.int32))
    return float(np.mean([dice[value] for value in _ASEG.values()]))


def volume_change(first: Mapping, second: Mapping) -> float:
    """The median over regions of the difference, relative to the mean."""
    a, b = (np.array(list(volumes.values())) for volumes in (first, second))
    return float(np.median(2 * np.abs(a - b) / (a + b)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the reference data")
    args, options = parser.parse_known_args()  # the rest go to slantrt run
    scans = sorted(args.shared.glob("data/miccai2012/validation/*_t1.nii.gz"))
    head = args.shared / "data/heads/aomic-0001_t1.mgz"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "slantrt", "run", *scans, head, "-o", folder, *options],
            check=True,
        )
        labels = {
            s: read_volume(Path(folder, f"{scan_name(s)}_seg.nii.gz")).data for s in (*scans, head)
        }
        pair = [
            json.loads(Path(folder, f"{n}_t1_run.json").read_text())["volumes"]
            for n in (1004, 1024)
        ]
    dice = [
        dice_against_manual(labels[s], s.with_name(s.name.replace("_t1", "_labels"))) for s in scans
    ]
    print(
        f"validation Dice {np.mean(dice):.4f}:",
        *(f"{s.name[:4]} {d:.3f}" for s, d in zip(scans, dice, strict=True)),
    )
    aseg = head.with_name("aomic-0001_aseg.mgz")
    print(f"Dice against aseg {dice_against_aseg(labels[head], aseg):.4f}")
    print(f"median volume change {volume_change(*pair):.2%}")


if __name__ == "__main__":
    main()
