"""Loading a checkpoint into the PyTorch module that an exported graph is checked against."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import nn

from ..core.errors import InputError
from ..core.volume import Array
from .checkpoints import State


def shape_of(state: State, name: str) -> tuple[int, ...]:
    """The shape of a convolution's weight: (outputs, inputs, x, y, z)."""
    if name not in state or state[name].ndim != 5:
        raise InputError(f"the convolution {name} is missing")
    return tuple(state[name].shape)


def filled(make: Callable[[], nn.Module], state: State, unused: tuple[str, ...] = ()) -> nn.Module:
    """The module that ``make`` returns, in evaluation mode, with the weights of ``state``.

    Names that contain one of ``unused`` are ignored. All others must fit exactly.
    """
    with torch.device("meta"):
        module = make()
    expected = {k: v for k, v in module.state_dict().items() if "num_batches" not in k}
    for name, tensor in expected.items():
        if name not in state:
            raise InputError(f"{name} is missing")
        if state[name].shape != tuple(tensor.shape):
            raise InputError(f"{name} has the shape {state[name].shape}, not {tuple(tensor.shape)}")
    for name in sorted(state.keys() - expected.keys()):
        if not any(part in name for part in unused):
            raise InputError(f"{name} does not belong to this architecture")
    tensors = {name: torch.from_numpy(state[name]) for name in expected}
    module.load_state_dict(tensors, strict=False, assign=True)
    return module.eval()


def as_function(module: Callable[..., torch.Tensor]) -> Callable[..., Array]:
    """The module as a function of NumPy arrays."""

    def run(*inputs: Array) -> Array:
        with torch.inference_mode():
            return module(*map(torch.from_numpy, inputs)).numpy()

    return run
