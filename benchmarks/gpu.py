"""SLANT-27's network stage on a GPU, by stream count, beside PyTorch; then whole processes."""

from __future__ import annotations

import argparse
import contextlib
import statistics
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measuring import measure_command
from benchmarks.seeded import make_slant27, seeded_state
from slantrt import SlantError, models
from slantrt.core.bundle import Bundle
from slantrt.core.plan import Plan
from slantrt.core.progress import Monitor
from slantrt.core.volume import Array
from slantrt.engine.gpu.drivers import open_driver
from slantrt.engine.request import Request
from slantrt.engine.runner import Limits
from slantrt.engine.select import open_tensorrt
from slantrt.engine.tiles import cut_tile


def _report(title: str, work: Callable[[], object]) -> None:
    """The median of five, after one run to warm up."""
    print(
        f"| {title} | {statistics.median(timeit.repeat(work, number=1, repeat=6)[1:]):.3f} |",
        flush=True,
    )


def _pytorch(shared: Path, volume: Array, plan: Plan) -> None:
    import torch

    from slantrt.export.families.slant import source_module

    if not torch.cuda.is_available():
        print("| PyTorch | skipped: this build of torch has no CUDA |")
        return
    network = source_module(seeded_state(shared, "slant-unet")).cuda()

    def tiles(half: bool) -> None:
        with torch.inference_mode(), torch.autocast("cuda", enabled=half):
            for tile in plan.tiles:
                image = torch.from_numpy(cut_tile(volume, tile, True)).cuda()
                network(image).argmax(1).byte().cpu()

    for half in (False, True):
        _report(
            f"PyTorch {'FP16 autocast' if half else 'FP32'}, without the vote", partial(tiles, half)
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the reference data")
    args = parser.parse_args()
    try:
        with contextlib.closing(open_driver(0)) as driver:
            print(f"| {driver.info.name} | Seconds |\n|---|---|")
    except SlantError as error:
        print(f"skipped: {error}")
        return
    with tempfile.TemporaryDirectory() as name:
        make_slant27(args.shared, folder := Path(name, "slant"))
        bundle, volume = Bundle(folder), np.load(folder.with_suffix(".npy"))
        plan = bundle.manifest.plan
        for streams in (1, 2, 4, 8):
            request = Request("cuda", "tensorrt", "fp16", Limits(streams=streams))
            runner = open_tensorrt(bundle, request, plan, Monitor())
            with contextlib.closing(runner):
                title = f"slantrt FP16, {runner.streams} of {streams} streams fit"
                _report(title, partial(runner.run, volume, plan, Monitor()))
        for model in models.BUILT_IN:
            options = "--example", "--model", model, "--device", "cuda", "-o", name
            _report(f"Whole process, {model}", partial(measure_command, "run", *options))
        _pytorch(args.shared, volume, plan)


if __name__ == "__main__":
    main()
