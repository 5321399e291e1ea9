"""The one place that imports OpenVINO and ONNX Runtime, with their telemetry switched off."""

from __future__ import annotations

import importlib
import os
import sys
import threading
from functools import cache
from types import ModuleType
from typing import Any

from ..core.errors import require

_CONVERTER = "openvino.tools.ovc"
_importing, _starting = threading.Lock(), threading.Lock()


def openvino() -> ModuleType:
    """OpenVINO without its model converter, whose import reports usage over the network."""
    with _importing:
        if "openvino" not in sys.modules:
            # None makes that one import fail, which OpenVINO allows for.
            sys.modules[_CONVERTER] = None  # type: ignore[assignment]
            try:
                importlib.import_module("openvino")
            finally:
                del sys.modules[_CONVERTER]
        return sys.modules["openvino"]


def openvino_core() -> Any:
    """Two threads deadlock if both are OpenVINO's first to make an array, so one goes first."""
    with _starting:
        return _start_openvino()


@cache
def _start_openvino() -> Any:
    ov, nodes = openvino(), importlib.import_module("openvino.op")
    _ = ov.Tensor(ov.Type.f32, [1]).data, nodes.Constant(ov.Type.f32, ov.Shape([1]), [0]).data
    return ov.Core()


def onnxruntime() -> ModuleType:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    module = require("onnxruntime", "export", "The ONNX Runtime back end")
    module.disable_telemetry_events()
    return module
