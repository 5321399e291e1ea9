"""Choosing the device, back end and precision, and saying why."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..core.bundle import Bundle
from ..core.errors import DeviceError, MissingExtra, UnsupportedGraph, require
from ..core.plan import Plan
from .gpu.drivers import open_driver
from .native.library import not_compiled
from .request import Request, gpu_precision
from .runner import Runner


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
    from .cpu.opening import open_cpu

    runner = open_cpu(bundle, request)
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
