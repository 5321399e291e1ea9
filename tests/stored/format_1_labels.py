"""Scans whose labels from the bundle format-1 must never change.

Release 1.0.0 wrote format-1_labels.npz by running this file, so it uses only the public interface.
"""

import hashlib
import json
import shutil
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

import slantrt

HERE = Path(__file__).parent
LABELS = HERE / "format-1_labels.npz"


def with_bias_correction(folder):
    """A copy of the stored bundle, still in format 1, whose recipe has every step."""
    shutil.copytree(HERE / "format-1", folder)
    fields = json.loads((folder / "manifest.json").read_text())
    del fields["format"], fields["checksum"]
    fields["recipe"]["bias_correction"] = True
    checksum = hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()
    (folder / "manifest.json").write_text(json.dumps({"format": 1, "checksum": checksum, **fields}))
    return folder


def labels_by_scan(bundle):
    """Of the sample head at 2 mm: as it is, and with as much shading as 3 T scans often have."""
    head = nib.load(Path(slantrt.__file__).parent / "models/example.nii.gz").slicer[::2, ::2, ::2]
    even = head.get_fdata(dtype=np.float32)
    scans = {"even": even, "shaded": even * np.geomspace(1, 2.2, even.shape[1])[:, None]}
    with slantrt.Segmenter(bundle, device="cpu", precision="fp32") as segmenter:
        return {
            name: np.asarray(segmenter.segment(scan, affine=head.affine).labels)
            for name, scan in scans.items()
        }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        np.savez_compressed(LABELS, **labels_by_scan(with_bias_correction(Path(scratch) / "copy")))
