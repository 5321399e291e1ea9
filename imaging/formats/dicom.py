"""A DICOM series, classic or enhanced multi-frame, as a volume."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, require
from ...core.volume import Array, Volume
from .. import limits
from ..scan import Choices, Scan
from .dicom_files import Instance, choose_series, describe, find_series
from .stack import stack_slices

# Where an enhanced file keeps what a classic one has at the top level.
_GROUPS = {
    "ImagePositionPatient": "PlanePositionSequence",
    "ImageOrientationPatient": "PlaneOrientationSequence",
    "PixelSpacing": "PixelMeasuresSequence",
    "RescaleSlope": "PixelValueTransformationSequence",
    "RescaleIntercept": "PixelValueTransformationSequence",
}


@dataclass(frozen=True, eq=False)
class Series:
    headers: list[Any]  # of the source files
    slices: Array  # for each of their frames in turn, its index on the volume's third axis


def _attribute(instance: Instance, frame: int, name: str, default: float | None = None) -> Array:
    header = instance.header
    groups = [
        *header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *header.get("SharedFunctionalGroupsSequence", []),
    ]
    for holder in (*(item for group in groups for item in group.get(_GROUPS[name], [])), header):
        if holder.get(name) not in (None, ""):
            return np.array(holder.get(name), float)
    if default is None:
        raise InputError(f"{instance.name} has no {name}, so it cannot be placed")
    return np.array(default)


def read_dicom(path: Path, choices: Choices) -> Scan:
    with ExitStack() as stack:
        found = find_series(path, stack)
        series = choose_series(found, choices.series)
        counts = [int(one.header.get("NumberOfFrames") or 1) for one in series]
        sizes = {
            (one.header.Columns, one.header.Rows, one.header.SamplesPerPixel) for one in series
        }
        columns, rows, samples = sizes.pop()
        if sizes or samples != 1:
            raise InputError("its slices differ in size, or are in colour")
        limits.check_size((columns, rows, sum(counts)), 4)
        limits.check_file_count(sum(counts))
        frames = [(one, i) for one, count in zip(series, counts, strict=True) for i in range(count)]
        corners, directions, spacings = (
            np.stack([_attribute(*frame, name) for frame in frames]) for name in list(_GROUPS)[:3]
        )
        steps = directions.reshape(-1, 2, 3) * spacings[:, ::-1, None]  # rows' spacing comes first
        order, affine = stack_slices(corners, steps)
        choices.index_of_volume((columns, rows, len(frames)))

        data, places = np.empty((len(frames), rows, columns), np.float32), np.argsort(order)
        remaining = iter(places)
        for instance in series:
            for i, pixels in enumerate(_pixels(instance).reshape(-1, rows, columns)):
                slope = _attribute(instance, i, "RescaleSlope", 1.0) or 1.0
                data[next(remaining)] = pixels * slope + _attribute(
                    instance, i, "RescaleIntercept", 0.0
                )
    chosen = len(found) > 1 and choices.series is None
    warnings = (f"of {len(found)} series, {describe(series)} was taken as the T1",) * chosen
    return Scan(Volume(data.T, affine), warnings, dicom=Series([i.header for i in series], places))


def _pixels(instance: Instance) -> Array:
    pydicom = require("pydicom", "dicom", "DICOM")
    with instance.open() as file:
        dataset = pydicom.dcmread(file, force=True)
    dataset.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
    try:
        pixels = np.asarray(dataset.pixel_array)
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"{instance.name} is compressed as {dataset.file_meta.TransferSyntaxUID.name} and "
            "could not be decoded; pip install 'pylibjpeg[all]' adds decoders"
        ) from error
    except (ValueError, AttributeError) as error:
        raise InputError(f"{instance.name} is truncated; export the series again") from error
    expected = int(dataset.get("NumberOfFrames") or 1) * dataset.Rows * dataset.Columns
    if pixels.size != expected:
        raise InputError(f"{instance.name} has {pixels.size} pixels, but declares {expected}")
    return pixels
