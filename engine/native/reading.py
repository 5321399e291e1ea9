"""Dividing one of OpenVINO's graphs between the kernels and OpenVINO itself."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any

from .. import libraries
from .lowering import lower
from .program import Program, Tensor


def program_of(model: Any) -> Program | None:
    """The kernels' part. It folds the model's constants, and with them any quantised weights."""
    libraries.openvino()
    passes = importlib.import_module("openvino.passes")
    folding = passes.Manager()
    folding.set_per_pass_validation(False)
    folding.register_pass(passes.ConstantFolding())
    folding.run_passes(model)
    return lower(model)


def head_of(model: Any, wanted: Mapping[str, Tensor]) -> Any:
    """The graph up to these tensors, which come out laid out as the kernels' own."""
    ov, ops = libraries.openvino(), importlib.import_module("openvino.opset13")
    ports = (port for op in model.get_ordered_ops() for port in op.outputs())
    named, outputs = {name: port for port in ports for name in port.get_names()}, []
    for name, tensor in wanted.items():
        x = ops.transpose(named[name], [0, 2, 3, 4, 1])
        if extra := tensor.layout[3] - tensor.channels:
            x = ops.pad(x, [0] * 5, [0] * 4 + [extra], "constant")
        outputs.append(ops.convert(x, ov.Type.bf16).output(0))
        outputs[-1].set_names({output_name(name)})
    return ov.Model(outputs, model.get_parameters())


def output_name(tensor: str) -> str:
    return f"{tensor}/kept"
