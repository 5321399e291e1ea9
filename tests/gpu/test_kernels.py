"""The shipped kernels.cu: through NVRTC, and on the host against the original's answers."""

import numpy as np
import pytest

from slantrt.core.progress import Monitor
from slantrt.engine.gpu.layout import Layout
from slantrt.engine.gpu.nvrtc import compile_kernels
from slantrt.engine.gpu.scheduler import NULL, Needs, Scheduler
from slantrt.engine.tiles import cut_tile
from tests.support.device import SimulatedDevice, memory_at
from tests.support.shared import slant_run


@pytest.mark.parametrize("sm", [75, 80, 86, 87, 89, 90, 100, 120])
def test_nvrtc_compiles_a_cubin(sm):
    pytest.importorskip("cuda.bindings.nvrtc")
    image = compile_kernels(divmod(sm, 10))
    assert image.startswith(b"\x7fELF")
    assert b"take_majority" in image


def test_a_device_newer_than_the_compiler_gets_ptx():
    pytest.importorskip("cuda.bindings.nvrtc")
    assert b".entry record_votes" in compile_kernels((20, 0))


def test_the_kernels_prepare_tiles_as_the_cpu_does_and_fuse_as_slant_did():
    plan, votes, expected = slant_run()
    volume = np.random.default_rng(0).normal(3, 50, (1, *plan.shape)).astype(np.float32)
    plan = type(plan)(plan.shape, plan.tiles, rescale_tiles=True)
    device, voxels, same = SimulatedDevice(), plan.tiles[0].box.voxels, []

    class Replay:
        def enqueue(self, tile, lane):
            def answer():
                given = memory_at(lane.input, voxels, np.float32)
                same.append(np.array_equal(given, cut_tile(volume, tile, True).ravel()))
                scores = memory_at(lane.scores, 133 * voxels, np.float16).reshape(133, -1)
                scores.view(np.uint16)[:] = 0
                scores[votes[plan.tiles.index(tile)].ravel(), np.arange(voxels)] = 1

            accesses = [device.span("r", lane.input), device.span("w", lane.scores)]
            device.enqueue("engine", lane.stream, accesses, answer)
            return True

    with device.current():
        layout = Layout(plan, {tile.network: tuple(range(133)) for tile in plan.tiles}, 1)
        scheduler = Scheduler(device, layout, plan, 133, Needs(4 * voxels, 266 * voxels, 0), 2)
        fused = scheduler.run(volume, plan, Replay(), Monitor())
    device.close()
    assert same == [True] * 27
    assert np.array_equal(fused.classes, expected)


def test_every_fp16_value_is_read_exactly():
    device, halves = SimulatedDevice(), np.arange(65536, dtype=np.uint16)
    with device.current():
        source, target = device.allocate(halves.nbytes), device.allocate(2 * halves.nbytes)
        memory_at(source, 65536, np.uint16)[:] = halves
        device.launch(
            "copy_scores", 65536, stream := device.stream(), source, 1, NULL, 65536, target
        )
        device.synchronize(stream)
        found = memory_at(target, 65536, np.float32)
        assert np.array_equal(found, halves.view(np.float16), equal_nan=True)
