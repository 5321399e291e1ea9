"""Ways of getting from prepared voxels to classes. Each function returns the work to time."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.seeded import seeded_state
from slantrt.core.bundle import Bundle
from slantrt.core.plan import Box, Plan, Tile
from slantrt.core.progress import Monitor
from slantrt.core.volume import Array
from slantrt.engine.cpu.backends import OnnxRuntime, OpenVino
from slantrt.engine.native.library import SETTING
from slantrt.engine.request import Request
from slantrt.engine.runner import Limits
from slantrt.engine.select import open_runner
from slantrt.engine.tiles import cut_tile
from slantrt.engine.vote import Ballot
from slantrt.imaging.read import read_volume

Work = Callable[[], object]
FULL_VOLUME = (181, 217, 181)


def _central_tile(folder: Path) -> Array:
    plan = Bundle(folder).manifest.plan
    return cut_tile(np.load(folder.with_suffix(".npy")), plan.tiles[-1], plan.rescale_tiles)


def _noise() -> Array:
    return np.random.default_rng(0).standard_normal((1, *FULL_VOLUME), np.float32)


def pytorch_tile(shared: Path, folder: Path) -> Work:
    from slantrt.export.slant import source_module
    from slantrt.export.sources import as_function

    network, tile = (
        as_function(source_module(seeded_state(shared, "slant-unet"))),
        _central_tile(folder),
    )
    return lambda: network(tile).argmax(axis=1)


def monai_tile(shared: Path, folder: Path) -> Work:
    import torch
    from monai.inferers import sliding_window_inference

    from slantrt.export.slant import source_module

    network = source_module(seeded_state(shared, "slant-unet"))
    tile = torch.from_numpy(_central_tile(folder))

    @torch.inference_mode()
    def work() -> object:
        return np.asarray(sliding_window_inference(tile, tile.shape[2:], 1, network)).argmax(axis=1)

    return work


def whole_graph_tile(folder: Path, library: str, precision: str) -> Work:
    cores, tile = Limits().cores, _central_tile(folder)
    backend = OpenVino(precision, cores) if library == "openvino" else OnnxRuntime(cores)
    graph = next(iter(Bundle(folder).manifest.networks.values())).graphs.whole
    session = backend.load(folder / graph, {"image": tile.shape}, (), 1).session()
    session.inputs["image"][...] = tile
    return lambda: session.run()["scores"].argmax(axis=1)


def _slantrt(folder: Path, precision: str, volume: Array, plan: Plan, loaded: bool) -> Work:
    runner, _ = open_runner(
        Bundle(folder), Request("cpu", precision=precision), plan if loaded else None
    )
    return lambda: runner.run(volume, plan, Monitor())


def slantrt_tile(folder: Path, precision: str, kernels: str = "auto") -> Work:
    os.environ[SETTING] = kernels
    tile, name = _central_tile(folder)[0], Bundle(folder).manifest.plan.tiles[0].network
    box = Box((0, 0, 0), tile.shape[1:])
    return _slantrt(folder, precision, tile, Plan(box.size, (Tile(name, box, box),)), loaded=True)


def slantrt_27(folder: Path, precision: str, real_run: Path | None) -> Work:
    """Loading the 27 networks is part of the time.

    Stand-in weights seldom agree, so little is skipped. With ``real_run``, the networks do all
    their work, and then that run's votes are cast in place of theirs.
    """
    plan = Bundle(folder).manifest.plan
    if real_run:
        votes = (read_volume(real_run / f"{tile.network}.nii.gz").data for tile in plan.tiles)
        remaining, cast = iter([vote.transpose(1, 2, 0) for vote in votes]), Ballot.cast
        mock.patch.object(Ballot, "cast", lambda self, _: cast(self, next(remaining))).start()
    return _slantrt(folder, precision, np.load(folder.with_suffix(".npy")), plan, loaded=False)


def pytorch_voxhrnet(shared: Path) -> Work:
    from slantrt.export.voxhrnet import export_voxhrnet

    network, volume = export_voxhrnet(seeded_state(shared, "voxhrnet-lpba")).source, _noise()
    return lambda: network(volume[None]).argmax(axis=1)


def slantrt_voxhrnet(folder: Path, precision: str) -> Work:
    plan = Bundle(folder).manifest.plan_for(FULL_VOLUME)
    return _slantrt(folder, precision, _noise(), plan, loaded=True)
