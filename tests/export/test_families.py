"""Every family through export, a real TensorRT-RTX build and a run on the CPU."""

from pathlib import Path

import nibabel as nib
import numpy as np
import onnx
import pytest

import slantrt
from slantrt import models
from slantrt.core.bundle import Bundle
from slantrt.core.labels import braincolor
from slantrt.core.plan import Windows
from slantrt.core.volume import grid_affine
from slantrt.imaging.nifti_out import nifti_image
from slantrt.imaging.read import read_volume
from slantrt.imaging.resample import resample
from tests.support.checkpoints import save_modern
from tests.support.gpu import assert_builds_for_every_gpu
from tests.support.networks import QUICK, labels_of, save_thresholder, small_plan
from tests.support.shared import mean_dice, seeded, shared

torch = pytest.importorskip("torch")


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


def highres3dnet(folder, request):
    return shared("data/highres3dnet/weights.pth"), {"tiles": 1, "spacing": 4.0}


def voxhrnet(folder, request):
    extras = {"optimizer": {"state": {}}, "epoch": 3, "best_val_dice": np.float64(0.8), "amp": {}}
    return save_modern(seeded("voxhrnet-lpba"), folder / "best.pth.tar", **extras), {"spacing": 4.0}


def m_fcn(folder, request):
    """Its atlases are the template, with a box for each caudate nucleus."""
    from training import mfcn
    from training.cases import Head, save_case

    table, template = braincolor(), read_volume(models.default_file("template.nii.gz"))
    for name in ("template.nii.gz", "mask.nii.gz"):
        (folder / name).write_bytes(models.default_file(name).read_bytes())
    inside = read_volume(folder / "mask.nii.gz").data > 0
    image = template.data / np.float32(np.percentile(template.data[inside], 80))
    classes = np.zeros(template.shape, np.uint8)
    classes[94:104, 126:140, 72:84], classes[68:78, 126:140, 72:84] = table.to_classes(
        np.array([36, 37])
    )
    (folder / "cases").mkdir()
    head = Head(image, classes, np.zeros_like(image), template.affine, False)
    save_case(folder / "cases/a.plain.npy", head, table, "manual")
    for name in "bcd":  # three atlas patches need three other atlases
        for suffix in ("npy", "json"):
            (folder / f"cases/{name}.plain.{suffix}").hardlink_to(
                folder / f"cases/a.plain.{suffix}"
            )
    path = mfcn.train_mfcn(folder, [36, 37], width=2, warps=3, steps=(2, 1))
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
    return folder / "monai.onnx", {"spacing": 4.0, "fusion": "mean"}


def segresnet_module(folder, request):
    from monai.networks.nets import SegResNet

    torch.manual_seed(0)
    return SegResNet(out_channels=4, blocks_down=(1, 1), blocks_up=(1,)), {"spacing": 4.0}


def nnunet(folder, request):
    return Path(__file__).parents[1] / "stored/nnunet/residual", {}


def own_tiles(folder, request):
    return save_thresholder(folder / "own.onnx"), {"tiles": 27, "intensity": "white"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [highres3dnet, voxhrnet, m_fcn, monai_unet, segresnet_module, nnunet, own_tiles]
)
def test_export_compile_and_run(family, tmp_path, request, head_file):
    source, options = family(tmp_path, request)
    bundle = Bundle(slantrt.build(source, tmp_path / "bundle", **options, **QUICK))
    scan = source / "scan.nii.gz" if family is nnunet else head_file
    with slantrt.Segmenter(bundle.folder, device="cpu") as segmenter:
        result = segmenter.segment(scan)
    found = set(np.unique(result.labels).tolist())
    assert result.labels.shape == nib.load(scan).shape
    assert len(found) > 2 and found <= {0, *result.names}
    if family is m_fcn:
        for value, side in ((36, 1), (37, -1)):
            assert 0.5 < result.volumes[value] / (10 * 14 * 12) < 1.5
            middle = (
                np.argwhere(result.labels == value).mean(axis=0)[0] - result.labels.shape[0] / 2
            )
            assert side * middle * nib.load(scan).affine[0, 0] > 5
    pytest.importorskip("tensorrt_rtx")
    assert_builds_for_every_gpu(bundle)


@pytest.mark.slow
def test_views_tiles_windows_and_back_ends_all_agree(tmp_path, coarse, head_file):
    """The network is symmetric and local, so no way of running it should matter."""

    def labels(name, backend="openvino", size=("x", "y", "z"), **options):
        source = save_thresholder(tmp_path / f"{name}.onnx", size=size)
        bundle = slantrt.build(source, tmp_path / name, intensity="white", **options, **QUICK)
        return labels_of(bundle, head_file, backend=backend)

    plain = labels("plain", space="template", fusion="mean", **coarse)
    views = labels("views", "onnxruntime", space="template", axes=("xyz", "yzx", "zxy"), **coarse)
    assert mean_dice(views, plain) > 0.999
    native = labels("native", spacing=3.0)
    windows = labels("windows", size=(24, 40, 64), spacing=3.0, fusion="vote")
    assert mean_dice(windows, native) > 0.999
    assert mean_dice(native, plain) > 0.8


@pytest.mark.slow
def test_an_orientation_means_the_same_with_and_without_the_template(tmp_path, head_file):
    """The network marks edges that face along its first axis, so it can tell every direction."""
    network = torch.nn.Conv3d(1, 2, 3, padding=1, bias=False).requires_grad_(False)
    network.weight.zero_()[1, 0, :, 1, 1] = torch.tensor([1, 0, -1])
    network.weight[0, 0, 1, 1, 1] = 0.1
    options = {"orientation": "PSL", "spacing": "stored", "intensity": "minmax", **QUICK}
    by_steps = labels_of(slantrt.build(network, tmp_path / "a", **options), head_file)
    options |= {"intensity": "white", "spacing": nib.load(head_file).header.get_zooms()[0]}
    by_tiles = labels_of(slantrt.build(network, tmp_path / "b", **options), head_file)
    assert mean_dice(by_tiles, by_steps) > 0.9


def test_slabs_keep_the_networks_reach():
    windows = Windows(halo=44)
    plan = windows.in_slabs(windows.plan(small_plan(networks=1), (256, 256, 256)))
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


def test_build_never_replaces_what_is_not_a_bundle(tmp_path):
    source = save_thresholder(tmp_path / "own.onnx")
    with pytest.raises(slantrt.InputError, match="is not a bundle"):
        slantrt.build(source, tmp_path, **QUICK)
    bundle = slantrt.build(source, tmp_path / "b", **QUICK)
    slantrt.build(source, bundle, **QUICK)
    (bundle / "notes.txt").write_text("mine")
    with pytest.raises(slantrt.InputError, match=r"notes\.txt, which would be lost"):
        slantrt.build(source, bundle, **QUICK)


def test_a_large_fixed_graph_gets_a_small_probe_and_can_be_built_again(tmp_path):
    source = save_thresholder(tmp_path / "own.onnx", size=(256, 256, 256))
    first = slantrt.build(source, tmp_path / "first", **QUICK)
    manifest = Bundle(first).manifest
    assert manifest.windows.size == (256, 256, 256)
    assert max(manifest.networks["network"].probe_shape) < 64
    assert manifest.plan.fusion == "vote" and manifest.part_size(manifest.plan) == (96, 128, 88)
    again = slantrt.build(first / "network.onnx", tmp_path / "again", **QUICK)
    np.testing.assert_array_equal(Bundle(again).probes["network"], Bundle(first).probes["network"])
