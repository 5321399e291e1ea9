"""Confidence, summary volumes and the brain mask, on inputs whose answers are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slantrt.core.labels import braincolor, numbered
from slantrt.core.volume import Candidates, Volume
from slantrt.imaging.resample import filled
from slantrt.report import confidence
from slantrt.report.metrics import dice_by_label
from slantrt.report.summary import GROUPS, summary_volumes


@given(st.integers(0, 2**16), st.floats(0.5, 6))
def test_true_probabilities_predict_dice(seed, sharpness):
    rng = np.random.default_rng(seed)
    odds = np.exp(sharpness * rng.normal(size=(36, 36, 41, 4)))
    odds /= odds.sum(axis=3, keepdims=True)
    truth = (rng.random((36, 36, 41, 1)) > odds.cumsum(axis=3)).sum(axis=3)
    order = np.argsort(-odds, axis=3)
    evidence = np.take_along_axis(odds, order, axis=3) * 65535
    best = Candidates(order.astype("u2"), evidence.astype("u2"))
    found = confidence.confidence_by_region(best, numbered(range(4)))
    for value, dice in dice_by_label(order[..., 0], truth).items():
        assert (1 - found[value]) / confidence.OPTIMISM == pytest.approx(1 - dice, abs=0.025)


def test_summary_volumes_count_every_region_once():
    rng = np.random.default_rng(0)
    volumes = {label.value: rng.uniform(100, 9000) for label in braincolor().regions}
    totals = {name: volume.total for name, volume in summary_volumes(volumes).items()}
    lobes = [name for name in GROUPS if name.endswith(("lobe", "insula"))]
    cortex = sum(volume for value, volume in volumes.items() if value >= 100)
    assert sum(totals.pop(name) for name in lobes) == pytest.approx(cortex, abs=0.1)
    assert totals["cerebral cortex"] == pytest.approx(cortex, abs=0.1)
    assert sum(totals.values()) == pytest.approx(sum(volumes.values()), abs=0.1)


def test_asymmetry_is_left_minus_right_and_the_midline_has_none():
    volumes = dict.fromkeys((label.value for label in braincolor().regions), 0.0)
    summary = summary_volumes(volumes | {52: 300, 51: 100, 4: 50, 35: 7})
    ventricles, stem = summary["ventricles"], summary["brain stem"]
    assert (ventricles.left, ventricles.right, ventricles.total) == (300, 100, 450)
    assert (ventricles.asymmetry, stem.total, stem.asymmetry) == (1, 7, None)


def test_the_brain_mask_closes_narrow_gaps_only():
    mask = np.zeros((40, 30, 12), bool)
    mask[2:10, 2:28, 1:11] = mask[13:20, 2:28, 1:11] = mask[32:38, 2:28, 1:11] = True
    closed = filled(Volume(mask, np.diag([1, 1, 2, 1])), 3).data
    assert closed[mask].all() and closed[10:13, 15, 6].all() and not closed[21:31].any()
