"""Reading PyTorch checkpoints, from 0.2 on, without running anything that they name.

PyTorch's own safe loader refuses the NumPy scalars and optimiser state in published files.
Here every name in the pickle resolves to a function below or to an inert placeholder.
"""

from __future__ import annotations

import pickle
import zipfile
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..core.errors import InputError
from ..core.volume import Array

State = dict[str, Array]
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGES = {
    "Float": "<f4", "Double": "<f8", "Half": "<f2", "BFloat16": "<u2", "Long": "<i8",
    "Int": "<i4", "Short": "<i2", "Char": "i1", "Byte": "u1", "Bool": "?",
}  # fmt: skip
_IGNORED_MODULES = {"numpy", "torch", "argparse", "_codecs", "collections", "pathlib", "yacs"}
_IGNORED_BUILTINS = {"set", "frozenset", "dict", "list", "int", "float", "bytes", "complex"}


class _Ignored(dict):
    def __init__(self, *arguments: Any, **options: Any) -> None: ...

    def __setstate__(self, state: Any) -> None: ...


@dataclass(frozen=True)
class _Tensor:
    storage: tuple[str, str, int]  # key, element type, offset of a view
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def read(self, data: bytes) -> Array:
        _, dtype, view = self.storage
        size = np.dtype(dtype).itemsize
        strides = [step * size for step in self.strides]
        array: Array = np.ndarray(self.shape, dtype, data, (view + self.offset) * size, strides)
        if array.nbytes > len(data):
            raise ValueError("a tensor is larger than its storage")
        if dtype == _STORAGES["BFloat16"]:
            array = (array.astype(np.uint32) << 16).view(np.float32)
        return np.array(array, np.float32 if array.dtype.kind == "f" else np.int64, order="C")


class _Reader(pickle.Unpickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, encoding="latin1")
        self.types: dict[str, str] = {}

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if package == "torch" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda *parts: _Tensor(*parts[:4])
        if package == "torch" and name == "_rebuild_parameter":
            return lambda tensor, *_: tensor
        if package == "torch" and name.removesuffix("Storage") in _STORAGES:
            return _STORAGES[name.removesuffix("Storage")]
        builtin = package in ("builtins", "__builtin__") and name in _IGNORED_BUILTINS
        if package in _IGNORED_MODULES or builtin:
            return type(name, (_Ignored,), {})  # a fresh class, since a pickle can alter it
        raise ValueError(f"it would run {module}.{name}; save only the state_dict")

    def persistent_load(self, saved: Any) -> tuple[str, str, int]:
        _, dtype, key, _, _, *view = saved
        self.types[key] = dtype
        return key, dtype, view[0][1] if view and view[0] else 0


def load_state(path: Path) -> State:
    """The network's parameters, as FP32 arrays by name."""
    try:
        with path.open("rb") as file:
            is_zip = file.read(2) == b"PK"
            file.seek(0)
            state = _read_zip(file) if is_zip else _read_legacy(file)
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the checkpoint ({error.strerror or error})"
        ) from error
    except Exception as error:  # a damaged pickle can fail in any way
        raise InputError(f"{path}: not a usable PyTorch checkpoint: {error}") from error
    for name, array in state.items():
        if not np.isfinite(array).all():
            raise InputError(f"{path}: {name} holds NaN or infinity; its training diverged")
    return state


def _read_zip(file: IO[bytes]) -> State:
    with zipfile.ZipFile(file) as archive:
        root = archive.namelist()[0].partition("/")[0]
        tensors = _find_tensors(_Reader(archive.open(f"{root}/data.pkl")).load())
        return {k: t.read(archive.read(f"{root}/data/{t.storage[0]}")) for k, t in tensors.items()}


def _read_legacy(file: IO[bytes]) -> State:
    if _Reader(file).load() != _LEGACY_MAGIC:
        raise ValueError("it does not start like one")
    for _ in ("protocol", "system"):
        _Reader(file).load()
    reader = _Reader(file)
    tensors, storages = _find_tensors(reader.load()), {}
    for key in _Reader(file).load():
        size = int.from_bytes(file.read(8), "little") * np.dtype(reader.types[key]).itemsize
        storages[key] = file.read(size)
        if len(storages[key]) != size:
            raise ValueError("it is truncated")
    return {name: tensor.read(storages[tensor.storage[0]]) for name, tensor in tensors.items()}


def _find_tensors(saved: Any) -> dict[str, _Tensor]:
    for key in ("state_dict", "model_state_dict", "model"):
        if isinstance(saved, dict) and isinstance(saved.get(key), dict):
            return _find_tensors(saved[key])
    items = saved.items() if isinstance(saved, dict) else ()
    tensors = {
        name.removeprefix("module."): value
        for name, value in items
        if isinstance(value, _Tensor) and not name.endswith("num_batches_tracked")
    }
    if not tensors:
        raise ValueError("it holds no state_dict")
    return tensors
