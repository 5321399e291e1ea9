"""Real engines from TensorRT-RTX, and the graphs that go into them."""

import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import TensorProto

from slantrt import InputError
from slantrt.core.bundle import Bundle
from slantrt.engine.half import to_half
from slantrt.export.graph import ANY_SIZE, Graph
from tests.support.networks import amended, save_thresholder, small_bundle, small_plan

pytest.importorskip("tensorrt_rtx")


@pytest.fixture
def bundle(tmp_path, monkeypatch):
    monkeypatch.setenv("SLANTRT_CACHE", str(tmp_path / "cache"))
    return small_bundle(tmp_path / "bundle", small_plan(networks=2))


def types_by_operator(model):
    graph = onnx.shape_inference.infer_shapes(model, strict_mode=True).graph
    kinds = {v.name: v.type.tensor_type.elem_type for v in (*graph.value_info, *graph.output)}
    return {node.op_type: kinds[node.output[0]] for node in graph.node}


def test_fp16_leaves_normalisation_in_fp32():
    g = Graph({"conv.weight": np.ones((4, 1, 3, 3, 3))})
    x = g.instance_norm(g.conv(g.input("image", (1, 1, *ANY_SIZE)), "conv"), np.ones(4), np.ones(4))
    model = g.model({"scores": (g.double(g.relu(x)), (1, 4, "a", "b", "c"))})
    to_half(model)
    onnx.checker.check_model(model, full_check=True)
    kinds = types_by_operator(model)
    assert kinds["InstanceNormalization"] == TensorProto.FLOAT
    assert kinds["Conv"] == kinds["Relu"] == kinds["Resize"] == TensorProto.FLOAT16


def test_plans_go_into_the_bundle_and_only_stale_ones_are_rebuilt(cli, bundle):
    def plans():
        assert cli("build", bundle.folder, "--target", "cuda", "--precision", "fp16")[0] == 0
        return {path: path.stat().st_mtime_ns for path in bundle.folder.glob("engines/*.plan")}

    first = plans()
    assert len(first) == 2
    assert plans() == first
    networks = bundle.manifest.networks
    amended(bundle, networks=networks | {"net0": replace(networks["net0"], keep_fp32=("conv",))})
    assert len(plans().keys() - first.keys()) == 1


def test_a_read_only_bundle_caches_in_the_users_folder(cli, bundle, tmp_path):
    bundle.folder.chmod(0o555)
    assert cli("build", bundle.folder, "--target", "cuda", "--precision", "fp16")[0] == 0
    assert not (bundle.folder / "engines").exists()
    assert len(list(tmp_path.glob("cache/engines/*.plan"))) == 2


def test_two_processes_can_fill_one_cache(bundle, tmp_path):
    from slantrt.engine.trt.library import find_library
    from slantrt.engine.trt.plans import Plans

    bundle.folder.chmod(0o555)
    command = [sys.executable, "-m", "slantrt", "build", bundle.folder, "--target", "cuda"]
    assert [p.wait() for p in [subprocess.Popen(command) for _ in range(2)]] == [0, 0]
    plans = Plans(bundle, find_library(), "fp16", None)
    assert all(plans.find(tile.network, tile.network_shape) for tile in bundle.manifest.plan.tiles)
    assert {path.suffix for path in (tmp_path / "cache/engines").iterdir()} == {".plan"}


def test_a_bare_build_compiles_both_built_in_models_without_torch(tmp_path, monkeypatch):
    monkeypatch.setenv("SLANTRT_CACHE", str(tmp_path))
    script = "import sys; sys.modules['torch'] = None; import slantrt.__main__"
    subprocess.run([sys.executable, "-c", script, "build"], check=True)
    assert len(list(tmp_path.glob("engines/*-fp16.*.plan"))) == 28
    shutil.rmtree(tmp_path)


def test_a_rejected_operator_is_named(cli, tmp_path):
    g = Graph({"conv.weight": np.ones((2, 1, 1, 1, 1))})
    x = g.op("Shrink", g.conv(g.input("t1", (1, 1, 16, 16, 16)), "conv"))
    scale = g.op(
        "Det", g.op("Reshape", g.op("Slice", x, [0] * 4, [1, 1, 2, 2], [1, 2, 3, 4]), [2, 2])
    )
    onnx.save(g.model({"y": (g.op("Add", x, scale), (1, 2, 16, 16, 16))}), tmp_path / "odd.onnx")
    from slantrt.engine.trt.builder import EngineBuilder
    from slantrt.engine.trt.library import find_library

    with pytest.raises(InputError, match="rejects the operator Det"):
        shape = (1, 1, 16, 16, 16)
        EngineBuilder(find_library(), None).build(onnx.load(tmp_path / "odd.onnx"), shape, shape)


def test_a_tensor_over_the_limit_is_named_and_nothing_is_written(cli, tmp_path):
    source = save_thresholder(tmp_path / "wide.onnx", edges=np.linspace(0, 1, 320))
    options = source, "-o", tmp_path / "out", "--no-precision-check"
    code, _, err = cli("build", *options, "--target", "cuda")
    assert code == 2
    assert "'sort" in err
    assert "2^31" in err
    assert [path.name for path in tmp_path.iterdir()] == ["wide.onnx"]
    code, _, err = cli("build", *options)
    assert (code, "2^31" in err) == (0, True)
    assert len(Bundle(tmp_path / "out").manifest.labels) == 321
