"""Checkpoints with stand-in weights, which show speed and nothing else."""

from __future__ import annotations

import runpy
import shutil
from pathlib import Path

import numpy as np

import slantrt
from slantrt.core.bundle import Bundle
from slantrt.core.plan import slant_boxes
from slantrt.core.progress import Monitor
from slantrt.core.volume import Array
from slantrt.imaging.prepare import Preparer
from slantrt.imaging.read import read_volume
from slantrt.models import EXAMPLE, default_file


def seeded_state(shared: Path, layout: str, salt: str = "") -> dict[str, Array]:
    """Weights for one of the reference data's layouts. Each ``salt`` gives other ones."""
    folder = shared / "reference/networks"
    make = runpy.run_path(str(folder / "seeded.py"))["seeded_state"]
    return dict(make(folder / f"{layout}.layout.json", salt))


def write_slant_folder(shared: Path, folder: Path) -> None:
    """The ``/extra`` folder of SLANT's Docker image, with 27 unrelated networks.

    They share no weights and seldom agree, so little work is saved by sharing or skipping.
    """
    import scipy.io
    import torch

    for name in slant_boxes(27):
        path = folder / "model_dir" / name / "finetune_out/models/model_epoch_0027.pth"
        path.parent.mkdir(parents=True)
        state = seeded_state(shared, "slant-unet", salt=name)
        torch.save({key: torch.from_numpy(value) for key, value in state.items()}, path)
    mni, processing = (folder / "full-multi-atlas" / name for name in ("MNI", "atlas-processing"))
    mni.mkdir(parents=True)
    processing.mkdir()
    shutil.copyfile(default_file("template.nii.gz"), mni / "average305_t1_tal_lin.nii.gz")
    shutil.copyfile(default_file("mask.nii.gz"), mni / "average305_t1_tal_lin_mask.nii.gz")
    brain = (read_volume(default_file("mask.nii.gz")).data > 0).astype(np.uint8)
    regressand = np.linspace(-2, 2, brain.sum())[:, None]
    model = {"brain_seg": brain, "norm_regressand": regressand}
    scipy.io.savemat(processing / "atlas_model.mat", model)


def make_slant27(shared: Path, folder: Path) -> None:
    """Build those networks' bundle, and save the sample head as they see it, as FOLDER.npy."""
    write_slant_folder(shared, source := folder.with_suffix(".extra"))
    bundle = Bundle(slantrt.build(source, folder, target="cpu", check_precision=False))
    prepared = Preparer(bundle).prepare(read_volume(EXAMPLE), Monitor())
    np.save(folder.with_suffix(".npy"), prepared.input)
