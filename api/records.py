"""The run record, NAME_run.json: how a result was made."""

from __future__ import annotations

import glob
import json
import os
import platform
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from .. import __version__
from ..core.bundle import Bundle
from ..engine.runner import Runner
from ..imaging.scan import Choices

FORMAT = 1
_LIBRARIES = (
    "numpy",
    "nibabel",
    "SimpleITK",
    "openvino",
    "onnxruntime",
    "tensorrt",
    "tensorrt_rtx",
)


@dataclass(frozen=True)
class Provenance:
    bundle: Bundle
    runner: Runner
    reason: str
    skipped_outside: bool
    input: dict[str, Any] = field(default_factory=dict)

    def as_record(self) -> dict[str, Any]:
        manifest = self.bundle.manifest
        loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
        versions = {"slantrt": __version__, "python": platform.python_version(), **loaded}
        return {
            "format": FORMAT,
            "versions": {name: version for name, version in versions.items() if version},
            "input": self.input,
            "model": self.bundle.folder.resolve().name,
            "model_hash": self.bundle.hash,
            "architecture": manifest.architecture,
            "device": self.runner.device,
            "backend": self.runner.backend,
            "kernels": self.runner.kernels,
            "precision": self.runner.precision,
            "device_reason": self.reason,
            "skip_outside": self.skipped_outside,
        }

    def warnings(self) -> list[str]:
        precision = self.runner.precision
        if self.bundle.manifest.accepts(precision):
            return []
        return [f"{precision} was asked for, but has not been accepted for this model"]


def stamp(path: Path) -> list[int]:
    """Size and time of change, which tell cheaply whether an input is as it was."""
    beside = path.parent.glob(f"{glob.escape(path.name.partition('.')[0])}.*")
    paired = path.name.lower().endswith((".hdr", ".hdr.gz", ".mhd", ".nhdr"))
    files = path.rglob("*") if path.is_dir() else beside if paired else [path]
    stats = [file.stat() for file in files if file.is_file()]
    return [sum(s.st_size for s in stats), max((s.st_mtime_ns for s in stats), default=0)]


def describe_input(path: Path | None, choices: Choices) -> dict[str, Any]:
    absolute = path and os.path.abspath(path)  # noqa: PTH100 (a link's own name matters)
    return {"path": absolute, "stamp": path and stamp(path), **asdict(choices)}


def encode_json(value: object) -> bytes:
    return (json.dumps(value, indent=1, allow_nan=False) + "\n").encode()


def read_record(path: Path) -> dict[str, Any] | None:
    """An earlier run's record, or None if there is no whole one."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    whole = isinstance(record, dict) and record.keys() >= {"format", "input", "model_hash", "files"}
    return record if whole else None
