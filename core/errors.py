"""Expected failures. Each message names the file, the cause and the remedy."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class SlantError(Exception):
    """Base of every error that slantrt raises on purpose."""


class InputError(SlantError):
    """A scan, checkpoint, bundle, option or output folder cannot be used."""


class DeviceError(SlantError):
    """The device or back end is missing, or it failed."""


class Cancelled(SlantError):
    """The caller cancelled the work."""


class MissingExtra(InputError):
    """An optional dependency is not installed."""


class UnsupportedGraph(InputError):
    """A network that TensorRT cannot build."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Start the block's input errors with the name of the file that they are about."""
    try:
        yield
    except InputError as error:
        if type(error) is not InputError or str(error).startswith(str(source)):
            raise
        raise InputError(f"{source}: {error}") from error


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say in one line how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        missing = module if module.startswith(error.name or "") else error.name
        raise MissingExtra(
            f"{purpose} needs {missing}: in the slantrt checkout, run pip install '.[{extra}]'"
        ) from error
