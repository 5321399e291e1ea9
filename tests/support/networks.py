"""Small real networks and bundles."""

import json
from dataclasses import replace

import numpy as np
import onnx

import slantrt
from slantrt.core.bundle import PROBES, write_manifest
from slantrt.core.labels import numbered
from slantrt.core.manifest import Manifest, Network, Recipe
from slantrt.core.plan import Plan, Tile, slant_boxes
from slantrt.engine.cpu.backends import OnnxRuntime
from slantrt.engine.probe import INPUT, probe_input, probe_voxels
from slantrt.export.graph import ANY_SIZE, Exported, Graph
from slantrt.export.store import GraphStore

SHAPE = (21, 18, 19)
CLASSES = 6
QUICK = {"target": "cpu", "check_precision": False}  # for a build with no engines, run in FP32


def labels_of(bundle, scan, **options):
    with slantrt.Segmenter(bundle, device="cpu", **options) as segmenter:
        return segmenter.segment(scan).labels


def meshnet(folder):
    """Brainchop's trained MeshNet as a PyTorch module."""
    from safetensors.torch import load_file
    from torch import nn

    layers = json.loads((folder / "layers.json").read_text())["layers"]
    network = nn.Sequential(
        *[part for layer in layers for part in (nn.Conv3d(**layer), nn.ReLU(True))][:-1]
    )
    nn.ModuleDict({"model": network}).load_state_dict(load_file(folder / "weights.safetensors"))
    return network.eval()


def percentile_scaled(data):
    low, high = np.percentile(data, (2, 98))
    return ((np.clip(data, low, high) - low) / (high - low)).astype(np.float32)


def save_thresholder(path, edges=(0.35, 0.8), gain=1.0, size=ANY_SIZE):
    """Class i wins where the blurred image is above ``edges[i - 1]``.

    ``gain`` scales a hidden tensor, and the last layer undoes it.
    """
    count = len(edges) + 1
    blur = np.zeros((8, 8, 3, 3, 3))
    blur[range(8), range(8)] = 0.3 / 27
    blur[range(8), range(8), 1, 1, 1] += 0.7
    g = Graph(
        {
            "spread.weight": np.full((8, 1, 1, 1, 1), gain**0.5),
            "blur.weight": blur * gain**0.5,
            "undo.weight": np.full((1, 8, 1, 1, 1), gain**-0.5 / 8),
            "sort.weight": np.arange(count).reshape(-1, 1, 1, 1, 1) * 20 * gain**-0.5,
            "sort.bias": -20 * np.cumsum([0, *edges]),
        }
    )
    x = g.relu(g.conv(g.conv(g.input("t1", (1, 1, *size)), "spread"), "blur"))
    onnx.save(g.model({"logits": (g.conv(g.conv(x, "undo"), "sort"), (1, count, *size))}), path)
    return path


def small_plan(fusion="vote", rescale=False, networks=3):
    orders = [(0, 1, 2), (2, 0, 1), (1, 2, 0)]
    tiles = tuple(
        Tile(f"net{i % networks}", *boxes, orders[i % networks % 3])
        for i, boxes in enumerate(slant_boxes(27, SHAPE, (12, 10, 11)).values())
    )
    return Plan(SHAPE, tiles, fusion, rescale)


def small_volume(seed=0):
    return np.random.default_rng(seed).integers(0, 4, (1, *SHAPE)).astype(np.float32)


def small_bundle(folder, plan):
    """Networks with small whole weights: exact in any precision, and full of ties."""
    folder.mkdir(parents=True)
    store, block = GraphStore(folder), small_volume(9)
    networks, probes = {}, {INPUT: block}
    for seed, name in enumerate(sorted({tile.network for tile in plan.tiles})):
        rng = np.random.default_rng(seed)
        g = Graph({"conv.weight": rng.integers(-1, 2, (CLASSES, 1, 3, 3, 3)).astype("f4")})
        scores = g.relu(g.conv(g.input("image", (1, 1, *ANY_SIZE)), "conv"))
        model = g.model({"scores": (scores, (1, CLASSES, *ANY_SIZE))})
        exported = Exported(model, None, CLASSES, (8, 8, 8))
        session = OnnxRuntime.open(model.SerializeToString(), 1)
        answer = session.run(None, {"image": probe_input(block, (8, 8, 8))})[0]
        probes[name] = answer.reshape(CLASSES, -1).T[probe_voxels((8, 8, 8))]
        classes = tuple(rng.permutation(CLASSES).tolist())
        networks[name] = Network(store.add(name, exported), classes, (8, 8, 8))
    np.savez(folder / PROBES, **probes)
    recipe = Recipe("template", "none")
    return write_manifest(
        folder, Manifest("onnx", recipe, plan, numbered(range(CLASSES)), networks)
    )


def amended(bundle, **changes):
    return write_manifest(bundle.folder, replace(bundle.manifest, **changes))
