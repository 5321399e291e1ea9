"""nnU-Net results folders, against the labels that nnU-Net's own predictor gave."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import slantrt
from slantrt.export import families
from slantrt.export.checkpoints import load_state
from slantrt.export.request import make_request
from tests.support.fuzzing import mutated_json
from tests.support.networks import QUICK, labels_of
from tests.support.shared import mean_dice, voxels

pytest.importorskip("torch")
STORED = Path(__file__).parents[1] / "stored/nnunet"


def design_of(source, **options):
    request = make_request([source], options)
    return families.find(request)[1].design(request)


@pytest.mark.parametrize("name", ["plain", "residual", "old-plans"])
def test_labels_match_nnunets_predictor(tmp_path, name):
    bundle = slantrt.build(STORED / name, tmp_path / "bundle", **QUICK)
    expected = voxels(STORED / name / "labels.nii.gz")
    assert len(np.unique(expected)) > 3
    assert mean_dice(labels_of(bundle, STORED / name / "scan.nii.gz"), expected) > 0.99


def test_a_stated_orientation_makes_any_storage_order_work(cli, tmp_path):
    scan, bundle = nib.load(STORED / "old-plans/scan.nii.gz"), tmp_path / "bundle"
    expected = nib.as_closest_canonical(nib.load(STORED / "old-plans/labels.nii.gz")).get_fdata()
    nib.save(nib.as_closest_canonical(scan), tmp_path / "ras.nii.gz")

    def build_and_run(*options):
        quick = "--target", "cpu", "--no-precision-check"
        built = cli("build", STORED / "old-plans", "-o", bundle, *quick, *options)
        ran = cli("run", tmp_path / "ras.nii.gz", "--model", bundle, "-o", tmp_path, "--overwrite")
        assert (built[0], ran[0]) == (0, 0), ran
        return built[2], ran[2], mean_dice(voxels(tmp_path / "ras_seg.nii.gz"), expected)

    built, ran, dice = build_and_run()
    assert "stored order" in built and "stored order, RAS" in ran and dice < 0.9
    built, ran, dice = build_and_run("--orientation", "".join(nib.aff2axcodes(scan.affine)))
    assert "stored order" not in built + ran and dice > 0.99
    assert "Left two,2," in (tmp_path / "ras_label_volumes.csv").read_text()


def test_folds_and_mirroring_are_options():
    def views(source=STORED / "plain", **options):
        return {(tile.network, tile.flip) for tile in design_of(source, **options).plan.tiles}

    assert views() == {(f"fold_{n}", f) for n in (0, 1) for f in ((), (0,), (2,), (0, 2))}
    assert views(folds=[1], mirror=False) == {("fold_1", ())}
    assert views(STORED / "plain/fold_1", mirror=False) == {("fold_1", ())}
    assert views(STORED / "plain/fold_0/checkpoint_final.pth", mirror=False) == {("fold_0", ())}
    for source, options, cause in (
        ("plain", {"folds": "0,4"}, "fold_0 and fold_4"),
        ("plain", {"checkpoint": "checkpoint_best"}, "found no checkpoint_best"),
        ("plain", {"spacing": 2}, "--spacing cannot be used"),
        ("residual", {"mirror": True}, "trained without mirroring"),
    ):
        with pytest.raises(slantrt.InputError, match=cause):
            views(STORED / source, **options)


def test_a_fold_may_be_a_safetensors_file(tmp_path):
    from safetensors.numpy import save_file

    folder = shutil.copytree(STORED / "residual", tmp_path / "nnUNetTrainer__Plans__3d_lowres")
    original = folder / "fold_all/checkpoint_final.pth"
    save_file(load_state(original), original.with_suffix(".safetensors"))
    original.unlink()
    labels = labels_of(slantrt.build(tmp_path, tmp_path / "b", **QUICK), folder / "scan.nii.gz")
    assert mean_dice(labels, voxels(folder / "labels.nii.gz")) > 0.99


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("channel_names", {"0": "T1", "1": "FLAIR"}, r"several input channels \(T1, FLAIR\)"),
        ("labels", {"background": 0, "tumour": [1, 2], "core": 2}, r"region labels \(tumour\)"),
        ("labels", {"background": 0, "one": 1}, "predicts 5 classes, but dataset.json has 2"),
        ("patch_size", [64, 64], "2D networks"),
        ("previous_stage", "3d_lowres", "cascades"),
        ("normalization_schemes", ["MyOwn"], "scheme MyOwn"),
        ("resampling_fn_data", "resample_torch_fornnunet", "resample_torch_fornnunet"),
        ("UNet_class_name", "UMambaBot", "UMambaBot"),
        ("pool_op_kernel_sizes", [[1, 1, 1], [1, 2, 2]], "do not fit|belongs to no layer"),
        ("inherits_from", "3d_lowres", "no usable configuration"),
        ("spacing", None, "not as nnU-Net v2 writes it"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(tmp_path, key, value, cause):
    folder = shutil.copytree(STORED / "old-plans", tmp_path / "results")
    path = folder / ("dataset.json" if key in ("channel_names", "labels") else "plans.json")
    content = json.loads(path.read_text())
    content.get("configurations", {}).get("3d_fullres", content)[key] = value
    path.write_text(json.dumps(content))
    with pytest.raises(slantrt.InputError, match=cause):
        slantrt.build(folder, tmp_path / "bundle", **QUICK)
    assert not (tmp_path / "bundle").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plans.json", "dataset.json"])
def test_edited_plans_are_usable_or_refused(tmp_path, name):
    folder, refused = shutil.copytree(STORED / "residual", tmp_path / "results"), 0
    for edited in mutated_json(json.loads((folder / name).read_text()), 60):
        (folder / name).write_text(json.dumps(edited))
        try:
            assert design_of(folder).plan.tiles
        except slantrt.InputError:
            refused += 1
    assert 10 < refused < 60
