"""Which engines are built, when, and what is kept for the next process."""

import threading
from dataclasses import replace

import pytest

from slantrt import Cancelled, DeviceError
from slantrt.core.plan import Windows
from slantrt.core.progress import Monitor
from slantrt.engine.trt import graphs
from tests.support.gpu import SHAPE, Rig, make_bundle, tiled, two_levels, whole_volume
from tests.support.tensorrt import SCRATCH

pytest.importorskip("cuda.bindings.nvrtc")


@pytest.mark.slow
def test_a_new_engine_must_reproduce_the_probe(bundle, monkeypatch, fresh_cache):
    rig = Rig(bundle, monkeypatch)
    rig.library.tamper = lambda scores: scores * 1.2
    with pytest.raises(DeviceError, match="net0 fails its self-test"):
        rig.run()
    assert not list(fresh_cache.glob("*.passed"))
    rig.close()


@pytest.mark.slow
def test_engines_are_cached_and_rebuilt_when_damaged_or_stale(tmp_path, monkeypatch, fresh_cache):
    bundle = make_bundle(tmp_path / "bundle", tiled(networks=1))

    def builds_and_probes(library_version=None):
        rig = Rig(bundle, monkeypatch)
        if library_version:
            rig.close()
            monkeypatch.setattr(rig.library._real, "version", library_version)
            rig = Rig(bundle, monkeypatch)
        rig.runner.prepare(bundle.manifest.plan)
        rig.close()
        return rig.library.builds, rig.device.calls["engine"]

    assert builds_and_probes() == (1, 1)
    assert builds_and_probes() == (0, 0)
    (plan,) = fresh_cache.glob("*.plan")
    plan.write_bytes(plan.read_bytes()[:-9])
    assert builds_and_probes()[0] == 1
    assert builds_and_probes("99.0") == (1, 1)


@pytest.mark.slow
def test_networks_of_one_shape_share_their_kernels_which_are_saved_before_closing(
    tmp_path, monkeypatch, fresh_cache
):
    plan = tiled()
    plan = replace(plan, tiles=tuple(replace(tile, axes=(0, 1, 2)) for tile in plan.tiles))
    bundle = make_bundle(tmp_path / "bundle", plan)
    first = Rig(bundle, monkeypatch)
    first.check()
    assert first.library.compilations == 2  # for the probe's shape and for the tiles'
    second = Rig(bundle, monkeypatch)  # as if the first process had been killed
    second.check()
    assert (second.library.builds, second.library.compilations) == (0, 0)
    first.close()
    second.close()


@pytest.mark.slow
def test_building_shows_progress_and_can_be_cancelled(bundle, monkeypatch, fresh_cache):
    rig, cancel, seen = Rig(bundle, monkeypatch), threading.Event(), []
    with pytest.raises(Cancelled):
        rig.runner.prepare(tiled(), Monitor(lambda *_: cancel.set(), cancel))
    assert not list(fresh_cache.glob("*.plan"))
    rig.runner.prepare(tiled(), Monitor(lambda _, fraction: seen.append(fraction)))
    assert seen == sorted(seen)
    assert seen[-1] == 1
    assert any(0 < fraction < 1 / 3 for fraction in seen)  # while the first engine is built
    rig.close()


@pytest.mark.parametrize("window", [None, (8, 8, 8)], ids=["whole scans", "windows"])
def test_one_engine_serves_scans_of_any_size(tmp_path, monkeypatch, window):
    nominal = whole_volume(window or SHAPE, "logits")
    bundle = make_bundle(tmp_path / "bundle", nominal, windows=Windows(window))
    rig = Rig(bundle, monkeypatch)
    for shape in (SHAPE, (9, 25, 14), (32, 10, 8)):
        rig.check(bundle.manifest.plan_for(shape))
    assert rig.library.loads == 1
    rig.close()


def test_a_large_scan_is_cut_up_if_the_networks_reach_is_known(tmp_path, monkeypatch):
    windows = Windows(halo=1, max_voxels=3000)
    rig = Rig(make_bundle(tmp_path / "bundle", whole_volume(SHAPE), windows=windows), monkeypatch)
    rig.check()
    assert (rig.library.loads, rig.runner.streams) == (1, 2)
    rig.close()


@pytest.mark.slow
def test_a_scan_beyond_the_usual_range_or_the_memory_gets_its_own_engine(tmp_path, monkeypatch):
    bundle = make_bundle(tmp_path / "bundle", whole_volume(SHAPE), windows=Windows())
    rig = Rig(bundle, monkeypatch)
    for shape in (SHAPE, (40, 9, 9), (60, 9, 9)):
        rig.check(bundle.manifest.plan_for(shape))
    assert rig.library.loads == 2
    rig.close()

    rig = Rig(bundle, monkeypatch)
    rig.library.scratch_bytes = lambda graph: SCRATCH if graph.usual == graph.largest else 1 << 31
    rig.check()
    assert not rig.runner.engines.in_turn
    rig.close()


@pytest.mark.parametrize("precision", ["fp16", "fp32"])
def test_a_large_volume_is_finished_in_slabs_with_the_same_result(tmp_path, monkeypatch, precision):
    monkeypatch.setattr(graphs, "MOST_SCORES", 0)
    shape, view = (10, 86, 6), {"axes": (1, 2, 0), "flip": (1,), "position": "here"}
    plan = whole_volume(shape, **view)
    rig = Rig(
        make_bundle(tmp_path / "b", plan, two_levels, (86, 6, 10)), monkeypatch, precision=precision
    )
    for fusion in ("vote", "strongest", "mean", "logits", "probabilities"):
        rig.runner.prepare(whole_volume(shape, fusion, **view))
        rig.device.calls.clear()
        rig.check(whole_volume(shape, fusion, **view))
        assert rig.device.calls["engine"] == 1 + 4  # the body, and the tail on four slabs
    rig.close()


def test_slabs_work_for_scans_of_any_size_on_several_streams(tmp_path, monkeypatch):
    monkeypatch.setattr(graphs, "MOST_SCORES", 0)
    plan = whole_volume((48, 8, 8), "logits")
    plan = replace(plan, tiles=(*plan.tiles, replace(plan.tiles[0], axes=(2, 1, 0))))
    bundle = make_bundle(tmp_path / "bundle", plan, two_levels, windows=Windows(multiple=2))
    rig = Rig(bundle, monkeypatch)
    for shape in ((58, 8, 36), (20, 10, 8)):
        rig.check(bundle.manifest.plan_for(shape))
    assert (rig.library.loads, rig.runner.streams) == (2, 2)
    rig.close()
