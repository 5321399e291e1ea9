"""MRD images as a volume, and labels as MRD images on the same geometry."""

from __future__ import annotations

import json
from collections.abc import Iterator

import ismrmrd
import numpy as np

from ..api.result import Result
from ..core.errors import InputError
from ..core.volume import Array, Volume
from ..imaging.formats.stack import stack_slices


def to_volume(images: list[ismrmrd.Image]) -> tuple[Volume, Array]:
    """The volume (read, phase, slice), and each received slice's index on its third axis."""
    if any(image.data.shape[0] != 1 for image in images):
        raise InputError("the images have several channels; combine the coils first")
    if len({image.data.shape[2:] for image in images}) > 1:
        raise InputError("the slices differ in size")
    corners, steps = [], []
    for image in images:
        size = np.array(image.data.shape[:0:-1])
        axes = np.array([image.read_dir[:], image.phase_dir[:], image.slice_dir[:]], float)
        axes *= (np.array(image.field_of_view[:]) / size)[:, None]
        first = np.array(image.position[:]) - (size - 1) / 2 @ axes  # position is the centre
        corners += [first + k * axes[2] for k in range(size[2])]
        steps += [axes[:2]] * size[2]
    order, affine = stack_slices(np.array(corners), np.array(steps))
    data = np.concatenate([image.data[0] for image in images])[order]
    return Volume((np.abs(data) if np.iscomplexobj(data) else data).T, affine), np.argsort(order)


def summary(result: Result) -> str:
    volumes = [
        {"label": value, "name": result.names[value], "mm3": round(volume, 2)}
        for value, volume in result.volumes.items()
    ]
    return json.dumps({"qc_passed": result.passed, "warnings": result.warnings, "volumes": volumes})


def to_images(
    result: Result, sources: list[ismrmrd.Image], places: Array, series: int
) -> Iterator[ismrmrd.Image]:
    """One label image for each source image, with its header."""
    top = max(result.names)
    if top > np.iinfo(np.int16).max:
        raise InputError(f"label {top} does not fit MRD's 16-bit images")
    slices = result.labels.T[places].astype(np.int16)
    ends = np.cumsum([source.data.shape[1] for source in sources])
    for source, labels in zip(sources, np.split(slices, ends[:-1]), strict=True):
        header = source.getHead()
        header.data_type, header.image_type = ismrmrd.DATATYPE_SHORT, ismrmrd.IMTYPE_MAGNITUDE
        header.image_series_index, header.attribute_string_len = series, 0
        image = ismrmrd.Image(header)
        image.data[0] = labels
        image.meta = dict(source.meta) | {
            "DataRole": "Image",
            "Keep_image_geometry": "1",
            "ImageProcessingHistory": ["SLANTRT"],
            "WindowCenter": str(top // 2),
            "WindowWidth": str(top + 1),
            # The operator sees these two in the series list and on the image.
            "SequenceDescriptionAdditional": "slantrt" if result.passed else "slantrt_QC_FAILED",
            "ImageComments": "slantrt labels, for research use"
            if result.passed
            else "QUALITY CHECK FAILED. " + " ".join(result.warnings),
        }
        yield image
