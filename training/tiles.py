"""Fine-tune 27 tile networks from the full-volume one. Run it again to resume.

Each tile trains its own last block and classifiers on patches from its own place, and keeps
only the classes that occur there. The layers before those stay shared, so 27 tiles take little
more space than two whole networks.
"""

from __future__ import annotations

import argparse
import shutil
from pathlib import Path

import numpy as np
import torch

from slantrt.core.bundle import MASK, TEMPLATE
from slantrt.core.plan import Box, slant_boxes
from slantrt.core.volume import Array
from slantrt.export.self_ensemble import SelfEnsembleUNet
from training.objective import loss, predict
from training.patches import Patches
from training.runs import pick_device, save, table_of, weights_of
from training.template import SHAPE

OWN_LAYERS = ("decode2", "predict2", "guide", "detail", "predict1", "classify")
_REACH = 8  # voxels by which another head's region may lie beyond those seen


def fine_tune(
    weights: dict[str, torch.Tensor],
    classes: Array,
    patches: Patches,
    box: Box,
    steps: int,
    rng: np.random.Generator,
) -> dict[str, torch.Tensor]:
    device, kept = pick_device(), torch.from_numpy(classes)
    network = SelfEnsembleUNet(len(kept))
    network.load_state_dict(
        {k: v[kept] if k.startswith("classify") else v for k, v in weights.items()}
    )
    network.to(device, memory_format=torch.channels_last_3d)
    for name, parameter in network.named_parameters():
        parameter.requires_grad_(name.startswith(OWN_LAYERS))
    optimiser = torch.optim.Adam([p for p in network.parameters() if p.requires_grad])
    channel = torch.full((len(weights["classify.bias"]),), -1, device=device)
    channel[kept] = torch.arange(len(kept), device=device)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 2e-4 * min((step + 1) / 5, 1 - step / steps)
        batch = patches.batch(rng, (64, 64, 64), 2, 12_000, auxiliary=0.1, within=box).to(device)
        wanted = channel[batch.classes.flatten()]
        optimiser.zero_grad()
        loss(predict(network, batch, SHAPE)[wanted >= 0], wanted[wanted >= 0]).backward()
        optimiser.step()
    return network.state_dict() | {"classes": kept}


def train_tiles(folder: Path, source: str, steps: int, seed: int = 0) -> None:
    out = folder / f"{source}-27"
    out.mkdir(exist_ok=True)
    for name in (TEMPLATE, MASK):
        shutil.copyfile(folder / name, out / name)
    weights, patches = weights_of(folder / f"{source}.pt"), Patches(folder, table_of(folder))
    low, high = patches.class_extents()
    for index, (name, (box, _)) in enumerate(slant_boxes(27).items()):
        if not (path := out / f"{name}.pt").exists():
            near = ((high + _REACH >= box.start) & (low - _REACH < box.stop)).all(axis=1)
            rng = np.random.default_rng([seed, index])
            save(fine_tune(weights, np.flatnonzero(near), patches, box, steps, rng), path)
            print(f"tile {name}: {near.sum()} classes", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where training.train wrote its checkpoint")
    parser.add_argument("--name", default="lite", help="of that checkpoint")
    parser.add_argument("--steps", type=int, default=30, help="for each tile")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    train_tiles(args.folder, args.name, args.steps, args.seed)


if __name__ == "__main__":
    main()
