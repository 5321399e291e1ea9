"""The C kernels, against ONNX Runtime in FP32."""

import json
import platform
import subprocess
import sys

import numpy as np
import onnx
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import slantrt
from slantrt import models
from slantrt.core.bundle import Bundle
from slantrt.engine.cpu.backends import OnnxRuntime, OpenVino, precisions_for
from slantrt.engine.native import library, workspace
from slantrt.engine.probe import relative_error
from tests.support.layers import STAGES, RandomNetwork
from tests.support.shared import mean_dice, voxels

pytestmark = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="the kernels are for x86"
)
SHAPE = (9, 14, 11)
networks = given(
    seed=st.integers(0, 10_000),
    shape=st.tuples(*[st.integers(6, 19)] * 3),
    stem=st.sampled_from([1, 3, 6]),
    stages=st.lists(st.sampled_from(STAGES), min_size=2, max_size=6),
    classes=st.sampled_from([2, 16, 133]),
)


@pytest.fixture(scope="module", params=library.INSTRUCTION_SETS)
def load(request, tmp_path_factory):
    """Puts a graph on one build of the kernels, with all working memory full of NaN."""
    assert not library.not_compiled()
    if not library.load_kernels(request.param):
        pytest.skip(f"this CPU lacks {request.param}")
    memory = workspace.Workspace.memory

    def spoilt(*arguments):
        array = memory(*arguments)
        array.fill(255)
        return array

    def load(model, shape=SHAPE, threads=2):
        onnx.save(model, path := tmp_path_factory.mktemp("graph") / "net.onnx")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv(library.SETTING, request.param)
            return OpenVino("bf16", threads).load_blocks(path, (1, 1, *shape))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workspace.Workspace, "memory", spoilt)
        yield load


def noise(shape=SHAPE):
    return np.random.default_rng(0).random((1, 1, *shape), np.float32)


def exact(model, image):
    session = OnnxRuntime.open(model.SerializeToString(), 1)
    return np.moveaxis(session.run(None, {"image": image})[0][0], 0, 3)


def scores(network, image, shape, needed=None):
    """(x, y, z, classes), with NaN where there is no answer."""
    result = np.full(shape, np.nan, np.float32)
    for at, part in network.scores(image, np.ones(shape[:3], bool) if needed is None else needed):
        result.reshape(-1, shape[3])[at] = part
    return result


def error(network, model, image):
    expected = exact(model, image)
    return relative_error(scores(network, image, expected.shape), expected)


def drawn(seed, shape, stem, stages, classes):
    made = RandomNetwork(seed, shape, stem)
    for stage in stages:
        getattr(made, stage)()
    return made.model(classes), (*made.shape.tolist(), classes)


@pytest.mark.parametrize("stage", STAGES)
def test_each_layer_is_as_exact_as_bf16_storage_allows(load, stage):
    model, _ = drawn(1, SHAPE, 3, [stage], 7)
    network = load(model)
    assert not network.has_head
    assert error(network, model, noise()) < 0.005


@networks
def test_any_network_of_those_layers_matches_fp32(load, seed, shape, stem, stages, classes):
    model, _ = drawn(seed, shape, stem, stages, classes)
    network = load(model, shape)
    assert not network.has_head
    assert error(network, model, noise(shape)) < 0.02


@networks
@example(seed=0, shape=(6, 6, 6), stem=1, stages=["wide", "pad"], classes=2)  # reads only padding
def test_skipping_and_threads_change_no_score(load, seed, shape, stem, stages, classes):
    (model, size), image = drawn(seed, shape, stem, stages, classes), noise(shape)
    full, network = scores(load(model, shape, 1), image, size), load(model, shape, 3)
    needed, rng = np.zeros(size[:3], bool), np.random.default_rng(seed)
    needed.reshape(-1)[rng.integers(0, needed.size, 2)] = True
    assert np.array_equal(scores(network, image, size, needed)[needed], full[needed])
    assert np.array_equal(network.best(image, needed)[needed], full[needed].argmax(axis=1))


def test_blocks_that_no_needed_voxel_depends_on_are_skipped(load, monkeypatch):
    model, size = drawn(0, (24, 24, 24), 3, ["winograd", "winograd"], 2)
    counts, run = [], workspace.Workspace.run
    monkeypatch.setattr(
        workspace.Workspace, "run", lambda self, s: (counts.append(s.blocks), run(self, s))
    )
    needed = np.zeros(size[:3], bool)
    needed[9, 10, 11] = True
    load(model, size[:3]).best(noise(size[:3]), needed)
    assert counts == [125, 27, 1]


def test_a_tie_goes_to_the_first_class(load):
    made = RandomNetwork(0, SHAPE)
    made.conv(1, outputs=37)
    x = made.g.relu(made.g.op("Sub", made.x, 2.0))
    network = load(made.g.model({"scores": (x, (1, 37, *SHAPE))}))
    found = scores(network, noise(), (*SHAPE, 37))
    assert 0.02 < (found.max(axis=3) == 0).mean() < 0.98
    assert np.array_equal(network.best(noise(), np.ones(SHAPE, bool)), found.argmax(axis=3))


def test_padding_never_beats_negative_scores(load):
    made = RandomNetwork(0, SHAPE)
    made.conv(1, outputs=19)
    model = made.g.model({"scores": (made.g.op("Sub", made.x, 20.0), (1, 19, *SHAPE))})
    found = load(model).best(noise(), np.ones(SHAPE, bool))
    assert (found == exact(model, noise()).argmax(axis=3)).mean() > 0.99


@pytest.mark.parametrize("stage", ["winograd", "mix", "halve", "up"])
def test_channels_of_very_different_sizes_lose_nothing(load, stage):
    made = RandomNetwork(0, SHAPE)
    sizes = np.logspace(-6, 6, made.channels).reshape(-1, 1, 1, 1)
    made.x, layer = made.g.op("Mul", made.x, sizes), made._layer

    def undoing(shape, outputs):
        name = layer(shape, outputs)
        made.state[f"{name}.weight"] /= sizes[:, None] if stage == "up" else sizes
        made._layer = layer
        return name

    made._layer = undoing
    getattr(made, stage)()
    model = made.model(4)
    assert error(load(model), model, noise()) < 0.005


def test_sums_cannot_overflow_even_if_every_product_has_one_sign(load):
    made = RandomNetwork(0, SHAPE)
    made.state |= {"a.weight": np.ones((2048, made.channels, 1, 1, 1))}
    made.state |= {"b.weight": np.ones((2, 2048, 3, 3, 3))}
    x = made.g.conv(made.g.conv(made.x, "a"), "b")
    model = made.g.model({"scores": (x, (1, 2, *SHAPE))})
    assert error(load(model), model, noise()) < 0.01


@pytest.mark.parametrize("stage", ["winograd", "pool", "norm", "up"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_refused(load, stage, value):
    (model, size), image = drawn(0, SHAPE, 1, [stage], 3), noise()
    image[0, 0, 4, 4, 4] = value
    with pytest.raises(slantrt.DeviceError, match="NaN or infinity"):
        load(model).best(image, np.ones(size[:3], bool))


OTHERS = {
    "activation": lambda g, x: g.op("Tanh", x),
    "dilation": lambda g, x: g.conv(x, "same", dilation=2),
    "nearest": lambda g, x: g.pool(g.op("Resize", x, "", [1.0, 1, 2, 2, 2], mode="nearest")),
    "corners": lambda g, x: g.pool(
        g.op("Resize", x, "", [1.0, 1, 2, 2, 2], mode="linear",
             coordinate_transformation_mode="align_corners")
    ),
    "shift": lambda g, x: g.op("Pad", g.op("Slice", x, [1], [99], [2]), [0] * 7 + [1, 0, 0]),
    "filling": lambda g, x: g.op("Pad", g.op("Slice", x, [0], [-1], [2]), [0] * 7 + [1, 0, 0], 3.0),
    "front": lambda g, x: g.op("Pad", g.op("Slice", x, [0], [-1], [2]), [0, 0, 1] + [0] * 7),
    "reversed": lambda g, x: g.op("Sub", 1.0, x),
    "by place": lambda g, x: g.op("Mul", x, np.linspace(0, 2, SHAPE[2])),
    "product": lambda g, x: g.op("Mul", x, g.relu(x)),
    "overlap": lambda g, x: g.op("MaxPool", x, kernel_shape=[3] * 3, pads=[1] * 6),
}  # fmt: skip


@pytest.mark.parametrize("other", OTHERS)
def test_openvino_keeps_the_layers_up_to_one_that_the_kernels_lack(load, other):
    made = RandomNetwork(2, SHAPE)
    made.state["same.weight"] = made.rng.normal(0, 0.05, (made.channels, made.channels, 3, 3, 3))
    made.x = made.g.op("Add", OTHERS[other](made.g, made.x), made.x)
    made.winograd()
    network = load(model := made.model(3))
    assert network.has_head
    assert error(network, model, noise()) < 0.02


def test_a_graph_that_ends_in_such_a_layer_is_left_to_openvino(load):
    made = RandomNetwork(0, SHAPE)
    last = made.g.op("Sigmoid", made.x), (1, made.channels, *SHAPE)
    assert load(made.g.model({"scores": last})) is None


def test_networks_share_only_weights_that_are_equal_throughout(tmp_path):
    backend, loaded = OpenVino("bf16", 1), []
    for index, change in enumerate((0, 0, 1)):
        made = RandomNetwork(0, SHAPE)
        made.state["w.weight"] = made.rng.normal(0, 0.05, (20, made.channels, 3, 3, 3))
        made.state["w.weight"][-1] += change
        model = made.g.model({"scores": (made.g.conv(made.x, "w"), (1, 20, *SHAPE))})
        onnx.save(model, path := tmp_path / f"{index}.onnx")
        loaded.append(backend.load_blocks(path, (1, 1, *SHAPE)))
        assert error(loaded[-1], model, noise()) < 0.005
    first, same, other = (n._bound[-1].sweep.operations[0].weights for n in loaded)
    assert same is first is not other


def test_threads_that_are_all_first_to_load_do_not_deadlock():
    script = f"""
import sys, threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from slantrt.engine.cpu import backends
from slantrt.engine.native import reading
sys.setswitchinterval(1e-5)
backend, together, lower = backends.OpenVino("bf16", 1), threading.Barrier(4), reading.lower
reading.lower = lambda model: (together.wait(), lower(model))[1]
path = Path({str(Bundle(models.locate("lite-27")).file("1_1_1.onnx"))!r})
loads = ThreadPoolExecutor(4).map(backend.load_blocks, [path] * 4, [(1, 1, 96, 128, 88)] * 4)
sys.exit(not all(loads))
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0


def test_a_run_records_its_kernels_and_agrees_with_openvino_alone(cli, tmp_path, monkeypatch):
    labels = []
    for setting, expected in (("auto", library.find_kernels().name), ("off", None)):
        monkeypatch.setenv(library.SETTING, setting)
        assert cli("run", "--example", "--model", "lite", "--device", "cpu", "-o", tmp_path)[0] == 0
        assert json.loads((tmp_path / "example_run.json").read_text())["kernels"] == expected
        labels.append(voxels(tmp_path / "example_seg.nii.gz"))
    assert 0.995 < mean_dice(*labels) < 1


def test_bf16_comes_first_and_needs_no_instructions_where_the_kernels_run_it_all(monkeypatch):
    monkeypatch.setattr("slantrt.engine.cpu.backends.cpu_precisions", lambda: {"fp32", "int8"})
    assert precisions_for("slant") == ("bf16", "int8", "fp32")
    assert precisions_for("highres3dnet") == ("int8", "fp32")
    monkeypatch.setenv(library.SETTING, "off")
    assert precisions_for("slant") == ("int8", "fp32")


def test_missing_kernels_and_a_bad_setting_are_named(cli, tiny, head_file, tmp_path, monkeypatch):
    run = (
        "run",
        head_file,
        "--model",
        tiny,
        "--device",
        "cpu",
        "--precision",
        "bf16",
        "-o",
        tmp_path,
    )
    monkeypatch.setenv(library.SETTING, "fast")
    code, _, err = cli(*run)
    assert (code, "SLANTRT_KERNELS is 'fast'; use auto, off" in err) == (2, True)
    monkeypatch.setattr(library, "_FOLDER", tmp_path)
    monkeypatch.setattr(library, "load_kernels", library.load_kernels.__wrapped__)
    monkeypatch.setenv(library.SETTING, "avx2")
    assert "not built" in cli(*run)[2]
    monkeypatch.delenv(library.SETTING)
    code, _, err = cli(*run[:6], "-o", tmp_path)
    assert (code in (0, 3), "install gcc" in err) == (True, True)
    assert (
        "absent cpu kernels           the CPU kernels were not" in cli("doctor", "--model", tiny)[1]
    )
