"""Choosing the device, back end and precision, and saying why."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..core.bundle import Bundle
from ..core.errors import DeviceError, InputError, MissingExtra, UnsupportedGraph, require
from ..core.manifest import PRECISIONS, Manifest
from ..core.plan import Plan
from .gpu.drivers import open_driver
from .native.library import not_compiled
from .runner import Limits, Runner

BACKENDS = ("tensorrt", "onnxruntime", "openvino")
_GPU_PRECISIONS = ("fp16", "int8", "fp32")


@dataclass(frozen=True)
class Request:
    device: str = "auto"
    backend: str = "auto"
    precision: str = "auto"
    limits: Limits = Limits()  # noqa: RUF009 (it is frozen)

    def __post_init__(self) -> None:
        if not re.fullmatch(r"auto|cpu|cuda(:\d{1,4})?", self.device):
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
                "not go together: fp16 and tensorrt need a GPU, and bf16 needs openvino on a CPU"
            )

    @property
    def index(self) -> int:
        return int(self.device.partition(":")[2] or 0)

    @property
    def may_use_gpu(self) -> bool:
        return self.device != "cpu" and self.backend != "openvino" and self.precision != "bf16"

    @property
    def may_use_cpu(self) -> bool:
        return (
            self.device in ("auto", "cpu")
            and self.backend != "tensorrt"
            and self.precision != "fp16"
            and (self.backend, self.precision) != ("onnxruntime", "bf16")
        )

    def precision_among(self, manifest: Manifest, fastest_first: tuple[str, ...]) -> str:
        if self.precision != "auto":
            return self.precision
        return next(filter(manifest.accepts, fastest_first))


def gpu_precision(manifest: Manifest, precision: str = "auto") -> str:
    return Request(precision=precision).precision_among(manifest, _GPU_PRECISIONS)


def open_runner(bundle: Bundle, request: Request, plan: Plan | None) -> tuple[Runner, str]:
    """The first back end that works, with ``plan`` loaded, and why the others were passed over."""
    faults: dict[str, list[str]] = {}
    for name, opener in _gpu_candidates(request):
        runner = None
        try:
            runner = opener(bundle, request)
            runner.prepare(plan or bundle.manifest.plan)
        except BaseException as error:
            if runner:
                runner.close()
            if not isinstance(error, DeviceError | MissingExtra | UnsupportedGraph):
                raise
            faults.setdefault(str(error), []).append(name)
        else:
            return runner, _reasons(faults) or "the first choice"
    if not request.may_use_cpu:
        raise DeviceError(f"cannot run on a GPU. {_reasons(faults)}")
    runner = _cpu(bundle, request)
    if plan:
        runner.prepare(plan)
    reason = _reasons(faults) or "as requested"
    if runner.backend == "openvino" and (remedy := not_compiled()):
        reason += f". Also, {remedy}"
    return runner, reason


def _reasons(faults: dict[str, list[str]]) -> str:
    return ". ".join(f"{' and '.join(names)}: {fault}" for fault, names in faults.items())


def _gpu_candidates(request: Request) -> Iterator[tuple[str, Callable[[Bundle, Request], Runner]]]:
    if request.may_use_gpu and request.backend in ("auto", "tensorrt"):
        yield "TensorRT", _tensorrt
    if request.may_use_gpu and request.backend in ("auto", "onnxruntime"):
        yield "ONNX Runtime CUDA", _ort_cuda


def _tensorrt(bundle: Bundle, request: Request) -> Runner:
    from .gpu.runner import GpuRunner
    from .trt.library import find_library

    driver = open_driver(request.index)
    try:
        library = find_library()
    except BaseException:
        driver.close()
        raise
    precision = gpu_precision(bundle.manifest, request.precision)
    return GpuRunner(bundle, driver, library, f"cuda:{request.index}", precision, request.limits)


def _ort_cuda(bundle: Bundle, request: Request) -> Runner:
    open_driver(request.index).close()  # names a missing driver better than ONNX Runtime would
    require("onnx", "gpu", "ONNX Runtime's CUDA provider")
    from .ort_runner import OrtRunner

    precision = request.precision_among(bundle.manifest, ("fp16", "fp32"))
    return OrtRunner(bundle, request.index, precision, request.limits)


def _cpu(bundle: Bundle, request: Request) -> Runner:
    from .cpu.backends import OnnxRuntime, OpenVino, precisions_for
    from .cpu.runner import HostRunner

    threads = request.limits.cores
    if request.backend == "onnxruntime":
        precision = request.precision_among(bundle.manifest, ("fp32",))
        return HostRunner(bundle, OnnxRuntime(threads), precision, request.limits)
    native = precisions_for(bundle.manifest.architecture)
    precision = request.precision_among(bundle.manifest, native)
    if precision == "bf16" and precision not in native:
        raise InputError("this CPU has no BF16 instructions; use --precision auto")
    return HostRunner(bundle, OpenVino(precision, threads), precision, request.limits)
