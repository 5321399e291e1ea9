"""NRRD and MetaImage files, and SimpleITK images."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...core.errors import InputError
from ...core.volume import Volume
from .. import limits
from ..scan import LPS_TO_RAS, Choices, Scan, no_orientation
from .names import scan_files, scan_suffix
from .streams import damaged, parsing

_ANATOMICAL_SPACE = re.compile(rb"^space: *(right|left|[RL][AP]S)", re.IGNORECASE | re.MULTILINE)


def read_nrrd(path: Path, start: bytes, choices: Choices) -> Scan:
    """Read the .nrrd or .nhdr file that begins with ``start``."""
    if not _ANATOMICAL_SPACE.search(start) and choices.directions() is None:
        raise no_orientation("its header names no anatomical space")
    data = re.search(rb"^data ?file: *(?!LIST)([^%\r\n]+)\r?$", start, re.MULTILINE)
    if data and scan_suffix(path) == "nhdr" and len(scan_files(path)) < 2:
        raise InputError(f"its data file {data[1].decode('latin1')!r} is missing")
    return _read(path, "NrrdImageIO", choices)


def read_metaimage(path: Path, start: bytes, choices: Choices) -> Scan:
    """Read the .mha or .mhd file that begins with ``start``."""
    _check_length(path, start)
    return _read(path, "MetaImageIO", choices)


def _check_length(path: Path, start: bytes) -> None:
    """ITK would print its complaint about a short file, or fill the rest with zeros."""
    end = re.search(rb"ElementDataFile *= *(.*?)\r?\n", start)
    if end is None:
        raise damaged("its header is incomplete")
    fields = dict(re.findall(r"(\w+) *= *(.*)", start[: end.end()].decode("latin1")))
    if end[1].upper() == b"LOCAL":
        name, available = "the file", path.stat().st_size - end.end()
    elif data := scan_files(path)[1:]:
        name, available = data[0].name, data[0].stat().st_size
    elif end[1].upper().startswith(b"LIST") or b"%" in end[1]:
        return  # one file for each slice
    else:
        raise InputError(f"its data file {end[1].decode('latin1')!r} is missing")
    widths = {"CHAR": 1, "SHORT": 2, "LONG_LONG": 8, "DOUBLE": 8}
    width = next((n for kind, n in widths.items() if kind in fields.get("ElementType", "")), 4)
    shape = [int(side) for side in re.findall(r"-?\d{1,18}", fields.get("DimSize", ""))]
    limits.check_size(shape, width)
    needed = math.prod(shape) * width
    if fields.get("CompressedData", "").strip().lower() == "true":
        stated = re.match(r"\d{1,18}", fields.get("CompressedDataSize", ""))
        needed = int(stated[0]) if stated else needed // limits.BEST_COMPRESSION
    if available < needed:
        raise damaged(f"{needed - available:,} bytes of voxels are missing", name)


def _read(path: Path, reader_name: str, choices: Choices) -> Scan:
    reader = sitk.ImageFileReader()
    reader.SetImageIO(reader_name)
    reader.SetFileName(str(path))
    with parsing():
        reader.ReadImageInformation()
    width = sitk.Image([1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
    detached = path.suffix.lower() in (".nhdr", ".mhd")
    shape = (*reader.GetSize(), reader.GetNumberOfComponents())
    limits.check_size(shape, width, None if detached else path.stat().st_size)
    with parsing():
        image = reader.Execute()
    return from_simpleitk(image, choices)


def from_simpleitk(image: Any, choices: Choices) -> Scan:
    """Take the chosen volume of a SimpleITK image. A vector's components count as volumes."""
    rank, data = image.GetDimension(), sitk.GetArrayViewFromImage(image)
    data = data.transpose(*reversed(range(rank)), *range(rank, data.ndim))
    data = np.array(data[choices.index_of_volume(data.shape if rank > 2 else image.GetSize())])
    affine = np.eye(4)
    affine[:3, :3] = (np.reshape(image.GetDirection(), (rank, rank)) * image.GetSpacing())[:3, :3]
    affine[:3, 3] = image.GetOrigin()[:3]
    return Scan(Volume(data, LPS_TO_RAS @ affine))
