"""Philips PAR/REC and AFNI pairs, against nibabel and dcm2niix, from the samples in nibabel."""

import gzip
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from slantrt import InputError
from slantrt.core.volume import Volume
from slantrt.imaging.formats.names import header_of, scan_files, scan_name
from slantrt.imaging.read import read_scan, read_volume
from slantrt.imaging.resample import to_ras
from slantrt.imaging.scan import Choices
from tests.support.dicom import dcm2niix
from tests.support.garbling import refusals

SAMPLES = Path(nib.__file__).parent / "tests/data"
SAGITTAL = "Phantom_EPI_3mm_tra_-30AP_10RL_20FH_SENSE_14_1"
IMAGE_LINE = re.compile(r"^ *\d+ +\d.*\n", re.MULTILINE)


def parrec(folder, sample, change=lambda rows: rows):
    """A real header, with ``change`` applied to its images' fields, and random pixels."""
    text = (SAMPLES / f"{sample}.PAR").read_text()
    rows = change([line.split() for line in IMAGE_LINE.findall(text)])
    start = IMAGE_LINE.search(text).start()
    lines = "".join(" ".join(row) + "\n" for row in rows)
    (folder / "a.PAR").write_text(text[:start] + lines + IMAGE_LINE.sub("", text[start:]))
    shape = len(rows), int(rows[0][9]), int(rows[0][10])
    np.random.default_rng(0).integers(0, 4096, shape, "<u2").tofile(folder / "a.REC")
    return folder / "a.PAR"


def by_nibabel(path, frame=None, **options):
    image = nib.load(path, **options)
    return Volume(
        image.get_fdata()[..., frame] if image.ndim > 3 else image.get_fdata(), image.affine
    )


def same(found, expected, mm=0.01):
    found, expected = to_ras(found), to_ras(expected)
    scaled = expected.data * (found.data.max() / expected.data.max())
    return np.allclose(found.data, scaled, 1e-4) and np.allclose(
        found.affine, expected.affine, 0, mm
    )


@pytest.mark.parametrize(
    "sample", ["T1", "Phantom_EPI_3mm_cor_20APtrans_15RLrot_SENSE_15_1", SAGITTAL]
)
def test_each_slice_direction_matches_both_references(tmp_path, sample):
    scan = read_scan(path := parrec(tmp_path, sample))
    assert scan.warnings == ()
    assert np.allclose(scan.volume.data, by_nibabel(path).data)
    assert same(scan.volume, by_nibabel(path))
    assert same(scan.volume, dcm2niix(path, tmp_path), mm=0.1)


def test_sagittal_slices_numbered_backwards_keep_their_sides(tmp_path):
    def backwards(rows):
        return [[str(len(rows) - i), *row[1:]] for i, row in enumerate(rows)][::-1]

    expected = by_nibabel(parrec(tmp_path, SAGITTAL))
    scan = read_scan(parrec(tmp_path, SAGITTAL, backwards))
    assert same(scan.volume, expected)
    assert "against the usual direction" in scan.warnings[0]


def test_the_first_magnitude_echo_is_taken(tmp_path):
    scan = read_scan(path := parrec(tmp_path, "T1_3echo_mag_real_imag_phase"))
    assert same(scan.volume, by_nibabel(path, 0, strict_sort=True))
    assert "of 3 echoes" in scan.warnings[1]
    last = read_scan(path, choices=Choices(frame=2)).volume
    assert same(last, by_nibabel(path, 2, strict_sort=True))


def test_a_real_dynamic_series_needs_a_frame():
    path = SAMPLES / "phantom_varscale.REC"
    with pytest.raises(InputError, match="4D series of 3 volumes"):
        read_scan(path)
    assert same(read_scan(path, choices=Choices(frame=1)).volume, by_nibabel(path, 1))


def test_a_par_file_from_windows_with_a_new_field(tmp_path):
    expected = by_nibabel(path := parrec(tmp_path, "T1"))
    text = path.read_text().replace(".    Technique", ".    Novelty : é\n.    Technique")
    path.write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    assert same(read_volume(path), expected)


def test_a_par_file_that_lacks_a_slice_is_refused(tmp_path):
    with pytest.raises(InputError, match="each of its 10 slices"):
        read_scan(parrec(tmp_path, "T1", lambda rows: rows[:-1]))


def afni(folder, change=lambda text: text):
    shutil.copy(SAMPLES / "scaled+tlrc.BRIK", folder / "a.BRIK")
    (folder / "a.HEAD").write_bytes(change((SAMPLES / "scaled+tlrc.HEAD").read_text()).encode())
    return folder / "a.HEAD"


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: text.replace("IJK_TO_DICOM_REAL", "UNUSED").replace("BYTEORDER", "UNUSED"),
        lambda text: text.replace("\n", "\r\n") + "\r\n\r\n",
    ],
    ids=["as it is", "from before oblique datasets", "from Windows"],
)
def test_an_afni_dataset(tmp_path, change):
    scan, expected = read_scan(afni(tmp_path, change)), by_nibabel(SAMPLES / "scaled+tlrc.HEAD", 0)
    assert np.array_equal(scan.volume.data, expected.data)
    assert np.array_equal(scan.volume.affine, expected.affine)
    assert scan.warnings == ()


def test_compressed_sub_bricks():
    path = SAMPLES / "example4d+orig.BRIK.gz"
    assert same(read_scan(path, choices=Choices(frame=2)).volume, by_nibabel(path, 2))


def test_afni_attributes_that_disagree_about_the_sides_warn(tmp_path):
    path = afni(tmp_path, lambda text: re.sub(r"(DELTA\s+count = 3\s+)-3", r"\g<1>3", text))
    assert "sides may be swapped" in read_scan(path).warnings[0]


PAIRS = pytest.mark.parametrize("write", [afni, lambda folder: parrec(folder, "T1")])


@PAIRS
def test_either_half_names_the_pair_and_a_faulty_half_is_named(tmp_path, write):
    header, voxels = scan_files(write(tmp_path))
    assert (header_of(voxels), scan_name(voxels)) == (header, "a")
    expected, content = read_volume(header), voxels.read_bytes()
    voxels.write_bytes(content[:-10])
    with pytest.raises(InputError, match=f"{voxels.name} is truncated"):
        read_scan(header)
    voxels.unlink()
    with pytest.raises(InputError, match=f"its {voxels.suffix} file is missing"):
        read_scan(header)
    (packed := tmp_path / f"{voxels.name.lower()}.gz").write_bytes(gzip.compress(content, 1))
    assert same(read_volume(packed), expected)


@PAIRS
@pytest.mark.filterwarnings("ignore")
def test_a_garbled_header_is_never_blamed_on_a_bug(tmp_path, write):
    path = write(tmp_path)
    assert refusals(path, lambda: read_scan(path), rounds=100) > 0
