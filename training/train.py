"""Train the full-volume network. Run the same command again to resume."""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from torch import nn

from slantrt.core.labels import LabelTable
from slantrt.core.plan import XYZ
from slantrt.core.volume import Triple, triple
from slantrt.export.self_ensemble import Residual, SelfEnsembleUNet
from training.objective import loss, predict
from training.optimiser import Optimiser
from training.patches import Patches, mirrored_classes
from training.runs import pick_device, save, table_of, weights_of
from training.template import SHAPE

POINTS = 27_000
# Side and count of a step's patches. Small ones see more heads in a step; large ones teach
# the network what lies far from a patch's edge, as nearly all of a whole volume does.
EARLY_PATCHES = ((48, 5), (56, 4), (64, 3))
LATE_PATCHES = ((64, 3), (72, 2), (80, 2), (96, 1))


def new_network(table: LabelTable, axes: Triple = XYZ) -> SelfEnsembleUNet:
    network = SelfEnsembleUNet(len(table))
    with torch.no_grad():
        for layer in network.modules():
            if isinstance(layer, nn.Conv3d) and layer.kernel_size[0] > 1:
                nn.init.kaiming_normal_(layer.weight)
        for block in network.modules():
            if isinstance(block, Residual):
                block.second.weight.mul_(0.2)
        # Smooth waves tell places apart from the first step.
        ticks = [torch.linspace(-1, 1, side) for side in network.position.shape[2:]]
        grid = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1)
        channels = network.position.shape[1]
        waves = (grid @ torch.randn(3, channels) * 2 + torch.rand(channels) * 6.3).sin()
        waves[..., 0] = (grid[..., axes.index(0)] * 12).tanh()
        network.position.copy_(waves.permute(3, 0, 1, 2)[None])
        # A region's two sides start alike, but for one entry that names the side.
        mirrored = torch.from_numpy(mirrored_classes(table))
        own = torch.arange(len(table))
        network.classify.weight.copy_(2 * network.classify.weight[torch.minimum(own, mirrored)])
        network.classify.weight[:, 0, 0, 0, 0] = (own - mirrored).sign() * 0.7
    return network


def schedule(step: int, steps: int) -> tuple[float, float]:
    """The learning rate and the share of model-labelled patches: level, then both falling."""
    left = min(1.0, (1 - step / steps) / 0.6)
    return min((step + 1) / 60, 0.01 + 0.99 * left), 0.12 + 0.33 * left


def train(
    folder: Path,
    name: str,
    steps: int,
    seed: int = 0,
    axes: Triple = XYZ,
    init: Path | None = None,
    rate: float = 1.0,
) -> None:
    device, table = pick_device(), table_of(folder)
    torch.manual_seed(seed)
    network = new_network(table, axes)
    if init:
        network.load_state_dict(weights_of(init))
    network.to(device, memory_format=torch.channels_last_3d)
    optimiser = Optimiser(network.named_parameters())
    checkpoint, first = folder / f"{name}.pt", 0
    if checkpoint.exists():
        saved = torch.load(checkpoint, map_location=device)
        network.load_state_dict(weights_of(checkpoint))
        optimiser.load_state_dict(saved["optimizer"])
        first = saved["step"]
    patches = Patches(folder, table)
    losses, began = [], time.monotonic()
    for step in range(first, steps):
        rng = np.random.default_rng([seed, step])
        share, auxiliary = schedule(step, steps)
        choices = EARLY_PATCHES if step < 0.4 * steps else LATE_PATCHES
        side, count = choices[rng.integers(len(choices))]
        batch = patches.batch(rng, (side, side, side), count, POINTS // count, auxiliary)
        batch = batch.permuted(axes).to(device)
        value = loss(
            predict(network, batch, triple(SHAPE[a] for a in axes)), batch.classes.flatten()
        )
        value.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 2.0, error_if_nonfinite=True)
        optimiser.step(rate * share)
        losses.append(value.item())
        if (step + 1) % 100 == 0 or step + 1 == steps:
            state = network.state_dict() | {"axes": torch.tensor(axes)}
            save(
                {"state_dict": state, "optimizer": optimiser.state_dict(), "step": step + 1},
                checkpoint,
            )
            elapsed = time.monotonic() - began
            print(f"step {step + 1}: loss {np.mean(losses):.4f}, {elapsed:.0f} s", flush=True)
            losses.clear()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the output of training.prepare")
    parser.add_argument("--name", default="lite", help="of the checkpoint")
    parser.add_argument("--steps", type=int, default=7000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--axes", default="xyz", help="the axis order, for a multi-view ensemble")
    parser.add_argument("--init", type=Path, help="a checkpoint to start from")
    parser.add_argument("--rate", type=float, default=1.0, help="scales the learning rate")
    args = parser.parse_args()
    axes = triple(map("xyz".index, args.axes))
    train(args.folder, args.name, args.steps, args.seed, axes, args.init, args.rate)


if __name__ == "__main__":
    main()
