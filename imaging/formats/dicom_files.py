"""Finding the DICOM images in a folder, a zip or one file, and choosing a series."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ...core.errors import InputError, require
from .. import limits

_T1 = re.compile(r"(?<![a-z])t1(?![0-9])|mp-?2?_?rage|spgr|bravo|tfl3d|tfe", re.IGNORECASE)
_NOT_T1 = re.compile(r"(?<![a-z])(t2|map|inv[12])|flair|locali[sz]er|scout|survey", re.IGNORECASE)
_FEWEST_SLICES = 8


@dataclass(frozen=True)
class Instance:
    name: str
    open: Callable[[], IO[bytes]]
    header: Any


def is_dicom(start: bytes) -> bool:
    """By its marker, or as an old file without one begins."""
    return start[128:132] == b"DICM" or (start[:2] == b"\x08\x00" and start[3:4] == b"\0")


def _members(path: Path, stack: ExitStack) -> Iterator[tuple[str, Callable[[], IO[bytes]]]]:
    if path.is_dir():
        files: list[Path] = []
        for folder, _, names in os.walk(path, onerror=_raise):
            files += (Path(folder, name) for name in names)
            limits.check_file_count(len(files))
        for file in sorted(filter(Path.is_file, files)):
            yield str(file.relative_to(path)), partial(_open, file)
        return
    with _open(path) as stream:
        zipped = stream.read(2) == b"PK"
    if not zipped:
        limits.check_unpacked(path.stat().st_size)
        yield path.name, partial(_open, path)
        return
    archive = stack.enter_context(zipfile.ZipFile(path))  # read in place, never extracted
    entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    limits.check_file_count(len(entries))
    limits.check_unpacked(sum(entry.file_size for entry in entries))
    for entry in entries:
        name = PurePosixPath(entry.filename.replace("\\", "/"))
        if name.is_absolute() or ".." in name.parts:
            raise InputError(f"the path {entry.filename!r} leads outside the zip")
        yield entry.filename, partial(archive.open, entry)


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


def _raise(error: OSError) -> None:
    raise error


def find_series(path: Path, stack: ExitStack) -> list[list[Instance]]:
    series: dict[str, list[Instance]] = {}
    for name, opener in _members(path, stack):
        if PurePosixPath(name).name.startswith("._"):  # macOS metadata
            continue
        with opener() as file:
            if not is_dicom(start := file.read(132)):
                if name.lower().endswith((".dcm", ".ima")) or (not start and name[-1].isdigit()):
                    raise InputError(f"{name} is empty or not DICOM; export the series again")
                continue
            file.seek(0)
            pydicom = require("pydicom", "dicom", "DICOM")
            header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        is_mr = kind is None or "MR Image" in kind.name
        if is_mr and ("Rows" not in header or "SeriesInstanceUID" not in header):
            raise InputError(f"{name} is truncated or damaged; export the series again")
        if "Rows" in header and (is_mr or header.get("Modality") not in ("SEG", "RTDOSE")):
            series.setdefault(header.SeriesInstanceUID, []).append(Instance(name, opener, header))
    if not series:
        raise InputError("it holds no DICOM images; for a folder of scans, use slantrt batch")
    return list(series.values())


def _slices(series: list[Instance]) -> int:
    return sum(int(one.header.get("NumberOfFrames") or 1) for one in series)


def _title(series: list[Instance]) -> str:
    header = series[0].header
    return str(header.get("SeriesDescription") or header.get("ProtocolName") or "")


def describe(series: list[Instance]) -> str:
    number = series[0].header.get("SeriesNumber", "?")
    return f"{number} ({_title(series)!r}, {_slices(series)} slices)"


def _is_t1(series: list[Instance]) -> bool:
    header = series[0].header
    words = (
        f"{_title(series)} {header.get('SequenceName', '')} {header.get('AcquisitionContrast', '')}"
    )
    return (
        bool(_T1.search(words)) and not _NOT_T1.search(words) and _slices(series) >= _FEWEST_SLICES
    )


def choose_series(found: list[list[Instance]], wanted: str | None) -> list[Instance]:
    def names(series: list[Instance]) -> set[str]:
        header = series[0].header
        return {str(header.get("SeriesNumber")), header.SeriesInstanceUID, _title(series)}

    if wanted is not None:
        fitting = [series for series in found if wanted in names(series)]
        problem = f"{len(fitting)} series match {wanted!r}"
    else:
        fitting = found if len(found) == 1 else list(filter(_is_t1, found))
        problem = f"{len(fitting)} of its {len(found)} series look like a T1"
    if len(fitting) == 1:
        return fitting[0]
    numbers = [series[0].header.get("SeriesNumber") for series in found]
    listed = [
        describe(series)
        + (f" {series[0].header.SeriesInstanceUID}" if numbers.count(n) > 1 else "")
        for series, n in zip(found, numbers, strict=True)
    ]
    raise InputError(f"{problem}; choose one with --series: {', '.join(listed)}")
