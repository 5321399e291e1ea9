"""One way in for every kind of scan. Formats are told by content, not by name."""

from __future__ import annotations

import os
import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import SimpleITK as sitk

from ..core.errors import InputError, naming
from ..core.volume import Array, Volume
from . import limits
from .formats import itk_files, nibabel_files
from .formats.dicom import read_dicom
from .formats.dicom_files import is_dicom
from .scan import Choices, Scan

_SUFFIX = re.compile(
    r"\.(nii|hdr|img|mgz|mgh|nrrd|nhdr|mha|mhd|mnc|zip|dcm)(\.gz)?$", re.IGNORECASE
)
_FORMATS = "NIfTI, Analyze, MGZ, NRRD, MHA, MINC or DICOM"
_HEAD_MM = 30, 1200  # the least and most that a scan of a head measures along any axis


def scan_name(path: Path) -> str:
    """The name without its format's suffix. Other dots stay."""
    name = Path(os.path.abspath(path)).name  # noqa: PTH100 (resolve would follow links)
    return _SUFFIX.sub("", name) or "scan"


def scan_suffix(path: Path) -> str | None:
    match = _SUFFIX.search(path.name)
    return match and match[1].lower()


def read_volume(path: Path) -> Volume:
    """A template, a mask or a label image."""
    with naming(path):
        return _checked(_read_file(path, Choices())).volume


def read_scan(source: Any, affine: Array | None = None, choices: Choices | None = None) -> Scan:
    """From a path, a nibabel or SimpleITK image, or an array with its affine."""
    choices = choices or Choices()
    if isinstance(source, np.ndarray) == (affine is None):
        raise InputError("give an affine with an array, and only with an array")
    if isinstance(source, str | os.PathLike):
        scan = _read_file(Path(source), choices)
    elif isinstance(source, nib.spatialimages.SpatialImage):
        scan = _guarded(nibabel_files.from_nibabel, source, choices)
    elif isinstance(source, sitk.Image):
        scan = itk_files.from_simpleitk(source, choices)
    elif isinstance(source, np.ndarray):
        limits.check_size(source.shape, source.itemsize)
        scan = Scan(Volume(source[choices.index_of_volume(source.shape)], np.array(affine, float)))
    else:
        raise InputError(
            f"cannot segment a {type(source).__name__}; give a path, a nibabel or SimpleITK "
            "image, or an array"
        )
    if choices.series is not None and scan.dicom is None:
        raise InputError("--series is for DICOM input")
    scan = _checked(scan)
    _check_field_of_view(scan.volume)
    return scan


def as_seen(scan: Scan, choices: Choices) -> Volume:
    """The volume with the orientation that the user stated, if any. Outputs keep the file's."""
    directions = choices.directions()
    if directions is None:
        return scan.volume
    affine = np.eye(4)
    affine[:3, :3] = directions * scan.volume.spacing
    return Volume(scan.volume.data, affine)


def _guarded(reader: Any, *arguments: Any) -> Scan:
    try:
        scan: Scan = reader(*arguments)
    except InputError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"cannot be read ({error.strerror})") from error
    except MemoryError as error:
        raise InputError("there is not enough memory to read it; crop the scan") from error
    except (EOFError, zlib.error) as error:
        raise InputError("the file is truncated or damaged; copy it again") from error
    except Exception as error:  # each library fails in its own ways on a damaged file
        detail = (str(error).strip() or type(error).__name__).splitlines()[-1].strip()[:160]
        raise InputError(f"the file is truncated or damaged ({detail}); copy it again") from error
    return scan


def _read_file(path: Path, choices: Choices) -> Scan:
    return _guarded(_read_by_content, path, choices)


def _read_by_content(path: Path, choices: Choices) -> Scan:
    if path.is_dir():
        return read_dicom(path, choices)
    if not path.stat().st_size:
        raise InputError("the file is empty; copy it again")
    if scan_suffix(path) == "img":
        if (header := nibabel_files.sibling(path, ".hdr")) is None:
            raise InputError("its .hdr file is missing")
        path = header
    with nibabel_files.open_unpacked(path) as file:
        start = file.read(1 << 16)
    if start[128:132] != b"DICM" and (kind := nibabel_files.header_class(start)):
        return nibabel_files.read_nifti(path, kind, choices)
    if start.startswith(b"PK") or is_dicom(start):
        return read_dicom(path, choices)
    if start.startswith(b"\0\0\0\1"):
        return nibabel_files.read_mgh(path, choices)
    if start.startswith((b"CDF", b"\x89HDF")):
        return nibabel_files.read_minc(path, 1 if start.startswith(b"CDF") else 2, choices)
    if start.startswith(b"NRRD"):
        return itk_files.read_nrrd(path, start, choices)
    if re.search(rb"^NDims *=", start[:2048], re.MULTILINE):
        return itk_files.read_metaimage(path, start, choices)
    raise InputError(f"not a scan in a known format; use {_FORMATS}")


def _checked(scan: Scan) -> Scan:
    data, affine = scan.volume.data, np.asarray(scan.volume.affine, float)
    if data.dtype.kind not in "biuf":
        raise InputError(f"its voxels are {data.dtype}, not plain numbers; give a magnitude image")
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or any(affine[3] != (0, 0, 0, 1)):
        raise InputError("its affine is not a finite 4x4 matrix that ends in 0 0 0 1")
    volume = Volume(data.astype(data.dtype.newbyteorder("="), copy=False), affine)
    if not volume.voxel_volume > 0.5 * volume.spacing.prod():
        raise InputError(
            "its affine is degenerate: a voxel size is zero, or two axes nearly coincide"
        )
    return replace(scan, volume=volume)


def _check_field_of_view(volume: Volume) -> None:
    extent = volume.spacing * volume.shape
    measured = " x ".join(f"{side:.4g}" for side in extent)
    if extent.max() < 2 * _HEAD_MM[0] or extent.max() > _HEAD_MM[1]:
        raise InputError(
            f"it measures {measured} mm, which is no head; check its voxel size and units"
        )
    if extent.min() < _HEAD_MM[0] or min(volume.shape) < 8:
        raise InputError(
            f"it is nearly 2D ({volume.shape} voxels, {measured} mm); give a whole brain"
        )
