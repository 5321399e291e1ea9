"""Choosing the Python binding through which CUDA is driven."""

from __future__ import annotations

import ctypes
import os
import sys

from ...core.errors import DeviceError, InputError
from .cuda import NO_DRIVER, Driver


def open_driver(index: int) -> Driver:
    """Use pycuda if the host program does, or if SLANTRT_CUDA_DRIVER says so."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError as error:
        raise DeviceError(NO_DRIVER) from error
    default = "pycuda" if "pycuda.driver" in sys.modules else "cuda-bindings"
    choice = os.environ.get("SLANTRT_CUDA_DRIVER", default)
    if choice == "pycuda":
        from .pycuda_driver import PyCudaDriver

        return PyCudaDriver(index)
    if choice == "cuda-bindings":
        from .bindings_driver import BindingsDriver

        return BindingsDriver(index)
    raise InputError(f"SLANTRT_CUDA_DRIVER is {choice!r}; use cuda-bindings or pycuda")
