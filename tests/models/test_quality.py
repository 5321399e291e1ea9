"""Good scans pass the quality checks, and bad ones do not."""

import numpy as np
import pytest

from slantrt.core.labels import braincolor
from slantrt.imaging.read import read_volume
from slantrt.report import quality
from tests.support.shared import shared


def failures(result):
    return {check["name"] for check in result.record["qc"]["checks"] if check["status"] == "fail"}


@pytest.mark.parametrize(
    "name",
    [
        "heads/niivue_t1.nii.gz",
        "clinical/ms01_study1_t1.nii.gz",
        "clinical/ms12_study1_t1.nii.gz",
        "ixi-2mm/IXI174-HH-1571_t1.nii.gz",
        "dicom/siemens-2d-t1.zip",
    ],
)
def test_good_scans_pass_with_left_on_the_left(lite, name):
    result = lite.segment(shared(f"data/{name}"))
    assert failures(result) == set()
    assert ("cuts off" in " ".join(result.warnings)) or "ms01" not in name
    to_template = np.linalg.inv(result.record["template_to_scan"]) @ result.affine
    right, left = (to_template[0] @ [*np.argwhere(result.labels == v).mean(0), 1] for v in (47, 48))
    assert left < -20 < 20 < right


def test_a_proton_density_scan_fails_with_exit_code_3(cli, tiny, tmp_path):
    code, _, err = cli(
        "run", shared("data/clinical/not-t1_pd.nii.gz"), "--model", tiny, "-o", tmp_path
    )
    assert code == 3
    assert "QUALITY CHECK FAILED: The contrast does not look T1-weighted" in err
    assert (tmp_path / "not-t1_pd_seg.nii.gz").exists()


def test_noise_fails(quick):
    noise = np.abs(np.random.default_rng(0).normal(size=(90, 100, 80))) ** 3
    assert "registration" in failures(quick.segment(noise, np.diag([2, 2, 2, 1])))


@pytest.mark.parametrize(
    "axes",
    [(1, -2, 3), (1, 2, -3), (-1, -2, 3), (1, 3, 2), (1, -3, 2), (2, 1, 3), (3, 2, 1), (2, 3, 1)],
    ids=str,
)
def test_a_wrongly_oriented_header_fails(quick, head_file, axes):
    head, wrong = read_volume(head_file), np.eye(4)
    wrong[:3, :3] = np.eye(3)[np.abs(axes) - 1] * np.sign(axes)[:, None]
    assert "orientation" in failures(quick.segment(head.data, wrong @ head.affine))


def test_a_wrong_voxel_size_and_half_a_head_fail(quick, head_file):
    head = read_volume(head_file)
    assert failures(quick.segment(head.data, np.diag([1, 1, 1.7, 1]) @ head.affine))
    assert "field_of_view" in failures(quick.segment(head.data[:, :, :48], head.affine))


def test_implausible_labels_fail():
    def failed(changes, share=0.99):
        volumes = {label.value: 6000.0 for label in braincolor().regions} | {44: 22e4, 45: 22e4}
        checks = quality.check_labels(volumes | changes, braincolor(), share)
        return {check.name for check in checks if check.status == "fail"}

    assert failed({}) == set()
    assert failed({}, share=0.5) == {"holes"}
    assert failed({44: 1e4, 45: 1e4}) == {"volumes"}
    assert failed({44: 35e4, 45: 5e4}) == {"symmetry"}
    assert failed(dict.fromkeys(range(140, 156), 0)) == {"missing_regions"}
    assert quality.check_agreement({4: 0.6, 11: 0.7}, braincolor())[0].status == "fail"
