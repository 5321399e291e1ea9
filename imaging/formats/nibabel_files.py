"""NIfTI-1 and -2, Analyze, MGH and MINC."""

from __future__ import annotations

import gzip
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.externals.netcdf import netcdf_file

from ...core.errors import InputError, require
from ...core.volume import Array, Volume
from .. import limits
from ..scan import Choices, Scan, no_orientation

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's code for metres and microns
_ANALYZE = (
    "Analyze files do not record left and right: the usual radiological order (LAS) was "
    "assumed. If it is wrong, the sides are swapped; use --orientation"
)


def open_unpacked(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")  # type: ignore[return-value]


def header_class(start: bytes) -> Any:
    """The NIfTI or Analyze header that a file's first bytes hold, if any."""
    sizes = {int.from_bytes(start[:4], order) for order in ("little", "big")}
    if 540 in sizes:
        return nib.Nifti2Header
    if 348 in sizes:
        return nib.Nifti1Header if start[344:347] in (b"n+1", b"ni1") else nib.Spm2AnalyzeHeader
    return None


def sibling(path: Path, suffix: str) -> Path | None:
    """The other half of a pair, in any letter case, packed or not."""
    stem = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
    endings = (suffix, suffix.upper(), f"{suffix}.gz", f"{suffix.upper()}.GZ")
    return next(filter(Path.exists, (path.with_name(stem + ending) for ending in endings)), None)


def read_nifti(path: Path, kind: Any, choices: Choices) -> Scan:
    with open_unpacked(path) as file:
        # Unchecked, because nibabel's checks log, and silently alter the geometry.
        header = kind(file.read(kind.template_dtype.itemsize), check=False)
    single = kind is not nib.Spm2AnalyzeHeader and header["magic"].item()[:2] == b"n+"
    voxels = path if single else sibling(path, ".img")
    if voxels is None:
        raise InputError("its .img file is missing")
    slope, intercept = _scaling(header)
    offset = max(header.get_data_offset(), kind.template_dtype.itemsize + 4 if single else 0)
    layout = header.get_data_shape(), header.get_data_dtype(), offset, slope, intercept
    limits.check_size(layout[0], layout[1].itemsize, voxels.stat().st_size)
    with open_unpacked(voxels) as file:
        data = _voxels(ArrayProxy(file, layout, mmap=False), choices)
        _read_to_end(file)
    if kind is not nib.Spm2AnalyzeHeader:
        return _nifti_scan(data, header, choices)
    if matrix := sibling(path, ".mat"):
        return Scan(Volume(data, _spm_affine(matrix)))
    return Scan(Volume(data, header.get_best_affine()), () if choices.orientation else (_ANALYZE,))


def _scaling(header: Any) -> tuple[float, float]:
    slope = float(header["scl_slope"])
    intercept = float(header["scl_inter"])
    if slope == 0 or not np.isfinite(slope):
        return 1.0, 0.0
    return slope, intercept if np.isfinite(intercept) else 0.0


def _spm_affine(path: Path) -> Array:
    saved = require("scipy.io", "formats", "An SPM .mat file").loadmat(str(path))
    affine = saved["mat"] if "mat" in saved else np.diag([-1, 1, 1, 1]) @ saved["M"]
    affine = np.array(affine.reshape(4, 4, -1)[..., 0], float)
    affine[:, 3] += affine[:, :3].sum(axis=1)  # MATLAB counts voxels from one
    return affine


def read_mgh(path: Path, choices: Choices) -> Scan:
    with open_unpacked(path) as file:
        start = file.read(284)
        header = nib.freesurfer.mghformat.MGHHeader(start[:90].ljust(110, b"\0"), check=False)
        if start[28:30] == b"\0\0" and choices.directions() is None:
            raise no_orientation("its header says that the orientation is unknown")
        layout = header.get_data_shape(), header.get_data_dtype(), 284
        limits.check_size(layout[0], layout[1].itemsize, path.stat().st_size)
        data = _voxels(ArrayProxy(file, layout, mmap=False), choices)
        _read_to_end(file)
    return Scan(Volume(data, header.get_affine()))


def read_minc(path: Path, version: int, choices: Choices) -> Scan:
    with ExitStack() as stack:
        if version == 1:
            file = stack.enter_context(open_unpacked(path))
            _read_to_end(file)  # its parser loads everything, so measure it first
            file.seek(0)
            minc = nib.minc1.Minc1File(netcdf_file(file, mmap=False))
        else:
            h5py = require("h5py", "formats", "MINC-2")
            minc = nib.minc2.Minc2File(stack.enter_context(h5py.File(path, "r")))
        shape = minc.get_data_shape()
        limits.check_size(shape[::-1], minc.get_data_dtype().itemsize)
        extra = len(shape) - 3  # MINC puts time first
        index = choices.index_of_volume((*shape[extra:], *shape[:extra]))
        data = minc.get_scaled_data((*index[3:], *index[:3]))
        return Scan(Volume(np.array(data), minc.get_affine()))


def from_nibabel(image: Any, choices: Choices) -> Scan:
    limits.check_size(image.shape, image.dataobj.dtype.itemsize)
    data = _voxels(image.dataobj, choices)
    if isinstance(image.header, nib.Nifti1Header):
        return _nifti_scan(data, image.header.copy(), choices)
    if image.affine is None:
        raise InputError("the image has no affine; give an array with its affine instead")
    return Scan(Volume(data, image.affine))


def _voxels(proxy: Any, choices: Choices) -> Array:
    index = choices.index_of_volume(proxy.shape)
    if proxy.dtype.kind not in "biuf":
        raise InputError(f"its voxels are {proxy.dtype}, not plain numbers; give a magnitude image")
    return np.asarray(proxy[index])


def _read_to_end(file: IO[bytes]) -> None:
    """Only there does gzip check its checksum."""
    while file.read(1 << 22):
        limits.check_unpacked(file.tell())


def _nifti_scan(data: Array, header: Any, choices: Choices) -> Scan:
    affine, warnings = _nifti_affine(header, choices)
    scale = _MILLIMETRES.get(int(header["xyzt_units"]) & 7, 1.0)
    return Scan(Volume(data, np.diag([scale, scale, scale, 1]) @ affine), warnings, header)


def _forms(header: Any) -> dict[str, Array]:
    """The forms that are set and usable."""
    forms = {"sform": header.get_sform()} if header["sform_code"] > 0 else {}
    if header["qform_code"] > 0:
        header = header.copy()
        header["pixdim"][:4] = -1 if header["pixdim"][0] < 0 else 1, *abs(header["pixdim"][1:4])
        header.quaternion_threshold = -1e-3  # as written by tools that round carelessly
        try:
            forms["qform"] = header.get_qform()
        except ValueError:
            if not forms:
                raise
    return {k: v for k, v in forms.items() if np.isfinite(v).all() and np.linalg.det(v) != 0}


def _nifti_affine(header: Any, choices: Choices) -> tuple[Array, tuple[str, ...]]:
    forms = _forms(header)
    if choices.directions() is not None:
        return next(iter(forms.values()), np.diag([*abs(header["pixdim"][1:4]), 1.0])), ()
    if choices.orientation:
        if choices.orientation not in forms:
            raise InputError(f"its {choices.orientation} is not set")
        return forms[choices.orientation], ()
    if not forms:
        raise no_orientation("neither its qform nor its sform is set and usable")
    sform, qform = forms.get("sform"), forms.get("qform")
    if sform is None or qform is None:
        return next(iter(forms.values())), ()
    sizes = [np.linalg.norm(form[:3, :3], axis=0) for form in (sform, qform)]
    if np.allclose(sform / sizes[0].min(), qform / sizes[0].min(), atol=0.02):
        return sform, ()
    cosines = (sform[:3, :3] * qform[:3, :3]).sum(axis=0) / sizes[0] / sizes[1]
    if cosines.min() < 0.5:
        codes = ["".join(nib.aff2axcodes(form)) for form in (qform, sform)]
        raise InputError(
            f"its qform ({codes[0]}) and sform ({codes[1]}) disagree about the orientation; "
            "choose one with --orientation qform or --orientation sform"
        )
    # An sform that rescales leads to a template, and would give that template's volumes.
    chosen = "sform" if np.allclose(sizes[0], sizes[1], rtol=0.005) else "qform"
    return forms[chosen], (f"the qform and sform disagree; the {chosen} was used",)
