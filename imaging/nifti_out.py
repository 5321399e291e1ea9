"""NIfTI output that lies exactly on its input, whichever form a viewer believes."""

from __future__ import annotations

import gzip
import zlib
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ..core.volume import Volume, c_order

_MAKER = b"slantrt"
_GEOMETRY = (
    "qform_code", "sform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y",
    "qoffset_z", "srow_x", "srow_y", "srow_z",
)  # fmt: skip


def nifti_image(volume: Volume, like: Any = None) -> nib.Nifti1Image:
    """``like`` is the input's NIfTI header, if it had one."""
    header = nib.Nifti1Header()
    header.set_data_shape(volume.shape)
    header.set_data_dtype(volume.data.dtype)
    header["descrip"] = _MAKER
    if like is None:
        header.set_qform(volume.affine, "scanner")
        header.set_sform(volume.affine, "scanner")
        header.set_xyzt_units("mm")
    else:
        for field in _GEOMETRY:
            header[field] = like[field]
        header["pixdim"][:4] = -1 if like["pixdim"][0] < 0 else 1, *np.abs(like["pixdim"][1:4])
        header["xyzt_units"] = like["xyzt_units"] & 7
    image = nib.Nifti1Image(volume.data, header.get_best_affine(), header)
    image.header.set_slope_inter(1, 0)
    return image


def encode_nifti(volume: Volume, like: Any = None, level: int = 1) -> bytes:
    """The bytes of a .nii.gz file. Labels pack well at the fastest level."""
    stored = volume.with_data(c_order(volume.data.T).T)
    return gzip.compress(nifti_image(stored, like).to_bytes(), level, mtime=0)


def is_foreign(path: Path) -> bool:
    """Whether a .nii.gz file is there that another program wrote."""
    try:
        with gzip.open(path) as file:
            header = file.read(348)
    except (OSError, EOFError, zlib.error):
        return False
    return len(header) == 348 and not header[148:].startswith(_MAKER)
