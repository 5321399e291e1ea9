"""Turning any PyTorch module into an ONNX graph, by running it once."""

from __future__ import annotations

import copy
import io
import math
import warnings
import zipfile
from pathlib import Path
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from ..core.errors import InputError, summary
from ..core.volume import Triple
from .adopt import Adopted, adopt
from .graph import ANY_SIZE, OPSET
from .sources import as_function

_TRIAL_SHAPES = ((32, 32, 32), (64, 64, 64), (96, 96, 96))
_LARGEST_TRACE = 128**3  # voxels; a larger window is traced only if no smaller input works


def adopt_module(module: nn.Module, window: Triple | None) -> Adopted:
    """Export a module that maps (1, 1, x, y, z) to class scores. The module is not changed."""
    try:
        module = _for_inference(module)
    except Exception as error:
        raise InputError(f"cannot make a copy of it for inference: {summary(error)}") from error
    shapes = list(_TRIAL_SHAPES)
    if window:
        shapes.insert(0 if math.prod(window) <= _LARGEST_TRACE else len(shapes), window)
    problems = []
    for shape in shapes:
        try:
            model = trace(module, shape)
            break
        except Exception as error:  # the user's code can fail in any way
            problems.append(error)
    else:
        raise InputError(
            f"cannot be exported for an input of {(1, 1, *shapes[0])}: {summary(problems[0])}. "
            "It must take one 3D channel; if it takes only one size, give that with --window"
        ) from problems[0]
    return adopt(model, window, as_function(lambda image: _only_tensor(module(image))))


def trace(module: nn.Module, shape: Triple) -> onnx.ModelProto:
    """The graph from ``image`` to ``scores`` that the module follows at this shape."""
    free, file = dict(enumerate(ANY_SIZE, 2)), io.BytesIO()
    image = torch.randn(1, 1, *shape, generator=torch.Generator().manual_seed(0))
    # The TorchScript exporter takes a second where the newer one takes many, reads TorchScript
    # files, and keeps instance norm as one layer. It warns about sizes, which `adopt` tests.
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module,
            (image,),
            file,  # type: ignore[arg-type]
            dynamo=False,
            opset_version=OPSET,
            input_names=["image"],
            output_names=["scores"],
            dynamic_axes={"image": free, "scores": free},
        )
    return onnx.load_from_string(file.getvalue())


def archive_members(path: Path) -> dict[str, str]:
    """If PyTorch wrote this zip file: its members' full names, by their names below the root."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {name.partition("/")[2]: name for name in archive.namelist()}
    except (OSError, zipfile.BadZipFile, ValueError, NotImplementedError):
        return {}


def is_torchscript(path: Path) -> bool:
    return "constants.pkl" in archive_members(path)


def load_torchscript(path: Path) -> nn.Module:
    """Load a TorchScript file. That can run code, so the caller must have the user's consent."""
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that TorchScript is deprecated
            return torch.jit.load(file, map_location="cpu")
    except Exception as error:
        raise InputError(f"PyTorch {torch.__version__} cannot load it: {summary(error)}") from error


def _for_inference(module: nn.Module) -> nn.Module:
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        module = module.module
    module = getattr(module, "_orig_mod", module)  # what torch.compile wrapped
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about TorchScript's gradients and its deprecation
        module = copy.deepcopy(module).cpu().float().eval()
        scripted = isinstance(module, torch.jit.ScriptModule) and _has_control_flow(module)
        return _Interpreted(module) if scripted else module


def _has_control_flow(module: Any) -> bool:
    kinds = ("prim::If", "prim::Loop", "aten::append")
    return any(module.inlined_graph.findNode(kind) for kind in kinds)


class _Interpreted(nn.Module):
    """A scripted module whose operations the tracer sees one by one.

    Exported directly, its branches and lists become ONNX loops and sequences, which no fast engine
    takes, and which are wrong if a list is changed in place, as in MONAI's SegResNet.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self._graph = torch.jit.freeze(module, optimize_numerics=False).graph.copy()
        self._graph.eraseInput(0)  # the module itself, whose weights are constants now

    def forward(self, image: Tensor) -> Any:
        return torch._C._jit_interpret_graph(self._graph, (image,))  # type: ignore[attr-defined]


def _only_tensor(result: Any) -> Tensor:
    """The tensor in a result of one item. `adopt` has refused any with more."""
    while not isinstance(result, Tensor):
        result = next(iter(result.values() if isinstance(result, dict) else result))
    return result
