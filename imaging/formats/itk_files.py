"""NRRD and MetaImage files, and SimpleITK images."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from ...core.errors import InputError
from ...core.volume import Volume
from .. import limits
from ..scan import LPS_TO_RAS, Choices, Scan, no_orientation

_ANATOMICAL_SPACE = re.compile(rb"^space: *(right|left|[RL][AP]S)", re.IGNORECASE | re.MULTILINE)


def read_nrrd(path: Path, start: bytes, choices: Choices) -> Scan:
    if not _ANATOMICAL_SPACE.search(start) and choices.directions() is None:
        raise no_orientation("its header names no anatomical space")
    return _read(path, "NrrdImageIO", choices)


def read_metaimage(path: Path, start: bytes, choices: Choices) -> Scan:
    _check_length(path, start)
    return _read(path, "MetaImageIO", choices)


def _check_length(path: Path, start: bytes) -> None:
    """ITK would print its complaint about a short file, or fill the rest with zeros."""
    end = re.search(rb"ElementDataFile *= *(.*?)\r?\n", start)
    if end is None:
        raise InputError("its header is truncated")
    fields = dict(re.findall(r"(\w+) *= *(.*)", start[: end.end()].decode("latin1")))
    if end[1].upper() != b"LOCAL":
        return
    widths = {"CHAR": 1, "SHORT": 2, "LONG_LONG": 8, "DOUBLE": 8}
    width = next((n for name, n in widths.items() if name in fields.get("ElementType", "")), 4)
    shape = [int(side) for side in fields["DimSize"].split()]
    limits.check_size(shape, width)
    needed = int(np.prod(shape)) * width
    if fields.get("CompressedData", "").strip().lower() == "true":
        needed = int(fields.get("CompressedDataSize", needed // 1100))
    if path.stat().st_size - end.end() < needed:
        raise EOFError


def _read(path: Path, reader_name: str, choices: Choices) -> Scan:
    reader = sitk.ImageFileReader()
    reader.SetImageIO(reader_name)
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    width = sitk.Image([1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
    detached = path.suffix.lower() in (".nhdr", ".mhd")
    shape = (*reader.GetSize(), reader.GetNumberOfComponents())
    limits.check_size(shape, width, None if detached else path.stat().st_size)
    return from_simpleitk(reader.Execute(), choices)


def from_simpleitk(image: Any, choices: Choices) -> Scan:
    rank, data = image.GetDimension(), sitk.GetArrayViewFromImage(image)
    data = data.transpose(*reversed(range(rank)), *range(rank, data.ndim))
    data = np.array(data[choices.index_of_volume(data.shape if rank > 2 else image.GetSize())])
    affine = np.eye(4)
    affine[:3, :3] = (np.reshape(image.GetDirection(), (rank, rank)) * image.GetSpacing())[:3, :3]
    affine[:3, 3] = image.GetOrigin()[:3]
    return Scan(Volume(data, LPS_TO_RAS @ affine))
