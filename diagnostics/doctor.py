"""What is installed, what works, and what to do about the rest."""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from typing import Literal

from .. import __version__
from ..core.bundle import Bundle
from ..core.errors import SlantError
from ..core.files import cache_folder, ensure_writable
from ..engine.cpu.backends import (
    Backend,
    OnnxRuntime,
    OpenVino,
    cpu_precisions,
    precisions_for,
)
from ..engine.cpu.selftest import check_network
from ..engine.gpu.drivers import open_driver
from ..engine.gpu.nvrtc import nvrtc_version
from ..engine.native.library import SETTING, find_kernels, not_compiled
from ..engine.request import Request, gpu_precision
from ..engine.runner import Limits
from ..engine.select import open_runner
from ..engine.trt.library import find_library

_PACKAGES = {
    "": ("numpy", "nibabel", "SimpleITK", "openvino"),
    "gpu": ("tensorrt", "cuda-bindings", "onnxruntime-gpu", "onnx"),
    "rtx": ("tensorrt-rtx",),
    "pycuda": ("pycuda",),
    "export": ("torch",),
    "dicom": ("pydicom", "highdicom"),
    "console": ("ismrmrd",),
    "cluster": ("distributed",),
}
Status = Literal["ok", "absent", "FAULT"]


@dataclass(frozen=True)
class Finding:
    """``absent`` is something optional. A ``FAULT`` is something present that does not work."""

    status: Status
    subject: str
    detail: str


def _attempt(subject: str, test: Callable[[], str], otherwise: Status = "FAULT") -> Finding:
    try:
        return Finding("ok", subject, test())
    except SlantError as error:
        return Finding(otherwise, subject, str(error))
    except Exception as error:
        return Finding("FAULT", subject, f"{type(error).__name__}: {error}; reinstall it")


def _version(package: str) -> str | None:
    for name in (package, f"{package}-cu13", f"{package}-cu12"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            return metadata.version(name)
    return None


def examine(bundle: Bundle) -> Iterator[Finding]:
    system = f"Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    yield Finding("ok", "slantrt", f"{__version__}, {system}")
    for extra, packages in _PACKAGES.items():
        for package in packages:
            remedy = f"optional; pip install '.[{extra}]'" if extra else "reinstall slantrt"
            version = _version(package)
            yield Finding(
                "ok" if version else "absent" if extra else "FAULT", package, version or remedy
            )
    if _version("onnxruntime") and _version("onnxruntime-gpu"):
        remedy = "uninstall both, then install onnxruntime-gpu alone"
        yield Finding("FAULT", "onnxruntime", f"it overwrites onnxruntime-gpu: {remedy}")
    yield _attempt("cache", _cache)
    yield _attempt(
        "model", lambda: f"{len([bundle.file(n) for n in bundle.manifest.files])} files intact"
    )
    yield from _cpu(bundle)
    yield _attempt("NVRTC", lambda: "{}.{}".format(*nvrtc_version()), "absent")
    yield from _gpus(bundle)


def _cache() -> str:
    ensure_writable(cache_folder())
    return str(cache_folder())


def _cpu(bundle: Bundle) -> Iterator[Finding]:
    cores = Limits().cores
    yield _attempt("cpu", lambda: f"{cores} cores with {', '.join(sorted(cpu_precisions()))}")

    yield _attempt("cpu kernels", _kernels, "absent")

    def test(backend: Callable[[], Backend], precision: str) -> str:
        check_network(bundle, backend(), precision, cores)
        return "self-test passed"

    for precision in _testable_precisions(bundle):
        backend = partial(OpenVino, precision, cores)
        yield _attempt(f"cpu openvino {precision}", partial(test, backend, precision))
    if _version("onnxruntime-gpu") or _version("onnxruntime"):
        yield _attempt("cpu onnxruntime fp32", partial(test, partial(OnnxRuntime, cores), "fp32"))


def _kernels() -> str:
    if kernels := find_kernels():
        return kernels.name
    raise SlantError(not_compiled() or f"they need an x86 CPU with AVX2, and {SETTING} not off")


def _testable_precisions(bundle: Bundle) -> list[str]:
    try:
        return sorted(set(precisions_for(bundle.manifest.architecture)) - {"int8"})
    except SlantError:  # a bad setting, which has its own line
        return ["fp32"]


def _gpus(bundle: Bundle) -> Iterator[Finding]:
    def describe(index: int) -> str:
        with contextlib.closing(open_driver(index)) as driver:
            info = driver.info
        cuda = f"CUDA {info.driver_version // 1000}.{info.driver_version % 1000 // 10}"
        return (
            "{}, sm_{}{}, ".format(info.name, *info.capability)
            + f"{info.memory >> 20} MB, driver for {cuda}, through {driver.name}"
        )

    def tensorrt(index: int) -> str:
        from ..engine.gpu.runner import GpuRunner

        library, precision = find_library(), gpu_precision(bundle.manifest)
        runner = GpuRunner(
            bundle, open_driver(index), library, f"cuda:{index}", precision, Limits()
        )
        with contextlib.closing(runner):
            runner.engines.retest = True
            runner.prepare(bundle.manifest.plan)
        return f"kernels and engines passed in {precision}; streams that fit: {runner.streams}"

    def ort(index: int) -> str:
        open_runner(bundle, Request(f"cuda:{index}", "onnxruntime"), None)[0].close()
        return "self-test passed"

    for index in range(64):
        device = _attempt(f"cuda:{index}", partial(describe, index), "absent")
        if device.status == "ok" or index == 0:
            yield device
        if device.status != "ok":
            return
        has_tensorrt = _version("tensorrt") or _version("tensorrt-rtx")
        yield _attempt(
            f"cuda:{index} tensorrt",
            partial(tensorrt, index),
            "FAULT" if has_tensorrt else "absent",
        )
        yield _attempt(f"cuda:{index} onnxruntime", partial(ort, index), "absent")
