"""Finding the compiled kernels that this CPU can run. The structures are those of ``c/``."""

from __future__ import annotations

import ctypes
import math
import os
import platform
from ctypes import POINTER, Structure, c_float, c_int32, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...core.errors import InputError
from ...core.volume import Array

SETTING = "SLANTRT_KERNELS"
INSTRUCTION_SETS = ("avx512", "avx2")  # the faster first
_FOLDER = Path(__file__).parent / "c"


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class CTensor(Structure):
    _fields_ = (("data", c_void_p), ("size", c_int32 * 3), ("width", c_int32))


class COperation(Structure):
    _fields_ = (
        *_fields(c_int32, "kind width depth kernel stride padding"),
        ("floor", c_float),
        *_fields(CTensor, "tensor joined"),
        *_fields(c_void_p, "weights gain scale shift output"),
    )


class CSweep(Structure):
    _fields_ = (
        *_fields(c_void_p, "operations corners"),
        *_fields(c_int32, "length blocks batch taken spoilt"),
    )


class CLayer(Structure):
    _fields_ = (
        ("values", c_void_p),
        *_fields(c_int32, "outputs inputs taps width depth"),
        *_fields(c_void_p, "order gain"),
    )


class Kernels:
    """One build of the kernels. Calls let go of Python's lock."""

    def __init__(self, name: str, library: ctypes.CDLL) -> None:
        self.name = name
        self.pack, self.run, self.scratch_size = library.pack, library.run, library.scratch_size
        self.pack.argtypes, self.pack.restype = (POINTER(CLayer), c_void_p, c_void_p), None
        self.run.argtypes, self.run.restype = (POINTER(CSweep), c_void_p), None
        self.scratch_size.argtypes, self.scratch_size.restype = (POINTER(CSweep),), c_size_t


@cache
def load_kernels(name: str) -> Kernels | None:
    """None if the installer could not compile them, or the CPU lacks their instructions."""
    for path in _FOLDER.glob(f"{name}.*so"):
        try:
            library = ctypes.CDLL(str(path))
        except OSError:  # built for another system
            continue
        return Kernels(name, library) if library.usable() else None
    return None


def find_kernels() -> Kernels | None:
    wanted = os.environ.get(SETTING) or "auto"
    if wanted not in (allowed := ("auto", "off", *INSTRUCTION_SETS)):
        raise InputError(f"{SETTING} is {wanted!r}; use {', '.join(allowed)}")
    found = (load_kernels(name) for name in INSTRUCTION_SETS if wanted in ("auto", name))
    kernels = next(filter(None, found), None)
    if kernels is None and wanted in INSTRUCTION_SETS:
        raise InputError(f"{SETTING} is {wanted}, which is not built or not for this CPU; unset it")
    return kernels


def not_compiled() -> str:
    """The remedy, if the installer could have compiled the kernels here and did not."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64") or any(_FOLDER.glob("*.so")):
        return ""
    return (
        "the CPU kernels were not compiled, so runs take several times as long; "
        "install gcc, and then slantrt again"
    )


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uninitialised, and starting on a cache line, as the kernels' vectors must."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def padded(values: Array, width: int) -> Array:
    """FP32 and aligned, with zeros that fill the last axis to ``width``."""
    result = aligned((*values.shape[:-1], width), np.float32)
    result[..., : values.shape[-1]], result[..., values.shape[-1] :] = values, 0
    return result
