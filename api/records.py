"""The run record, NAME_run.json: how a result was made."""

from __future__ import annotations

import json
import logging
import os
import platform
import sys
from dataclasses import asdict, dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import Any, Literal

from .. import __version__
from ..core.bundle import Bundle
from ..core.errors import InputError
from ..core.typed_json import parse
from ..engine.gpu.versions import installed_version
from ..engine.runner import Runner
from ..imaging.formats.names import scan_files
from ..imaging.scan import Choices
from ..report.quality import Check
from ..report.summary import SummaryVolume

_log = logging.getLogger(__name__)

FORMAT = 1
_READERS = ("nibabel", "SimpleITK")  # every record has their versions, though few runs import them
_LIBRARIES = ("numpy", *_READERS, "openvino", "onnxruntime", "tensorrt", "tensorrt_rtx")
_installed_version = cache(installed_version)  # a scan from memory must open no file


def _version_of(library: str) -> str | None:
    """The version of a library that has been imported, or of a reader that is installed."""
    version: str | None = getattr(sys.modules.get(library), "__version__", None)
    return version or (_installed_version(library) if library in _READERS else None)


@dataclass(frozen=True)
class Provenance:
    """The model and device that segmented a scan."""

    bundle: Bundle
    runner: Runner
    reason: str  # why this device and back end were chosen
    skipped_outside: bool
    input: dict[str, Any] = field(default_factory=dict)

    def as_record(self) -> dict[str, Any]:
        """The first keys of the run record, ready for JSON."""
        manifest = self.bundle.manifest
        libraries = {name: _version_of(name) for name in _LIBRARIES}
        versions = {"slantrt": __version__, "python": platform.python_version(), **libraries}
        return {
            "format": FORMAT,
            "versions": {name: version for name, version in versions.items() if version},
            "input": self.input,
            "model": self.bundle.folder.resolve().name,
            "model_version": manifest.version,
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
        """What a user should know about how the model ran, such as a fall back to the CPU."""
        precision, notes = self.runner.precision, list(getattr(self.runner, "notes", ()))
        if not self.bundle.manifest.accepts(precision):
            notes.append(f"{precision} was asked for, but has not been accepted for this model")
        return notes


@dataclass(frozen=True, kw_only=True)
class RecordedInput(Choices):
    """The scan that a result was made from, with the choices that it was read with."""

    path: str | None  # absolute; None for a scan that was given in memory
    stamp: tuple[int, ...] | None  # see `stamp`
    sha256: str  # of the voxels and the affine

    @property
    def choices(self) -> Choices:
        return Choices(**{one.name: getattr(self, one.name) for one in fields(Choices)})


@dataclass(frozen=True)
class RecordedQuality:
    passed: bool
    checks: tuple[Check, ...]
    confidence: float | None = None


@dataclass(frozen=True)
class Record:
    """The keys of a run record that slantrt reads back. docs/outputs.md describes them all.

    Fields with a default are absent from the records of release 1.0.
    """

    format: Literal[1]
    input: RecordedInput
    model: str
    model_hash: str
    device: str
    backend: str
    precision: str
    device_reason: str
    skip_outside: bool
    template_to_scan: tuple[tuple[float, ...], ...] | None
    warnings: tuple[str, ...]
    qc: RecordedQuality
    volumes: dict[str, float]
    seconds: dict[str, float]
    files: dict[str, int]
    file_sha256: dict[str, str] = field(default_factory=dict)
    not_written: dict[str, str] = field(default_factory=dict)
    dicom_seg_form: str = "binary"
    model_version: str | None = None
    intracranial_mm3: float | None = None
    intracranial_reason: str | None = None
    summary_volumes: dict[str, SummaryVolume] = field(default_factory=dict)

    @classmethod
    def decode(cls, content: bytes) -> Record:
        record: Record = parse(cls, json.loads(content), "record")
        return record

    @classmethod
    def read(cls, path: Path) -> Record | None:
        """The record in this file, or None if the file is missing or is not a whole record."""
        try:
            return cls.decode(path.read_bytes())
        except FileNotFoundError:
            return None
        except (OSError, ValueError, RecursionError, InputError) as error:
            _log.info("%s: is not a run record that can be used (%s)", path, error)
            return None

    @property
    def model_title(self) -> str:
        return model_title(self.model, self.model_version, self.model_hash)


def model_title(name: str, version: str | None, checksum: str) -> str:
    """A model in a few words that tell it from any other, such as "lite 2.0 (1a2b3c4d)"."""
    return " ".join(filter(None, (name, version, f"({checksum[:8]})")))


def stamp(path: Path) -> tuple[int, int]:
    """A scan's total size in bytes, and the latest time at which one of its files changed, in ns.

    Together they tell whether a scan is still as it was, without reading it.
    """
    files = path.rglob("*") if path.is_dir() else scan_files(path)
    stats = [file.stat() for file in files if file.is_file()]
    return sum(s.st_size for s in stats), max((s.st_mtime_ns for s in stats), default=0)


def describe_input(path: Path | None, choices: Choices) -> dict[str, Any]:
    """The record's ``input``, without the hash of the voxels."""
    absolute = path and os.path.abspath(path)  # noqa: PTH100 (a link's own name matters)
    return {"path": absolute, "stamp": path and list(stamp(path)), **asdict(choices)}


def encode_json(value: object) -> bytes:
    return (json.dumps(value, indent=1, allow_nan=False) + "\n").encode()
