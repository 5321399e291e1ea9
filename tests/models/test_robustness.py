"""A head, damaged in the ways that break such tools, still gives its own labels.

Differences that reading removes altogether are in imaging/test_formats.py.
"""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from slantrt import models
from slantrt.core.volume import Volume, grid_affine
from slantrt.imaging.pose_search import rotation
from slantrt.imaging.read import read_volume
from slantrt.imaging.resample import block_mean, resample, resample_labels
from slantrt.report.metrics import dice_by_label
from tests.support.shared import ROOT, mean_dice

RNG = np.random.default_rng
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def head():
    real = ROOT / "data/heads/colin27_t1.nii.gz"
    volume = read_volume(real if real.exists() else models.EXAMPLE)
    return volume.with_data(volume.data.astype(np.float32))


@pytest.fixture(scope="module")
def expected(head, lite):
    return lite.segment(head.data, head.affine).labels


def tilted_oblique_and_far_away(head, labels):
    motion = grid_affine(1, (2000, -900, 500))
    motion[:3, :3] = rotation((40, 0, 0)) + RNG(0).normal(0, 1e-3, (3, 3))
    return Volume(head.data, motion @ head.affine), labels


def with_neck_and_shoulders(head, labels):
    widths = (70, 70), (10, 10), (130, 20)
    data = np.pad(head.data, widths)
    x, y, z = np.ogrid[: data.shape[0], : data.shape[1], :130]
    body = (((x - 160) / np.where(z < 60, 155, 55)) ** 2 + ((y - 95) / 60) ** 2) < 1
    texture = ndimage.zoom(
        RNG(0).random((20, 15, 10)), np.divide(body.shape, (20, 15, 10)), order=1
    )
    data[..., :130] = body * texture * head.data.max() * 0.8
    return Volume(data, head.affine @ grid_affine(1, (-70, -10, -130))), np.pad(labels, widths)


def with_nan_inf_and_bright_voxels(head, labels):
    data = head.data - 300
    for seed, value in enumerate((np.nan, np.inf, -np.inf, 1e9)):
        data.flat[RNG(seed).integers(0, data.size, 300)] = value
    return head.with_data(data), labels


def with_an_mp2rage_background(head, labels):
    white = np.median(head.data[labels == 44])
    air = ndimage.binary_opening(head.data < 0.15 * white) & ~ndimage.binary_dilation(
        labels > 0, iterations=2
    )
    noise = RNG(0).uniform(0, 1.25 * white, head.shape)
    return head.with_data(np.where(air, noise, np.minimum(head.data, 1.25 * white))), labels


def stripped(head, labels):
    brain = ndimage.binary_fill_holes(ndimage.binary_dilation(labels > 0, iterations=3))
    return head.with_data(head.data * brain), labels


def defaced(head, labels):
    _, y, z = np.ogrid[:1, : head.shape[1], : head.shape[2]]
    face = (y - 1.2 * z > 135) & ~ndimage.binary_dilation(labels > 0, iterations=3)
    return head.with_data(head.data * ~face), labels


def at_half_a_millimetre(head, labels):
    grid = tuple(2 * side for side in head.shape), head.affine @ grid_affine(0.5, -0.25)
    return resample(head, *grid, order=0), labels


@pytest.mark.parametrize(
    "damage",
    [
        tilted_oblique_and_far_away,
        with_neck_and_shoulders,
        with_nan_inf_and_bright_voxels,
        with_an_mp2rage_background,
        stripped,
        defaced,
        at_half_a_millimetre,
    ],
)
def test_a_damaged_head_gives_the_clean_ones_labels(lite, head, expected, damage):
    scan, wanted = damage(head, expected)
    result = lite.segment(scan.data, scan.affine)
    found = result.labels
    if found.shape != wanted.shape:
        found = resample_labels(scan.with_data(found), head.shape, head.affine).data
    assert result.passed, result.warnings
    assert mean_dice(found, wanted) >= 0.95


def bright_rim(x, y, z):
    """An array coil: the surface is three times as bright as the centre."""
    return np.minimum(1 + 2 * ((x / 70) ** 2 + (y / 87) ** 2 + (z / 68) ** 2), 4.8)


def dark_front(x, y, z):
    return 8 ** (-np.clip(y, -110, 110) / 170)


@pytest.mark.parametrize("shading", [bright_rim, dark_front])
def test_strong_shading_is_corrected_and_reported(lite, head, expected, shading):
    centre = np.argwhere(expected[::4, ::4, ::4]).mean(axis=0) * 4
    axes = zip(np.indices(head.shape, sparse=True), centre, head.spacing, strict=True)
    result = lite.segment(head.data * shading(*((i - c) * s for i, c, s in axes)), head.affine)
    assert result.passed, result.warnings
    assert any("shading is strong" in warning for warning in result.warnings)
    assert mean_dice(result.labels, expected) >= 0.9
    dice = dice_by_label(result.labels, expected)
    assert min(dice[120], dice[121]) >= 0.8  # the frontal poles


def test_another_axis_order_gives_identical_labels(lite, head, expected):
    order = np.array([[2, -1], [0, -1], [1, 1]])
    result = lite.segment(nib.Nifti1Image(head.data, head.affine).as_reoriented(order))
    found = nib.as_closest_canonical(result.to_nibabel()).get_fdata()
    assert (found != expected).mean() < 1e-6


def test_thick_slices_are_flagged_and_stay_close(lite, head, expected):
    thick = block_mean(head, (1, 1, 3))
    result = lite.segment(thick.data, thick.affine)
    assert result.passed
    assert any("3.0 mm" in warning for warning in result.warnings)
    assert mean_dice(result.labels, expected[:, :, 1::3][..., : thick.shape[2]]) >= 0.88
