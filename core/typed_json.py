"""Dataclasses from JSON, with every field checked against its annotation."""

from __future__ import annotations

import dataclasses
import types
from functools import cache
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from .errors import InputError

_hints = cache(get_type_hints)


def parse(kind: Any, value: Any, where: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        return None if value is None else parse(arguments[0], value, where)
    if dataclasses.is_dataclass(kind) and isinstance(kind, type) and isinstance(value, dict):
        hints = _hints(kind)
        fields = {k: parse(hints[k], v, f"{where}.{k}") for k, v in value.items() if k in hints}
        try:
            return kind(**fields)
        except TypeError as error:
            raise InputError(f"{where} is incomplete: {error}") from error
    if origin is tuple and isinstance(value, list):
        kinds = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        if len(kinds) == len(value):
            return tuple(parse(k, v, where) for k, v in zip(kinds, value, strict=True))
    if origin is dict and isinstance(value, dict):
        return {k: parse(arguments[1], v, f"{where}.{k}") for k, v in value.items()}
    if (origin is Literal and value in arguments) or type(value) is kind:
        return value
    if kind is float and type(value) is int:
        return float(value)
    raise InputError(f"{where} has the unusable value {value!r:.60}")
