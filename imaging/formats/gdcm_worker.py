"""Decodes compressed DICOM images with the GDCM library inside SimpleITK.

This file is run as a script, in a process of its own, because a damaged JPEG stream can crash GDCM
and makes it print. It therefore imports nothing from slantrt.
"""

from __future__ import annotations

import sys
from pathlib import Path


def decode_folder(folder: Path, count: int) -> None:
    """Write the pixels of 0.dcm, 1.dcm... to 0.npy, 1.npy..., up to the first that fails."""
    import numpy as np
    import SimpleITK as sitk

    (folder / "started").touch()
    for number in range(count):
        try:
            image = sitk.ReadImage(str(folder / f"{number}.dcm"), imageIO="GDCMImageIO")
        except RuntimeError:
            return
        np.save(folder / f"{number}.npy", sitk.GetArrayViewFromImage(image))


if __name__ == "__main__":
    decode_folder(Path(sys.argv[1]), int(sys.argv[2]))
