"""Cross entropy plus Dice, taken at sampled voxels so that no 1 mm feature map is ever stored."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor
from torch.nn import functional as F

from slantrt.core.volume import Triple, triple
from slantrt.export.self_ensemble import CODE, SelfEnsembleUNet
from training.patches import Batch
from training.runs import autocast


def predict(network: SelfEnsembleUNet, batch: Batch, volume: Triple) -> Tensor:
    """The scores (N * P, classes) at a batch's sampled voxels."""
    place = network.place(batch.starts, triple(batch.images.shape[2:]), volume)
    centred = network.centre(batch.images)
    with autocast(centred.device):
        trunk = network.trunk(centred, place.contiguous(memory_format=torch.channels_last_3d))
        return scores_at(network, centred, trunk, batch.voxels)


def scores_at(
    network: SelfEnsembleUNet, centred: Tensor, trunk: tuple[Tensor, Tensor], voxels: Tensor
) -> Tensor:
    """What ``network.forward`` gives at ``voxels`` (N, P, 3), as (N * P, classes)."""
    coarse = _interpolate(torch.cat(network.context(*trunk), 1), voxels)
    padded = F.pad(centred, (1,) * 6).contiguous()
    around = voxels.new_tensor(list(itertools.product(range(3), repeat=3)))
    strides = voxels.new_tensor(padded.stride()[2:])
    first = (voxels * strides).sum(-1) + _offsets(padded, voxels)
    patches = padded.flatten()[first.reshape(-1, 1) + (around * strides).sum(-1)]

    def linear(layer: torch.nn.Conv3d, x: Tensor) -> Tensor:
        return F.linear(x, layer.weight.flatten(1), layer.bias)

    detail = F.relu(linear(network.detail, patches) + coarse[:, CODE:])
    return linear(network.classify, linear(network.predict1, detail) + coarse[:, :CODE]).float()


def _offsets(maps: Tensor, voxels: Tensor) -> Tensor:
    return torch.arange(len(maps), device=voxels.device)[:, None] * maps[0, 0].numel()


def _interpolate(maps: Tensor, voxels: Tensor) -> Tensor:
    """Read 2 mm maps at 1 mm voxels, as trilinear upsampling would."""
    size = voxels.new_tensor(maps.shape[2:])
    own = voxels // 2
    other = torch.minimum((own + voxels % 2 * 2 - 1).clamp(min=0), size - 1)
    strides = voxels.new_tensor([size[1] * size[2], size[2], 1])
    x, y, z = (torch.stack([own, other], -1) * strides[:, None]).unbind(2)
    cells = (x[..., :, None, None] + y[..., None, :, None] + z[..., None, None, :]).flatten(2)
    cells = (cells + _offsets(maps, voxels)[..., None]).flatten(0, 1)
    share = maps.new_tensor([0.75, 0.25], dtype=torch.float32)
    weights = (share[:, None, None] * share[:, None] * share).flatten().expand(len(cells), 8)
    rows = maps.permute(0, 2, 3, 4, 1).flatten(0, 3).float()
    return _WeightedRows.apply(rows, cells, weights.contiguous())


class _WeightedRows(torch.autograd.Function):
    """An embedding bag whose backward pass skips the sort that PyTorch's own spends its time on."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, *inputs: Tensor) -> Tensor:
        rows, cells, weights = inputs
        ctx.save_for_backward(*inputs)
        return F.embedding_bag(cells, rows, per_sample_weights=weights, mode="sum")

    @staticmethod
    def backward(ctx: torch.autograd.function.BackwardCFunction, gradient: Tensor) -> tuple:
        rows, cells, weights = ctx.saved_tensors
        total = torch.zeros_like(rows)
        for corner in range(8):
            total.index_add_(0, cells[:, corner], gradient * weights[0, corner])
        return total, None, None


def loss(scores: Tensor, classes: Tensor) -> Tensor:
    log_odds = F.log_softmax(scores, 1)
    right = log_odds.gather(1, classes[:, None])[:, 0]
    size = torch.bincount(classes, minlength=scores.shape[1]).float()
    overlap = torch.zeros_like(size).index_add(0, classes, right.exp())
    dice = 2 * overlap / (size + log_odds.exp().sum(0) + 1)
    # A region that a patch only grazes has a noisy Dice, so it counts for less.
    trust = size / (size + 15)
    weights = ((size + 30) ** -0.25)[classes]
    return -(right * weights).sum() / weights.sum() + 1.5 * ((1 - dice) * trust).sum() / trust.sum()
