"""Other people's data, which lies beside the checkout or is absent."""

import os
import runpy
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from slantrt.core.labels import braincolor
from slantrt.core.plan import MNI_SHAPE, Plan, Tile, slant_boxes
from slantrt.report.metrics import dice_by_label

ROOT = Path(os.environ.get("SLANTRT_SHARED", Path(__file__).parents[3] / "shared"))


def shared(name):
    if not (ROOT / name).exists():
        pytest.skip(f"needs {name} from the reference data (set SLANTRT_SHARED)")
    return ROOT / name


def voxels(path):
    return np.asarray(nib.load(path).dataobj)


def seeded(layout, salt=""):
    fill = runpy.run_path(str(shared("reference/networks/seeded.py")))["seeded_state"]
    return fill(shared(f"reference/networks/{layout}.layout.json"), salt)


def slant_run():
    """The plan, the 27 tiles' classes in their own axes, and the original's fused classes."""
    tiles = tuple(Tile(name, *boxes, (2, 0, 1)) for name, boxes in slant_boxes(27).items())
    votes = [voxels(shared(f"reference/slant-run/tiles/{t.network}.nii.gz")) for t in tiles]
    fused = braincolor().to_classes(voxels(shared("reference/slant-run/fused_mni.nii.gz")))
    return Plan(MNI_SHAPE, tiles), votes, fused


def mean_dice(labels, reference):
    return float(np.mean(list(dice_by_label(labels, reference).values())))
