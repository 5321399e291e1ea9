"""Exported networks against the answers of the original programs."""

import json
import os
import shutil
from contextlib import closing
from functools import partial

import nibabel as nib
import numpy as np
import pytest

pytest.importorskip("torch")

import h5py
import scipy.io

import slantrt
from slantrt.core.bundle import HARMONISATION, Bundle
from slantrt.core.labels import braincolor
from slantrt.core.plan import SLANT_TILE, Box, Plan, Tile, slant_boxes
from slantrt.core.progress import Monitor
from slantrt.engine.cpu.backends import OnnxRuntime
from slantrt.engine.cpu.opening import open_cpu
from slantrt.engine.cpu.selftest import scores_at
from slantrt.engine.request import Request
from slantrt.export.families import slant
from slantrt.export.families.highres3dnet import label_mapping
from slantrt.export.families.voxhrnet import export_voxhrnet
from slantrt.export.request import make_request
from slantrt.export.store import GraphStore
from slantrt.models import default_file
from tests.support import processes
from tests.support.checkpoints import save_as_pytorch_0_2, save_modern
from tests.support.gpu import assert_builds_for_every_gpu
from tests.support.networks import QUICK
from tests.support.shared import mean_dice, seeded, shared, voxels

pytestmark = pytest.mark.slow


def each_way(path, image):
    """A graph's scores from ONNX Runtime, and from the CPU engine."""
    scores = OnnxRuntime.open(str(path), 2).run(None, {"image": image})[0]
    yield scores
    yield scores_at(path, image, np.arange(image.size)).T.reshape(scores.shape)


@pytest.fixture(scope="module")
def extra(tmp_path_factory):
    """The official image's /extra folder. One tile has weights of its own."""
    root = tmp_path_factory.mktemp("slant") / "extra"
    state = seeded("slant-unet")
    common = save_as_pytorch_0_2(state, root.parent / "common.pth")
    for name in slant_boxes(27):
        path = root / "model_dir" / name / "finetune_out/models/model_epoch_0027.pth"
        path.parent.mkdir(parents=True)
        if name == "3_1_3":
            save_as_pytorch_0_2(state | {"dc1.0.weight": -state["dc1.0.weight"]}, path)
        else:
            os.link(common, path)
    atlas = root / "full-multi-atlas"
    for folder in ("MNI", "atlas-processing"):
        (atlas / folder).mkdir(parents=True)
    shutil.copyfile(default_file("template.nii.gz"), atlas / "MNI/average305_t1_tal_lin.nii.gz")
    shutil.copyfile(default_file("mask.nii.gz"), atlas / "MNI/average305_t1_tal_lin_mask.nii.gz")
    scipy.io.savemat(atlas / "atlas-processing/atlas_model.mat", intensity_model())
    return root


def intensity_model():
    brain = voxels(default_file("mask.nii.gz")).copy()
    brain[:50] = 0  # lopsided, so that reversed axes would show
    return {"brain_seg": brain, "norm_regressand": np.linspace(-2, 2, brain.sum())[:, None]}


@pytest.fixture(scope="module")
def slant27(extra):
    return Bundle(slantrt.build(extra, extra.parent / "slant27", **QUICK))


def test_slant_27_builds_from_the_official_folder(slant27):
    manifest = slant27.manifest
    starts = {tile.box.start for tile in manifest.plan.tiles}
    assert starts == {(x, y, z) for x in (0, 38, 76) for y in (0, 46, 92) for z in (0, 34, 68)}
    assert [t.box.start for t in manifest.plan.tiles if t.network == "3_1_3"] == [(76, 0, 68)]
    assert (manifest.recipe.intensity, manifest.labels) == ("huber", braincolor())
    assert np.array_equal(slant27.arrays(HARMONISATION)["brain"], intensity_model()["brain_seg"])
    weights = sorted(path.stat().st_size for path in slant27.folder.glob("*.bin"))
    assert len(weights) == 2
    assert weights[0] < weights[1] / 40  # only the one layer that differs


def test_slant_8_from_a_plain_folder_with_a_matlab_7_3_model(extra, tmp_path):
    with h5py.File(tmp_path / "model.mat", "w", userblock_size=512) as file:
        for name, value in intensity_model().items():
            file[name] = value.T
    (tmp_path / "tiles").mkdir()
    for name in slant_boxes(8):
        os.link(extra.parent / "common.pth", tmp_path / "tiles" / f"{name}.pth")
    folder = slantrt.build(
        tmp_path / "tiles", tmp_path / "b", atlas_model=tmp_path / "model.mat", **QUICK
    )
    tiles = Bundle(folder).manifest.plan.tiles
    assert (len(tiles), {tile.keep.size for tile in tiles}) == (8, {(86, 110, 78)})
    assert np.array_equal(
        Bundle(folder).arrays(HARMONISATION)["brain"], intensity_model()["brain_seg"]
    )

    (tmp_path / "tiles/1_3_1.pth").unlink()
    build = partial(slantrt.build, tmp_path / "tiles", tmp_path / "c", tiles=8, **QUICK)
    with pytest.raises(slantrt.InputError, match="no checkpoint for tile 1_3_1"):
        build()
    save_modern(
        seeded("slant-unet") | {"ec3.0.bias": np.ones(7, "f4")}, tmp_path / "tiles/1_3_1.pth"
    )
    with pytest.raises(slantrt.InputError, match=r"1_3_1.pth: ec3.0.bias has the shape \(7,\)"):
        build()
    assert not (tmp_path / "c").exists()


def test_the_slant_graph_matches_the_original(slant27):
    reference = np.load(shared("reference/networks/slant-unet.npz"))
    for found in each_way(slant27.folder / "1_1_1.onnx", reference["input"]):
        np.testing.assert_allclose(found, reference["output"], atol=2e-3)


@pytest.mark.parametrize(("precision", "least"), [("fp32", 0.999), ("fp16", 0.99)])
def test_a_full_slant_tile_matches_the_original(slant27, precision, least):
    reference, whole = (
        np.load(shared("reference/networks/slant-tile.npz")),
        Box((0, 0, 0), SLANT_TILE),
    )
    first, rescale = slant27.manifest.plan.tiles[0], slant27.manifest.plan.rescale_tiles
    plan = Plan(SLANT_TILE, (Tile(first.network, whole, whole, first.axes),), "vote", rescale)
    with closing(open_cpu(slant27, Request("cpu", precision=precision))) as runner:
        found = runner.run(reference["tile"][None], plan, Monitor()).classes
    assert (found == reference["classes"]).mean() >= least


def test_full_size_slant_tiles_compile_in_fp16(slant27):
    pytest.importorskip("tensorrt_rtx")
    slantrt.build(slant27.folder, target="cuda", precision="fp16")
    sizes = [path.stat().st_size for path in slant27.folder.glob("engines/*.plan")]
    assert len(sizes) == 2
    assert all(40e6 < size < 60e6 for size in sizes)  # FP32 weights alone would take 95 MB
    assert_builds_for_every_gpu(slant27)


def test_one_unet_takes_the_whole_template_at_the_size_of_a_tile(extra):
    request = make_request([extra.parent / "common.pth"], {"tiles": 1})
    design = slant.design(request)
    assert design.recipe.grid == design.plan.shape == SLANT_TILE
    assert [tile.network_shape for tile in design.plan.tiles] == [(88, 96, 128)]


def test_build_refuses_a_graph_that_differs_from_its_source(extra, tmp_path, monkeypatch):
    monkeypatch.setattr(slant.np, "flip", lambda kernel, axes: kernel)
    with pytest.raises(slantrt.SlantError, match="differs from its source"):
        slantrt.build(extra.parent / "common.pth", tmp_path / "bundle", **QUICK)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["voxhrnet-lpba", "voxhrnet-hammers"])
def test_voxhrnet_matches_the_original(tmp_path, name):
    reference = np.load(shared(f"reference/networks/{name}.npz"))
    graphs = GraphStore(tmp_path).add("net", export_voxhrnet(seeded(name)))
    for found in each_way(tmp_path / graphs.whole, reference["input"]):
        np.testing.assert_allclose(
            found[..., ::3, ::3, ::3], reference["output_every_3rd"], atol=2e-3
        )
        assert (found.argmax(axis=1) == reference["classes"]).mean() > 0.999


def test_highres3dnet_classes_map_by_name():
    table, classes, _ = label_mapping()
    by_name = {label.name.replace(" ", "-"): label.value for label in braincolor().regions}
    lines = [
        line.split() for line in shared("data/highres3dnet/labels.ctbl").read_text().splitlines()
    ]
    mapped = {name: table.classes[classes[int(index)]].value for index, name, *_ in lines}
    assert len(by_name.keys() & mapped.keys()) == 128
    assert all(mapped[name] == by_name[name] for name in by_name.keys() & mapped.keys())
    assert set(mapped.values()) == {0, *by_name.values()}
    assert (mapped["Left-Frontal-White-Matter"], mapped["Right-Cerebellum"]) == (45, 40)


def test_highres3dnet_on_colin27_matches_the_original_under_4_gb(tmp_path):
    bundle = slantrt.build(
        shared("data/highres3dnet/weights.pth"), tmp_path / "hr", tiles=1, **QUICK
    )
    options = "--model", bundle, "-o", tmp_path, "--device", "cpu", "--precision", "fp16"
    assert processes.peak_megabytes("run", shared("data/heads/colin27_t1.nii.gz"), *options) < 4000
    table, classes, _ = label_mapping()
    original = voxels(shared("reference/networks/highres3dnet-colin27.nii.gz"))
    found = voxels(tmp_path / "colin27_t1_seg.nii.gz")
    assert mean_dice(found, table.values[np.array(classes)][original]) >= 0.98
    x = nib.load(tmp_path / "colin27_t1_seg.nii.gz").affine[0, 3] + np.nonzero(original == 53)[0]
    assert (found[original == 53][x > 3] == 44).mean() > 0.98  # the corpus callosum has two sides
    assert json.loads((tmp_path / "colin27_t1_run.json").read_text())["qc"]["passed"]
