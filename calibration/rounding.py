"""Imitating a GPU's FP16 on a CPU, in bounded memory."""

from __future__ import annotations

from pathlib import Path

import onnx

from ..core.manifest import Manifest
from ..engine.cpu.backends import OnnxRuntime
from ..engine.half import to_half


class GpuRounding(OnnxRuntime):
    """Computes in FP32, and rounds every weight and tensor that a GPU would hold in FP16."""

    def __init__(self, threads: int, manifest: Manifest) -> None:
        super().__init__(threads)
        self._keep_fp32 = {each.graphs.whole: each.keep_fp32 for each in manifest.networks.values()}

    def _adapted(self, part: onnx.ModelProto, path: Path) -> onnx.ModelProto:
        to_half(part, self._keep_fp32[path.name], emulate=True)
        return part
