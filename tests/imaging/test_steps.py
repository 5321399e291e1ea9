"""The preprocessing steps and the windows of other toolkits, against SciPy and their own rules."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from slantrt import InputError
from slantrt.core.plan import Box, Plan, Tile, Windows
from slantrt.core.steps import Crop, Fit, Orient, Resample, Standardise
from slantrt.core.volume import Volume, apply_affine, grid_affine
from slantrt.imaging.steps import apply_steps

SIDES = st.tuples(*[st.integers(1, 14)] * 3)
SPACINGS = st.tuples(*[st.floats(0.6, 1.7)] * 3)


def noise(shape, spacing=1.0):
    data = np.random.default_rng(0).uniform(1, 9, shape).astype(np.float32)
    return Volume(data, grid_affine(spacing, 3))


@given(SIDES, SPACINGS, SPACINGS, st.sampled_from([1, 3]))
def test_resampling_over_the_same_extent_is_scipys_zoom(shape, before, after, order):
    scan = noise(shape, before)
    found, _ = apply_steps(scan, [Resample(after, "extent", order)])
    zoom = np.divide(found.shape, shape)
    expected = ndimage.zoom(scan.data, zoom, order=order, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(found.data, expected.clip(scan.data.min(), scan.data.max()), 1e-4)
    for end in (0, 1):
        corners = (apply_affine(v.affine, end * np.array(v.shape) - 0.5) for v in (scan, found))
        np.testing.assert_allclose(*corners, atol=1e-9)


@given(SIDES, SIDES, st.permutations(["LR", "PA", "IS"]), st.tuples(*[st.booleans()] * 3))
def test_turning_cropping_and_fitting_leave_each_voxel_in_its_place(shape, fit, pairs, ends):
    scan = noise(shape)
    scan = scan.with_data(np.pad(scan.data, ((2, 0), (0, 1), (1, 3))))
    codes = "".join(pair[end] for pair, end in zip(pairs, ends, strict=True))
    found, _ = apply_steps(scan, [Orient(codes), Crop("non-zero"), Fit(fit)])
    kept = np.argwhere(found.data)
    before = apply_affine(np.linalg.inv(scan.affine) @ found.affine, kept).round().astype(int)
    assert found.shape == fit and len(kept)
    assert np.array_equal(found.data[tuple(kept.T)], scan.data[tuple(before.T)])


@given(st.integers(0, 99))
def test_the_filled_mask_is_scipys(seed):
    scan = noise((7, 8, 9))
    scan.data[np.random.default_rng(seed).random(scan.shape) < 0.3] = 0
    found, _ = apply_steps(scan, [Standardise("filled")])
    assert np.array_equal(found.data != 0, ndimage.binary_fill_holes(scan.data != 0))


def test_a_header_with_absurd_voxels_is_refused_before_memory_runs_out():
    with pytest.raises(InputError, match="check the voxel size"):
        apply_steps(noise((9, 9, 9), 1000), [Resample((1, 1, 1), "extent", 3)])


@given(SIDES, SIDES, st.floats(0, 0.7), st.sampled_from(["even", "rounded", "stride"]))
def test_windows_cover_every_voxel_in_every_view(shape, size, overlap, placement):
    box, windows = Box((0, 0, 0), size), Windows(size, overlap=overlap, placement=placement)
    views = Tile("a", box, box), Tile("a", box, box, flip=(1,))
    for fusion in ("vote", "logits"):
        plan = windows.plan(Plan(size, views, fusion), shape)
        counts = np.zeros((2, *plan.shape), int)
        for tile in plan.tiles:
            counts[len(tile.flip)][tile.keep.slices] += 1
        assert counts.min() == 1 if fusion == "vote" else counts.min() >= 1
        assert counts.max() == 1 or fusion == "logits"
