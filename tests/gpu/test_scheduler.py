"""The real runner and scheduler, on the simulated device."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from slantrt import Cancelled, DeviceError
from slantrt.core.plan import Box, Plan, Tile
from slantrt.core.progress import Monitor
from slantrt.engine.cpu.backends import OnnxRuntime
from slantrt.engine.cpu.runner import HostRunner
from slantrt.engine.gpu import runner as gpu_runner
from slantrt.engine.gpu.runner import GpuRunner
from slantrt.engine.runner import Limits
from slantrt.engine.trt.engine import Engine
from tests.support.device import SimulatedDevice, Violation
from tests.support.networks import SHAPE, small_bundle, small_plan, small_volume
from tests.support.tensorrt import SCRATCH, SimulatedTensorRT

pytest.importorskip("cuda.bindings.nvrtc")


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return small_bundle(tmp_path_factory.mktemp("gpu") / "bundle", small_plan())


class Rig:
    def __init__(self, bundle, monkeypatch, seed=0, memory=1 << 30, engine_bytes=1000, **limits):
        precision = limits.pop("precision", "fp16")
        self.bundle, self.device = bundle, SimulatedDevice(seed, memory)
        self.library = SimulatedTensorRT(self.device, monkeypatch, engine_bytes)
        self.runner = GpuRunner(
            bundle, self.device, self.library, "cuda:0", precision, Limits(**limits)
        )

    def run(self, plan=None, monitor=None):
        return self.runner.run(small_volume(), plan or small_plan(), monitor or Monitor())

    def agrees(self, plan=None):
        host = HostRunner(self.bundle, OnnxRuntime(1), "fp32", Limits(threads=1))
        expected, found = host.run(small_volume(), plan or small_plan(), Monitor()), self.run(plan)
        assert len(np.unique(expected.classes)) > 2
        return all(map(np.array_equal, vars(expected).values(), vars(found).values()))

    def close(self):
        gc.collect()
        self.runner.close()
        assert self.device.closed


@pytest.fixture
def fresh_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SLANTRT_CACHE", str(tmp_path))
    return tmp_path / "engines"


@pytest.mark.parametrize("streams", range(1, 9))
def test_labels_equal_the_cpus(bundle, monkeypatch, streams):
    rig = Rig(bundle, monkeypatch, seed=streams, streams=streams)
    for fusion in ("vote", "mean", "strongest"):
        assert rig.agrees(small_plan(fusion))
        assert rig.runner.streams == streams
    rig.close()


def test_fp32_engines_with_rescaled_tiles(bundle, monkeypatch):
    rig = Rig(bundle, monkeypatch, precision="fp32", streams=3)
    assert rig.agrees(small_plan(rescale=True))
    rig.close()


def test_a_full_volume_takes_the_same_path(bundle, monkeypatch):
    rig, whole = Rig(bundle, monkeypatch), Box((0, 0, 0), SHAPE)
    assert rig.agrees(Plan(SHAPE, (Tile("net0", whole, whole),)))
    assert rig.runner.streams == 1
    rig.close()


def test_tiles_can_move_between_scans_without_allocating(bundle, monkeypatch):
    def plan(shift):
        boxes = [Box((shift * i, 2, i), (8, 8, 8)) for i in range(3)]
        sources = (0, 0, 0), (5, 10, 3), (13, 1, 11)
        tiles = (Tile(f"net{i}", b, b, source=sources[i]) for i, b in enumerate(boxes))
        return Plan(SHAPE, tuple(tiles), "strongest")

    rig = Rig(bundle, monkeypatch)
    assert rig.agrees(plan(1))
    rig.device.calls.clear()
    assert rig.agrees(plan(5))
    assert not rig.device.calls["allocate"]
    rig.close()


def test_a_scan_is_one_upload_and_one_download_and_the_host_waits_only_at_the_end(
    bundle, monkeypatch
):
    rig = Rig(bundle, monkeypatch, streams=4)
    rig.runner.prepare(small_plan())
    rig.device.calls.clear()
    waits_before_download, download = [], rig.device.download

    def noting(*arguments):
        waits_before_download.append(rig.device.calls["synchronize"])
        download(*arguments)

    rig.device.download = noting
    rig.run()
    calls = rig.device.calls
    assert (calls["upload"], calls["download"], calls["engine"], calls["allocate"]) == (1, 1, 27, 0)
    assert waits_before_download == [0]
    rig.close()


@pytest.mark.parametrize(
    ("fusion", "skipped"), [("vote", 0), ("vote", 1), ("vote", 2), ("vote", 3), ("mean", 7)]
)
def test_removing_any_event_wait_is_caught(bundle, monkeypatch, fusion, skipped):
    rig = Rig(bundle, monkeypatch, streams=3)
    rig.runner.prepare(small_plan(fusion))
    wait, count = rig.device.wait, iter(range(100))
    rig.device.wait = lambda *arguments: next(count) == skipped or wait(*arguments)
    with pytest.raises(Violation, match="not ordered"):
        rig.run(small_plan(fusion))


def test_shared_scratch_is_caught(bundle, monkeypatch):
    rig = Rig(bundle, monkeypatch, streams=2)
    rig.runner.prepare(small_plan())
    first, second = rig.runner._scheduler.lanes
    second.scratch = first.scratch
    rig.runner.engines.drop_contexts()
    with pytest.raises(Violation, match="engine is not ordered after engine"):
        rig.run()


def test_a_shared_context_is_caught(bundle, monkeypatch):
    rig, bind = Rig(bundle, monkeypatch, streams=2), Engine.bind

    def first_context(self, *arguments):
        bind(self, *arguments)
        return next(iter(self._contexts.values()))

    monkeypatch.setattr(Engine, "bind", first_context)
    with pytest.raises(Violation, match="not ordered"):
        rig.run()


def test_freeing_too_early_and_leaking_are_caught():
    device = SimulatedDevice()
    with device.current():
        device.zero(device.allocate(8), 8, device.stream())
        with pytest.raises(Violation, match="use after free"):
            device.release()
    device = SimulatedDevice()
    device.take(1)
    with pytest.raises(Violation, match="leak"):
        device.close()


def test_streams_default_to_what_fits(bundle, monkeypatch):
    monkeypatch.setattr(gpu_runner, "_RESERVE", 0)
    counts = []
    for memory in (650_000, 840_000, 1 << 30):
        rig = Rig(bundle, monkeypatch, memory=memory)
        assert rig.agrees()
        counts.append(rig.runner.streams)
        rig.close()
    assert 1 <= counts[0] < counts[1] < counts[2] == 8


def test_the_memory_limit_is_kept(bundle, monkeypatch):
    monkeypatch.setattr(gpu_runner, "_RESERVE", 0)
    rig = Rig(bundle, monkeypatch)
    rig.close()
    device = SimulatedDevice()
    library = SimulatedTensorRT(device, monkeypatch)
    runner = GpuRunner(bundle, device, library, "cuda:0", "fp16", Limits(memory=770_000))
    runner.prepare(small_plan())
    assert 770_000 - 2 * SCRATCH < device.used <= 770_000
    runner.close()


def test_out_of_memory_retries_with_fewer_streams(bundle, monkeypatch):
    rig = Rig(bundle, monkeypatch, streams=8)
    rig.device.refuse_above = 770_000
    assert rig.agrees()
    assert 1 < rig.runner.streams < 8
    rig.close()


def test_engines_that_do_not_fit_together_load_in_turn(bundle, monkeypatch):
    rig = Rig(bundle, monkeypatch, memory=2_000_000, engine_bytes=1_000_000)
    assert rig.agrees()
    assert rig.runner.engines.in_turn
    assert rig.library.loads > 27
    rig.close()


def test_a_device_that_is_too_small_says_so(bundle, monkeypatch):
    rig = Rig(bundle, monkeypatch, memory=2_000_000, engine_bytes=1_990_000)
    with pytest.raises(DeviceError, match="too little free memory"):
        rig.run()
    rig.close()


@pytest.mark.parametrize("fusion", ["vote", "mean"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_scores_never_become_labels(bundle, monkeypatch, fusion, value):
    def spoil(scores):
        scores[0, 3, 2, 2, 2] = value
        return scores

    rig = Rig(bundle, monkeypatch, streams=2)
    rig.runner.prepare(small_plan(fusion))
    rig.library.tamper = spoil
    with pytest.raises(DeviceError, match="NaN or infinity"):
        rig.run(small_plan(fusion))
    rig.library.tamper = lambda scores: scores
    assert rig.agrees(small_plan(fusion))
    rig.close()


@pytest.mark.parametrize("call", ["context", "shape", "address", "execute"])
def test_every_false_or_none_from_tensorrt_is_an_error(bundle, monkeypatch, call):
    rig = Rig(bundle, monkeypatch)
    rig.library.failing = call
    with pytest.raises(DeviceError, match="TensorRT could not"):
        rig.run()
    rig.close()


def test_a_new_engine_must_reproduce_the_probe(bundle, monkeypatch, fresh_cache):
    rig = Rig(bundle, monkeypatch)
    rig.library.tamper = lambda scores: scores * 1.2
    with pytest.raises(DeviceError, match="net0 fails its self-test"):
        rig.run()
    assert not list(fresh_cache.glob("*.passed"))
    rig.close()


def test_wrong_fusion_kernels_are_refused(bundle, monkeypatch):
    launch = SimulatedDevice._launch

    def without_majority(self, kernel, *rest):
        if kernel != "take_majority":
            launch(self, kernel, *rest)

    monkeypatch.setattr(SimulatedDevice, "_launch", without_majority)
    with pytest.raises(DeviceError, match="vote kernels disagree"):
        Rig(bundle, monkeypatch)


def test_engines_are_cached_and_rebuilt_when_damaged_or_stale(bundle, monkeypatch, fresh_cache):
    def work(library_version=None):
        with monkeypatch.context() as patch:
            device = SimulatedDevice()
            library = SimulatedTensorRT(device, patch)
            library.version = library_version or library.version
            runner = GpuRunner(bundle, device, library, "cuda:0", "fp16", Limits())
            device.calls.clear()
            runner.prepare(small_plan())
            runner.close()
        return library.builds, device.calls["engine"], library.restored_kernels

    assert work() == (3, 3, 0)
    assert work() == (0, 0, 3)
    plan = min(fresh_cache.glob("*.plan"))
    plan.write_bytes(plan.read_bytes()[:-9])
    assert work()[0] == 1
    assert work("99.0")[:2] == (3, 3)


def test_it_works_from_any_thread_and_after_a_cancellation(bundle, monkeypatch):
    rig, cancel = Rig(bundle, monkeypatch, streams=3), threading.Event()
    cancel.set()
    with pytest.raises(Cancelled):
        rig.run(monitor=Monitor(cancel=cancel))
    for action in (rig.agrees, lambda: rig.agrees(replace(small_plan(), fusion="mean"))):
        with ThreadPoolExecutor(1) as other:
            assert other.submit(action).result()
    with ThreadPoolExecutor(1) as other:
        other.submit(rig.close).result()
