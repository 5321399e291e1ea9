"""Every family through export, a real TensorRT-RTX build and a run on the CPU."""

import shutil

import nibabel as nib
import numpy as np
import onnx
import pytest
import torch

import slantrt
from slantrt import models
from slantrt.core.bundle import Bundle
from slantrt.core.labels import braincolor
from slantrt.core.plan import Windows
from slantrt.core.volume import Volume, grid_affine
from slantrt.imaging.nifti_out import nifti_image
from slantrt.imaging.read import read_volume
from slantrt.imaging.resample import resample
from tests.support.checkpoints import save_modern
from tests.support.networks import save_thresholder, small_plan
from tests.support.shared import mean_dice, seeded, shared
from training import mfcn, prepare, template, tiles, train

QUICK = {"target": "cpu", "check_precision": False}


@pytest.fixture(scope="module")
def coarse(tmp_path_factory):
    """Options for a 3 mm template, so that full-volume networks are quick."""
    folder, grid = tmp_path_factory.mktemp("coarse"), grid_affine(3, (-82.5, -124, -66))
    for name in ("template", "mask"):
        volume = read_volume(models.default_file(f"{name}.nii.gz"))
        nib.save(
            nifti_image(resample(volume, (56, 72, 52), grid, order=0)), folder / f"{name}.nii.gz"
        )
    return {name: folder / f"{name}.nii.gz" for name in ("template", "mask")}


@pytest.fixture(scope="module")
def trained(tmp_path_factory, lite):
    """A lab's own two labelled scans, through the training recipe for a few steps."""
    folder, head = tmp_path_factory.mktemp("lab"), read_volume(models.EXAMPLE)
    labels = lite.segment(models.EXAMPLE).labels
    for name, shift in (("a", 0), ("b", 3)):
        image = Volume(
            np.roll(head.data * (labels > 0 if shift else 1), shift, 1).astype("u1"), head.affine
        )
        nib.save(nifti_image(image), folder / f"{name}_t1.nii.gz")
        nib.save(
            nifti_image(head.with_data(np.roll(labels, shift, 1))), folder / f"{name}_labels.nii.gz"
        )
    seed = tuple(models.default_file(f"{name}.nii.gz") for name in ("template", "mask"))
    prepare.prepare(prepare.find_sources(folder, manual=True), braincolor(), seed, folder / "run")
    return folder / "run"


def reg_unet(folder, request):
    return save_modern(seeded("slant-unet"), folder / "unet.pth"), {"arch": "slant", "tiles": 1}


def highres3dnet(folder, request):
    return shared("data/highres3dnet/weights.pth"), {"tiles": 1, "spacing": 4.0}


def voxhrnet(folder, request):
    extras = {"optimizer": {"state": {}}, "epoch": 3, "best_val_dice": np.float64(0.8), "amp": {}}
    return save_modern(seeded("voxhrnet-lpba"), folder / "best.pth.tar", **extras), {"spacing": 2.5}


def multi_view(folder, request):
    sources = []
    for name, axes in (("xyz", (0, 1, 2)), ("zxy", (2, 0, 1))):
        torch.manual_seed(0)
        state = train.new_network(braincolor(), axes).state_dict() | {"axes": np.array(axes)}
        sources.append(save_modern(state, folder / f"{name}.pt"))
    return sources, request.getfixturevalue("coarse")


def m_fcn(folder, request):
    run = request.getfixturevalue("trained")
    shutil.copytree(run / "cases", folder / "cases")
    for name in ("template.nii.gz", "mask.nii.gz"):
        shutil.copy(run / name, folder)
    for name in "cd":  # three atlas patches need three other atlases
        shutil.copy(folder / "cases/a.npz", folder / f"cases/{name}.npz")
    path = mfcn.train_mfcn(folder, [31, 32], width=2, warps=3, steps=(2, 1))
    # Two steps teach nothing, so set the weights to a vote of the three atlas masks.
    state = torch.load(path)
    for name, value in state.items():
        if not name.endswith(".size"):
            value.zero_()
        if name.endswith("skip.weight"):
            value[0, 4::4] = 1
        elif name.endswith("last.weight") or ("branches" in name and name.endswith("weight")):
            value[0, -1 if name.endswith("0.weight") else 0, 1, 1, 1] = 1
        elif "classify" in name:
            value += 4 if name.endswith("weight") else -6
    torch.save(state, path)
    return path, {}


def monai_unet(folder, request):
    from monai.networks import convert_to_onnx
    from monai.networks.nets import UNet

    torch.manual_seed(0)
    network = UNet(3, 1, 4, channels=(4, 8, 16), strides=(2, 2), num_res_units=1)
    model = convert_to_onnx(
        network, [torch.zeros(1, 1, 32, 32, 32)], ["t1"], ["out"], use_trace=True
    )
    onnx.save(model, folder / "monai.onnx")
    return folder / "monai.onnx", {"spacing": 3.0, "fusion": "mean"}


def own_tiles(folder, request):
    return save_thresholder(folder / "own.onnx"), {"tiles": 27, "intensity": "white"}


@pytest.mark.parametrize(
    "family", [reg_unet, highres3dnet, voxhrnet, multi_view, m_fcn, monai_unet, own_tiles]
)
def test_export_compile_and_run(family, tmp_path, request, head_file):
    pytest.importorskip("tensorrt_rtx")
    source, options = family(tmp_path, request)
    options = options | {"target": "cuda", "precision": "fp16", "check_precision": False}
    bundle = Bundle(slantrt.build(source, tmp_path / "bundle", **options))
    plans = list(bundle.folder.glob("engines/*-fp16.*.plan"))
    assert len(plans) == len({(t.network, t.network_shape) for t in bundle.manifest.plan.tiles})
    with slantrt.Segmenter(bundle.folder, device="cpu") as segmenter:
        result = segmenter.segment(head_file)
    found = set(np.unique(result.labels).tolist())
    assert result.labels.shape == nib.load(head_file).shape
    assert len(found) > 2 and found <= {0, *result.names}
    if family is m_fcn:
        expected = request.getfixturevalue("lite").segment(head_file).labels
        assert mean_dice(result.labels, expected * np.isin(expected, (31, 32))) > 0.7


def test_views_tiles_windows_and_back_ends_all_agree(tmp_path, coarse, head_file):
    """The network is symmetric and local, so no way of running it should matter."""

    def labels(name, backend="openvino", size=("x", "y", "z"), **options):
        source = save_thresholder(tmp_path / f"{name}.onnx", size=size)
        bundle = slantrt.build(source, tmp_path / name, intensity="white", **options, **QUICK)
        with slantrt.Segmenter(bundle, device="cpu", backend=backend) as segmenter:
            return segmenter.segment(head_file).labels

    plain = labels("plain", space="template", **coarse)
    views = labels("views", "onnxruntime", space="template", axes=("xyz", "yzx", "zxy"), **coarse)
    assert mean_dice(views, plain) > 0.999
    native = labels("native", spacing=3.0)
    assert mean_dice(labels("windows", size=(24, 40, 64), spacing=3.0), native) > 0.999
    assert mean_dice(native, plain) > 0.8


def test_slabs_keep_the_networks_reach():
    plan = Windows(halo=44).plan(small_plan(networks=1), (256, 256, 256))
    assert sum(tile.keep.voxels for tile in plan.tiles) == 256**3
    for tile in plan.tiles:
        assert tile.box.voxels <= 8_000_000
        for a, b, c, d in zip(
            tile.box.start, tile.keep.start, tile.keep.stop, tile.box.stop, strict=True
        ):
            assert (a == 0 or b - a >= 44) and (d == 256 or d - c >= 44)


def test_label_values_above_255_survive(tmp_path, head_file):
    (tmp_path / "lut.txt").write_text("1002 grey 1 2 3 0\n70000 =white() 4 5 6 0\n")
    source = save_thresholder(tmp_path / "own.onnx")
    options = {"labels": tmp_path / "lut.txt", "intensity": "white", "spacing": 3.0}
    with slantrt.Segmenter(slantrt.build(source, tmp_path / "b", **options, **QUICK)) as segmenter:
        segmenter.segment(head_file).save(tmp_path)
    assert np.unique(nib.load(tmp_path / "head_seg.nii.gz").dataobj).tolist() == [0, 1002, 70000]
    assert "\n'=white(),70000," in (tmp_path / "head_label_volumes.csv").read_text()


def test_training_is_seeded_and_resumes(trained, monkeypatch):
    def weights(name):
        return torch.load(trained / f"{name}.pt")["state_dict"]

    monkeypatch.setattr(train, "LATE_PATCHES", ((32, 1),))
    monkeypatch.setattr(train, "EARLY_PATCHES", ((32, 1),))
    monkeypatch.setattr(train, "schedule", lambda step, steps: (0.5, 0.0))
    train.train(trained, "straight", 4)
    train.train(trained, "resumed", 2)
    halfway = weights("resumed")
    train.train(trained, "resumed", 4)
    assert not torch.equal(halfway["stem.weight"], weights("resumed")["stem.weight"])
    assert all(
        torch.equal(value, weights("resumed")[k]) for k, value in weights("straight").items()
    )

    patches, box = train.Patches(trained, braincolor()), tiles.slant_boxes(27)["1_1_1"][0]
    start = {k: v for k, v in halfway.items() if k != "axes"}
    tuned = tiles.fine_tune(
        dict(start), np.arange(0, 133, 2), patches, box, 1, np.random.default_rng(0)
    )
    changed = {k.split(".")[0] for k in start if not torch.equal(start[k], tuned[k])}
    assert changed == set(tiles.OWN_LAYERS)
    assert template.load(trained / "mask.nii.gz").data.mean() > 0.2


def test_build_never_replaces_what_is_not_a_bundle(tmp_path):
    source = save_thresholder(tmp_path / "own.onnx")
    with pytest.raises(slantrt.InputError, match="is not a bundle"):
        slantrt.build(source, tmp_path, **QUICK)
    bundle = slantrt.build(source, tmp_path / "b", **QUICK)
    slantrt.build(source, bundle, **QUICK)
    (bundle / "notes.txt").write_text("mine")
    with pytest.raises(slantrt.InputError, match=r"notes\.txt, which would be lost"):
        slantrt.build(source, bundle, **QUICK)
