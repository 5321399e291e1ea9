"""Finding TensorRT or TensorRT-RTX, and hearing what it has to say."""

from __future__ import annotations

import importlib
import os
from collections import deque
from functools import cache
from typing import Any

from ...core.errors import DeviceError, InputError, MissingExtra
from ..gpu.cuda import OutOfMemory

_MODULES = ("tensorrt", "tensorrt_rtx")


class Library:
    def __init__(self, module: Any) -> None:
        self.trt = trt = module
        self.name: str = module.__name__
        self.version: str = module.__version__
        self.is_rtx = self.name == "tensorrt_rtx"
        if not self.is_rtx and tuple(map(int, self.version.split(".")[:2])) < (10, 3):
            raise DeviceError(f"TensorRT {self.version} is too old; install 10.3 or later")
        self._errors = errors = deque[str](maxlen=4)

        class Logger(trt.ILogger):  # type: ignore[name-defined]
            def log(self, severity: Any, message: str) -> None:
                if int(severity) <= int(trt.ILogger.Severity.ERROR):
                    errors.append(" ".join(message.split()))

        self.logger = Logger()

    def checked(self, result: Any, action: str) -> Any:
        """TensorRT reports failure by returning None or False, and gives the cause to its log."""
        cause = "; ".join(self._errors) or "no cause given"
        self._errors.clear()
        if result is None or result is False:
            full = "outofmemory" in cause.lower().replace(" ", "").replace("_", "")
            raise (OutOfMemory if full else DeviceError)(f"TensorRT could not {action}: {cause}")
        return result


def find_library() -> Library:
    """TensorRT if it is installed, else TensorRT-RTX. SLANTRT_TENSORRT names one of them."""
    chosen = os.environ.get("SLANTRT_TENSORRT")
    if chosen not in (None, *_MODULES):
        raise InputError(f"SLANTRT_TENSORRT is {chosen!r}; use {' or '.join(_MODULES)}")
    for name in (chosen,) if chosen else _MODULES:
        if library := _load(name):
            return library
    raise MissingExtra(
        "GPU engines need TensorRT: in the slantrt checkout, run pip install '.[gpu]', "
        "or '.[rtx]' for an RTX card"
    )


@cache  # TensorRT keeps the first logger that it is given for the life of the process
def _load(name: str) -> Library | None:
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError:
        return None
    except (ImportError, OSError) as error:
        raise DeviceError(
            f"{name} is installed but does not load ({error}); reinstall it"
        ) from error
    return Library(module) if hasattr(module, "Builder") else None  # stubs alone import too
