"""Choosing the back end and the precision on a CPU."""

from __future__ import annotations

from ...core.bundle import Bundle
from ...core.errors import InputError
from ..request import Request
from ..runner import Runner
from .backends import OnnxRuntime, OpenVino, precisions_for
from .runner import HostRunner


def open_cpu(bundle: Bundle, request: Request) -> Runner:
    threads = request.limits.cores
    if request.backend == "onnxruntime":
        precision = request.precision_among(bundle.manifest, ("fp32",))
        return HostRunner(bundle, OnnxRuntime(threads), precision, request.limits)
    native = precisions_for(bundle.manifest.architecture)
    precision = request.precision_among(bundle.manifest, native)
    if precision == "bf16" and precision not in native:
        raise InputError("this CPU has no BF16 instructions; use --precision auto")
    return HostRunner(bundle, OpenVino(precision, threads), precision, request.limits)
