"""Bundles with stand-in weights, which show speed and nothing else."""

from __future__ import annotations

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np

import slantrt
from slantrt import models
from slantrt.core.bundle import PROBES, Bundle, write_manifest
from slantrt.core.plan import MNI_SHAPE, Plan, Tile, slant_boxes
from slantrt.core.progress import Monitor
from slantrt.core.volume import Array
from slantrt.engine.probe import INPUT, probe_input
from slantrt.imaging.prepare import Preparer
from slantrt.imaging.read import read_volume


def seeded_state(shared: Path, layout: str) -> dict[str, Array]:
    folder = shared / "reference/networks"
    return dict(
        runpy.run_path(str(folder / "seeded.py"))["seeded_state"](folder / f"{layout}.layout.json")
    )


def seeded_bundle(shared: Path, layout: str, folder: Path) -> Bundle:
    import torch

    checkpoint = folder.with_suffix(".pth")
    torch.save(
        {k: torch.from_numpy(v) for k, v in seeded_state(shared, layout).items()}, checkpoint
    )
    return Bundle(slantrt.build(checkpoint, folder, target="cpu", check_precision=False))


def make_slant27(shared: Path, folder: Path, int8: bool) -> None:
    """27 networks whose weights differ in their last bits, so that no work or file is shared.

    Also saves the sample head, as the networks see it, beside the folder.
    """
    from slantrt.calibration.int8 import candidate_layers, quantised_bundle
    from slantrt.calibration.ranges import record_ranges
    from slantrt.engine.half import read_graph
    from slantrt.export.slant import export_slant
    from slantrt.export.store import GraphStore

    bundle, state = seeded_bundle(shared, "slant-unet", folder), seeded_state(shared, "slant-unet")
    ((name, network),) = bundle.manifest.networks.items()
    probes, axes = bundle.probes, bundle.manifest.plan.tiles[0].axes
    tiles = tuple(Tile(tile, *boxes, axes) for tile, boxes in slant_boxes(27).items())
    networks = {}
    for index, tile in enumerate(tiles):
        own = export_slant({k: v * np.float32(1 + index * 2**-20) for k, v in state.items()})
        networks[tile.network] = replace(network, graphs=GraphStore(folder).add(tile.network, own))
    np.savez(
        folder / PROBES, **{INPUT: probes[INPUT]}, **{tile.network: probes[name] for tile in tiles}
    )
    manifest = replace(
        bundle.manifest,
        recipe=replace(bundle.manifest.recipe, grid=MNI_SHAPE),
        plan=Plan(MNI_SHAPE, tiles, rescale_tiles=True),
        networks=networks,
        files={},
    )
    made = write_manifest(folder, manifest)
    if int8:
        image = probe_input(probes[INPUT], network.probe_shape)
        ranges = record_ranges(read_graph(folder / network.graphs.whole), [image])
        layers = candidate_layers(made, networks[tiles[0].network])
        quantised_bundle(made, dict.fromkeys(networks, layers), dict.fromkeys(networks, ranges))
    prepared = Preparer(made).prepare(read_volume(models.EXAMPLE), Monitor())
    np.save(folder.with_suffix(".npy"), prepared.input)
