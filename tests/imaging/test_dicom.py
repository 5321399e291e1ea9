import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pydicom
import pytest

from slantrt import InputError
from slantrt.core.volume import Volume, grid_affine
from slantrt.imaging import limits
from slantrt.imaging.pose_search import rotation
from slantrt.imaging.read import read_scan, read_volume
from slantrt.imaging.resample import to_ras
from slantrt.imaging.scan import Choices
from tests.support import dicom
from tests.support.shared import shared

AFFINE = grid_affine(1, (40, -70, 9))
AFFINE[:3, :3] = rotation((20, 10, -15)) * (-8, 9, 7)
HEAD = Volume(np.random.default_rng(0).integers(0, 60000, (14, 12, 16)), AFFINE)


def same(found, expected):
    found, expected = to_ras(found), to_ras(expected)
    return np.array_equal(found.data, expected.data) and np.allclose(
        found.affine, expected.affine, atol=0.01
    )


def dcm2niix(folder, out):
    program = shutil.which("dcm2niix", path=Path(sys.executable).parent) or shutil.which("dcm2niix")
    subprocess.run(
        [program, "-f", "converted", "-l", "o", "-o", out, folder], check=True, capture_output=True
    )
    return read_volume(out / "converted.nii")


def test_a_real_series_matches_dcm2niix(tmp_path):
    source = shared("data/dicom/siemens-2d-t1.zip")
    shutil.unpack_archive(source, tmp_path / "series")
    expected = dcm2niix(tmp_path / "series", tmp_path)
    assert same(read_scan(source).volume, expected)
    assert same(read_scan(tmp_path / "series").volume, expected)


def test_an_oblique_series_is_sorted_by_geometry_alone(tmp_path):
    slices = dicom.slices_of(HEAD)
    dicom.save(slices, tmp_path / "true")
    assert same(dcm2niix(tmp_path / "true", tmp_path), HEAD)
    for one in slices:
        one.InstanceNumber = 1
    dicom.save(slices, tmp_path / "a/b")
    (tmp_path / "a/README").write_text("not an image")
    assert same(read_scan(tmp_path / "a").volume, HEAD)


def test_an_enhanced_file_with_shuffled_frames(tmp_path):
    slices = dicom.slices_of(HEAD)
    (path,) = dicom.save([dicom.enhanced(slices[1::2] + slices[::2])], tmp_path)
    assert same(read_scan(path).volume, HEAD)


def test_each_slice_has_its_own_scaling(tmp_path):
    slices = dicom.slices_of(HEAD)
    slices[3].RescaleSlope, slices[3].RescaleIntercept = 2, -1
    dicom.save(slices, tmp_path)
    expected = HEAD.data.copy()
    expected[..., 3] = expected[..., 3] * 2 - 1
    assert same(read_scan(tmp_path).volume, HEAD.with_data(expected))


def test_the_one_clear_t1_is_picked_and_otherwise_they_are_listed(tmp_path):
    other = HEAD.with_data(HEAD.data // 2)
    dicom.save(dicom.slices_of(other, "t2_flair", 1), tmp_path, "a")
    dicom.save(dicom.slices_of(other, "t1_localizer", 2)[:3], tmp_path, "b")
    dicom.save(dicom.slices_of(HEAD, "Sag T1 MPRAGE", 3), tmp_path, "c")
    assert same(read_scan(tmp_path).volume, HEAD)
    assert "3 ('Sag T1 MPRAGE', 16 slices) was taken" in read_scan(tmp_path).warnings[0]
    dicom.save(dicom.slices_of(other, "t1_again", 4), tmp_path, "d")
    with pytest.raises(InputError, match=r"--series: 1 \('t2_flair', 16 slices\), .*t1_again"):
        read_scan(tmp_path)
    for name in ("4", "t1_again"):
        assert same(read_scan(tmp_path, choices=Choices(series=name)).volume, other)


def move(path):
    dataset = pydicom.dcmread(path)
    dataset.ImagePositionPatient[0] = round(dataset.ImagePositionPatient[0] + 4, 3)
    dataset.save_as(path)


@pytest.mark.parametrize(
    ("position", "spoil", "cause"),
    [
        (5, Path.unlink, "missing slices between"),
        (5, move, "unevenly spaced or shifted"),
        (0, lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (0, lambda path: path.write_bytes(path.read_bytes()[:500]), "truncated"),
        (0, lambda path: path.write_bytes(b""), "empty"),
    ],
)
def test_a_spoiled_series_is_refused(tmp_path, position, spoil, cause):
    spoil(dicom.save(dicom.slices_of(HEAD), tmp_path)[position])
    with pytest.raises(InputError, match=cause):
        read_scan(tmp_path)


def test_one_slice_is_not_a_scan(tmp_path):
    with pytest.raises(InputError, match="single 2D slice"):
        read_scan(dicom.save(dicom.slices_of(HEAD), tmp_path)[0])


def test_zip_paths_and_file_counts_are_checked(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("../escape", "x")
    with pytest.raises(InputError, match="leads outside the zip"):
        read_scan(tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        for i in range(limits.MAX_FILES + 1):
            archive.writestr(str(i), "")
    with pytest.raises(InputError, match="more files than the limit"):
        read_scan(tmp_path / "b.zip")
