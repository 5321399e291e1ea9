"""Muon for convolution kernels, and Adam for the rest.

Muon (Jordan et al. 2024) makes each update orthogonal, which needs far fewer steps than Adam.
"""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor


def _orthogonal(matrix: Tensor) -> Tensor:
    """Push every singular value towards one, by a quintic Newton-Schulz iteration."""
    wide = matrix.T if matrix.shape[0] > matrix.shape[1] else matrix
    x = (wide / (wide.norm() + 1e-12)).bfloat16()
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return (x if wide is matrix else x.T).float()


class Optimiser:
    def __init__(self, named: Iterable[tuple[str, Tensor]]) -> None:
        self._kernels: list[Tensor] = []
        positions, others = [], []
        for name, parameter in named:
            if name == "position":
                positions.append(parameter)
            elif (
                parameter.ndim == 5
                and parameter.shape[1] > 1
                and parameter.shape[2] > 1
                and name != "up1.weight"
            ):
                self._kernels.append(parameter)
            else:
                others.append(parameter)
        self._momenta = [torch.zeros_like(kernel) for kernel in self._kernels]
        self._adam = torch.optim.AdamW(
            [{"params": others, "peak": 4e-3}, {"params": positions, "peak": 1e-2}],
            betas=(0.9, 0.98),
            weight_decay=0.02,
        )

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Update at ``rate`` times the peak learning rate, and clear the gradients."""
        for group in self._adam.param_groups:
            group["lr"] = group["peak"] * rate
        self._adam.step()
        self._adam.zero_grad()
        for kernel, momentum in zip(self._kernels, self._momenta, strict=True):
            assert kernel.grad is not None
            momentum.lerp_(kernel.grad, 0.08)
            direction = _orthogonal(kernel.grad.lerp(momentum, 0.92).flatten(1))
            kernel.mul_(1 - 3e-4 * rate).sub_(direction.view(kernel.shape), alpha=0.015 * rate)
            kernel.grad = None

    def state_dict(self) -> dict:
        return {"adam": self._adam.state_dict(), "momenta": self._momenta}

    def load_state_dict(self, state: dict) -> None:
        self._adam.load_state_dict(state["adam"])
        for own, saved in zip(self._momenta, state["momenta"], strict=True):
            own.copy_(saved)
