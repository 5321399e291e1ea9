"""MINC files, and nibabel images in memory."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.externals.netcdf import netcdf_file

from ...core.errors import InputError, require
from ...core.volume import Volume
from .. import limits
from ..scan import Choices, Scan, not_numbers
from .nifti import nifti_scan
from .nifti_header import header_layout
from .streams import open_unpacked, parsing, read_to_end


def read_minc(path: Path, version: int, choices: Choices) -> Scan:
    """Read a MINC-1 (NetCDF) or MINC-2 (HDF5) file."""
    with parsing(), ExitStack() as stack:
        if version == 1:
            file = stack.enter_context(open_unpacked(path))
            read_to_end(file)  # its parser loads everything, so measure it first
            file.seek(0)
            minc = nib.minc1.Minc1File(netcdf_file(file, mmap=False))
        else:
            h5py = require("h5py", "formats", "MINC-2")
            content = stack.enter_context(h5py.File(path, "r"))
            if "minc-2.0" not in content:
                raise InputError("it is an HDF5 file, but not MINC-2; convert it to NIfTI")
            minc = nib.minc2.Minc2File(content)
        shape = minc.get_data_shape()
        limits.check_size(shape[::-1], minc.get_data_dtype().itemsize)
        extra = len(shape) - 3  # MINC puts time first
        index = choices.index_of_volume((*shape[extra:], *shape[:extra]))
        data = minc.get_scaled_data((*index[3:], *index[:3]))
        return Scan(Volume(np.array(data), minc.get_affine()))


def from_nibabel(image: Any, choices: Choices) -> Scan:
    """Take the chosen volume of any of nibabel's spatial images."""
    dtype = image.dataobj.dtype
    limits.check_size(image.shape, dtype.itemsize)
    index = choices.index_of_volume(image.shape)
    if dtype.kind not in "biuf":
        raise not_numbers(dtype)
    with parsing():  # the voxels may still be on disk
        data = np.asarray(image.dataobj[index])
    if isinstance(image.header, nib.Nifti1Header):
        block = image.header.binaryblock
        return nifti_scan(data, np.frombuffer(block, header_layout(block), 1)[0], choices)
    if image.affine is None:
        raise InputError("the image has no affine; give an array with its affine instead")
    return Scan(Volume(data, image.affine))
