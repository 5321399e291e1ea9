"""Dataclasses from JSON, with every field checked against its annotation."""

from __future__ import annotations

import dataclasses
import sys
import types
from functools import cache
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from .errors import InputError

_hints = cache(get_type_hints)


def parse(kind: Any, value: Any, where: str) -> Any:
    """Turn decoded JSON into a value of the type ``kind``.

    Keys that a dataclass lacks are ignored. A union of dataclasses is decided by the key ``kind``,
    which must equal the default of one member's field of that name.

    Args:
        kind: A dataclass, a union, a Literal, a tuple or dict type, or a JSON scalar's type.
        value: What `json.loads` gave.
        where: The value's name, for error messages.

    Raises:
        InputError: The value does not fit the type, or a number is not finite.
    """
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        if value is None and types.NoneType in arguments:
            return None
        tag = value.get("kind") if isinstance(value, dict) else None
        for member in arguments:
            if member is not types.NoneType and getattr(member, "kind", tag) == tag:
                return parse(member, value, where)
    if dataclasses.is_dataclass(kind) and isinstance(kind, type) and isinstance(value, dict):
        hints = _hints(kind)
        for field in dataclasses.fields(kind):
            required = field.default is field.default_factory is dataclasses.MISSING
            if required and field.name not in value:
                raise InputError(f"{where} is incomplete: it has no {field.name}")
        return kind(
            **{k: parse(hints[k], v, f"{where}.{k}") for k, v in value.items() if k in hints}
        )
    if origin is tuple and isinstance(value, list):
        kinds = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        if len(kinds) == len(value):
            return tuple(parse(k, v, where) for k, v in zip(kinds, value, strict=True))
    if origin is dict and isinstance(value, dict):
        return {k: parse(arguments[1], v, f"{where}.{k}") for k, v in value.items()}
    if kind is float:
        if type(value) in (int, float) and abs(value) <= sys.float_info.max:
            return float(value)
    elif type(value) is kind or (origin is Literal and value in arguments):
        return value
    raise InputError(f"{where} has the unusable value {value!r:.60}")
