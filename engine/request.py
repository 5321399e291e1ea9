"""The device, back end and precision that the user asked for."""

from __future__ import annotations

import re
from dataclasses import dataclass

from ..core.errors import InputError
from ..core.manifest import PRECISIONS, Manifest
from .runner import Limits

BACKENDS = ("tensorrt", "onnxruntime", "openvino")
_GPU_PRECISIONS = ("fp16", "int8", "fp32")


@dataclass(frozen=True)
class Request:
    """The options of `Segmenter` that say where and how to run, once they are checked."""

    device: str = "auto"
    backend: str = "auto"
    precision: str = "auto"
    limits: Limits = Limits()  # noqa: RUF009 (it is frozen)

    def __post_init__(self) -> None:
        if not re.fullmatch(r"cpu|(auto|cuda)(:\d{1,4})?", self.device):
            raise InputError(f"unknown device {self.device!r}; use auto, cpu, cuda or cuda:N")
        for what, allowed in (("backend", BACKENDS), ("precision", PRECISIONS)):
            if (value := getattr(self, what)) not in ("auto", *allowed):
                raise InputError(f"unknown {what} {value!r}; use auto, {', '.join(allowed)}")
        for what in ("threads", "streams", "memory"):
            if (value := getattr(self.limits, what)) is not None and value < 1:
                raise InputError(f"{what} must be positive, not {value}")
        if not self.may_use_cpu and not self.may_use_gpu:
            raise InputError(
                f"device {self.device}, backend {self.backend} and precision {self.precision} do "
                "not go together: tensorrt, and onnxruntime in fp16, need a GPU, and bf16 needs "
                "openvino on a CPU"
            )

    @property
    def index(self) -> int:
        """Which GPU is meant."""
        return int(self.device.partition(":")[2] or 0)

    @property
    def may_use_gpu(self) -> bool:
        return self.device != "cpu" and self.backend != "openvino" and self.precision != "bf16"

    @property
    def may_use_cpu(self) -> bool:
        return (
            not self.device.startswith("cuda")
            and self.backend != "tensorrt"
            and not (self.backend == "onnxruntime" and self.precision in ("fp16", "bf16"))
        )

    def precision_among(self, manifest: Manifest, fastest_first: tuple[str, ...]) -> str:
        """The precision that was asked for, or else the fastest that the bundle accepts."""
        if self.precision != "auto":
            return self.precision
        return next(filter(manifest.accepts, fastest_first))


def gpu_precision(manifest: Manifest, precision: str = "auto") -> str:
    """The precision in which a GPU would run this bundle."""
    return Request(precision=precision).precision_among(manifest, _GPU_PRECISIONS)
