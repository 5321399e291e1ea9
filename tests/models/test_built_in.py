"""The shipped models' accuracy. benchmarks/accuracy.py reports the same figures in full."""

import json

import numpy as np
import pytest

import slantrt
from benchmarks.accuracy import dice_against_aseg, dice_against_manual, volume_change
from slantrt import models
from slantrt.core.bundle import Bundle
from tests.support import processes
from tests.support.shared import mean_dice, shared, voxels

VALIDATION = "1004", "1024", "1104", "1116", "1125"


@pytest.fixture(scope="module")
def default():
    with slantrt.Segmenter(device="cpu") as segmenter:
        yield segmenter


def test_accuracy_and_repeatability_on_the_validation_scans(default, lite):
    folder, dice = shared("data/miccai2012/validation"), {}
    for segmenter in (lite, default):
        results = [segmenter.segment(folder / f"{name}_t1.nii.gz") for name in VALIDATION]
        truths = [folder / f"{name}_labels.nii.gz" for name in VALIDATION]
        dice[segmenter] = np.mean(
            [dice_against_manual(r.labels, t) for r, t in zip(results, truths, strict=True)]
        )
        assert all(result.passed for result in results)
        assert volume_change(results[0].volumes, results[1].volumes) <= 0.03
    assert dice[default] >= dice[lite] >= 0.75


def test_a_whole_head_agrees_with_freesurfer_and_skipping_outside_changes_little(default):
    scan = shared("data/heads/aomic-0001_t1.mgz")
    labels = default.segment(scan).labels
    assert dice_against_aseg(labels, shared("data/heads/aomic-0001_aseg.mgz")) >= 0.82
    with slantrt.Segmenter(device="cpu", skip_outside=True) as skipping:
        assert mean_dice(skipping.segment(scan).labels, labels) > 0.999


def test_the_example_runs_without_torch_or_onnx_and_repeats(default, tmp_path):
    absent = (
        "import sys; sys.modules.update(dict.fromkeys(['torch', 'onnx', 'onnxruntime', 'scipy']))"
    )
    options = "--example", "--agreement-map", "--device", "cpu", "-o", tmp_path
    done = processes.run("run", *options, before=absent)
    assert done.returncode == 0, done.stderr
    record = json.loads((tmp_path / "example_run.json").read_text())
    assert (record["model"], record["warnings"]) == ("lite-27", [])
    assert len(record["qc"]["agreement_by_region"]) > 120
    labels, agreement = (voxels(tmp_path / f"example_{n}.nii.gz") for n in ("seg", "agreement"))
    assert np.array_equal(labels, default.segment(models.EXAMPLE).labels)
    assert 0.5 < (agreement[labels > 0] == 100).mean() < 1


def test_the_bundles_are_small_and_accept_16_bit_precisions():
    folders = [models.locate(name) for name in models.BUILT_IN]
    assert sum(path.stat().st_size for folder in folders for path in folder.iterdir()) <= 25e6
    for manifest in (Bundle(folder).manifest for folder in folders):
        assert manifest.accepts("fp16") and manifest.accepts("bf16")
    assert len(Bundle(folders[0]).manifest.networks) == 27
