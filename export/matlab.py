"""SLANT's intensity model, atlas_model.mat, in either of MATLAB's formats."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..core.errors import InputError, require
from ..core.volume import Array, Triple

_NAMES = ("brain_seg", "norm_regressand")


def read_harmonisation(path: Path, shape: Triple) -> tuple[Array, Array]:
    """The brain voxels on the template's own grid, and their reference intensities."""
    h5py = require("h5py", "export", "Reading atlas_model.mat")
    scipy_io = require("scipy.io", "export", "Reading atlas_model.mat")
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                brain, regressand = (np.asarray(file[name]).T for name in _NAMES)
        else:
            saved = scipy_io.loadmat(str(path), variable_names=_NAMES)
            brain, regressand = (saved[name] for name in _NAMES)
    except Exception as error:
        raise InputError(f"{path}: cannot read {' and '.join(_NAMES)} from it ({error})") from error
    if np.squeeze(brain).shape == (np.prod(shape),):
        brain = brain.reshape(shape, order="F")
    if brain.shape != shape:
        raise InputError(f"{path}: brain_seg is {brain.shape}, but the template is {shape}")
    if np.count_nonzero(brain > 0) != regressand.size:
        raise InputError(
            f"{path}: brain_seg has {np.count_nonzero(brain > 0)} voxels, "
            f"but norm_regressand has {regressand.size}"
        )
    return brain > 0, regressand.ravel().astype(np.float32)
