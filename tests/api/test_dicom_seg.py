import shutil
import subprocess

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

from slantrt.imaging.read import read_volume
from slantrt.imaging.scan import LPS_TO_RAS
from tests.support import dicom
from tests.support.shared import shared


def walk(item):
    yield item
    for child in item.get("ContentSequence", []):
        yield from walk(child)


@pytest.mark.parametrize("kind", ["real", "shuffled", "enhanced"])
def test_segmentation_and_report_read_back_and_validate(cli, tiny, head_file, tmp_path, kind):
    if kind == "real":
        shutil.unpack_archive(shared("data/dicom/siemens-2d-t1.zip"), tmp_path / "scan")
    else:
        head = read_volume(head_file)  # GDCM needs frames that end on whole bytes
        slices = dicom.slices_of(head.with_data(head.data[:80]))
        dicom.save(
            slices if kind == "shuffled" else [dicom.enhanced(slices[1::2] + slices[::2])],
            tmp_path / "scan",
        )
    assert cli("run", tmp_path / "scan", "--model", tiny, "--dicom-seg", "-o", tmp_path)[0] == 0
    labels, seg = nib.load(tmp_path / "scan_seg.nii.gz"), pydicom.dcmread(tmp_path / "scan_seg.dcm")
    sources = [
        pydicom.dcmread(p)
        for p in (tmp_path / "scan").rglob("*")
        if p.is_file() and pydicom.misc.is_dicom(p)
    ]

    # GDCM decodes the frames, and plain geometry puts them back.
    frames, rebuilt = (
        sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "scan_seg.dcm")),
        np.zeros(labels.shape),
    )
    for pixels, frame in zip(frames, seg.PerFrameFunctionalGroupsSequence, strict=True):
        corner = [*frame.PlanePositionSequence[0].ImagePositionPatient, 1]
        voxel = np.linalg.inv(labels.affine) @ LPS_TO_RAS @ corner
        assert np.allclose(voxel[:3], (0, 0, round(voxel[2])), atol=0.01)
        segment = seg.SegmentSequence[
            frame.SegmentIdentificationSequence[0].ReferencedSegmentNumber - 1
        ]
        rebuilt[..., round(voxel[2])][pixels.T > 0] = segment.SegmentedPropertyTypeCodeSequence[
            0
        ].CodeValue
    assert np.array_equal(rebuilt, labels.get_fdata())
    referenced = seg.ReferencedSeriesSequence[0].ReferencedInstanceSequence
    assert {one.ReferencedSOPInstanceUID for one in referenced} == {
        one.SOPInstanceUID for one in sources
    }

    report = pydicom.dcmread(tmp_path / "scan_sr.dcm")
    assert report.ContentTemplateSequence[0].TemplateIdentifier == "1500"
    volumes = [
        item.MeasuredValueSequence[0].NumericValue
        for item in walk(report)
        if item.ValueType == "NUM"
    ]
    size = abs(np.linalg.det(labels.affine))
    assert volumes == pytest.approx([(rebuilt == value).sum() * size for value in (1, 2)], rel=1e-5)

    if not shutil.which("dciodvfy"):
        pytest.skip("needs dciodvfy from dicom3tools")
    for name, expected in (("scan_seg.dcm", "Segmentation"), ("scan_sr.dcm", "ComprehensiveSR")):
        lines = subprocess.run(
            ["dciodvfy", tmp_path / name], capture_output=True, text=True
        ).stderr.splitlines()
        assert expected in lines
        assert [line for line in lines if "Error" in line] == []


def test_it_needs_dicom_input(cli, tiny, head_file, tmp_path):
    code, _, err = cli("run", head_file, "--model", tiny, "--dicom-seg", "-o", tmp_path)
    assert (code, "needs DICOM input" in err, list(tmp_path.iterdir())) == (2, True, [])
