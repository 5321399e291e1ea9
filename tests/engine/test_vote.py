import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slantrt import DeviceError
from slantrt.core.labels import braincolor
from slantrt.core.plan import Plan, Tile, spread
from slantrt.core.volume import Volume
from slantrt.engine.fusion import start_fusion
from slantrt.engine.vote import Ballot
from slantrt.imaging.read import read_volume
from slantrt.report.volumes import region_volumes, volume_table
from tests.support.networks import small_plan
from tests.support.shared import shared, slant_run


def count(plan, votes, classes, skip):
    """The result, and the share of votes that were asked for."""
    ballot, asked = Ballot(plan, classes), 0
    for vote in votes:
        needed, stand_in = ballot.next_tile()
        ballot.cast(np.where(needed, vote, stand_in) if skip else vote)
        asked += needed.sum()
    return ballot.result(), asked / sum(vote.size for vote in votes)


@pytest.mark.parametrize("skip", [False, True])
def test_fusion_equals_slants_in_every_voxel(skip):
    plan, votes, expected = slant_run()
    fused, asked = count(plan, [vote.transpose(1, 2, 0) for vote in votes], 133, skip)
    assert np.array_equal(fused.classes, expected)
    assert asked < 0.6


def test_the_volume_table_equals_slants():
    labels = read_volume(shared("reference/slant-run/test_volume_seg.nii.gz"))
    volumes = region_volumes(Volume(labels.data.astype(int), labels.affine), braincolor())
    expected = shared("reference/slant-run/test_volume_label_volumes.txt").read_bytes()
    assert volume_table(volumes, braincolor()) == expected


@given(
    counts=st.tuples(*[st.integers(2, 4)] * 3),
    classes=st.sampled_from([2, 3, 5, 300]),
    noise=st.sampled_from([0.1, 0.5, 1.0]),
    seed=st.integers(0, 1000),
)
def test_skipping_never_changes_the_vote(counts, classes, noise, seed):
    rng, shape = np.random.default_rng(seed), (9, 8, 7)
    boxes = list(spread(shape, tuple(rng.integers(5, 8, 3).tolist()), counts, True).values())
    plan = Plan(shape, tuple(Tile("a", *boxes[i]) for i in rng.permutation(len(boxes))))
    truth, tally, votes = rng.integers(0, classes, shape), np.zeros((classes, *shape), int), []
    for tile in plan.tiles:
        wrong = rng.random(tile.box.size) < noise
        votes.append(np.where(wrong, rng.integers(0, classes, wrong.shape), truth[tile.box.slices]))
        tally[(votes[-1], *np.mgrid[tile.box.slices])] += 1
    full, skipped = (count(plan, votes, classes, skip)[0] for skip in (False, True))
    assert np.array_equal(full.classes, tally.argmax(axis=0))
    assert np.array_equal(skipped.classes, full.classes)
    assert np.array_equal(skipped.agreement, full.agreement)


def test_mean_fusion_averages_probabilities():
    plan, rng = small_plan("mean"), np.random.default_rng(0)
    fusion, total = start_fusion(plan, 4), np.zeros((*plan.shape, 4))
    for tile in plan.tiles:
        scores = rng.normal(0, 2, (*tile.box.size, 4)).astype(np.float32)
        total[tile.box.slices] += np.exp(scores) / np.exp(scores).sum(axis=3, keepdims=True)
        fusion.begin(tile, (0, 1, 2, 3))
        fusion.put(slice(None), scores.transpose(*tile.axes, 3).reshape(-1, 4))
        fusion.end()
    clear = np.diff(np.sort(total))[..., -1] > 0.02
    assert clear.mean() > 0.9
    assert np.array_equal(fusion.result().classes[clear], total.argmax(axis=3)[clear])


@pytest.mark.parametrize("rule", ["vote", "mean", "strongest"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_scores_are_refused(rule, value):
    plan = small_plan(rule)
    fusion = start_fusion(plan, 2)
    fusion.begin(plan.tiles[0], (0, 1))
    with pytest.raises(DeviceError, match="NaN"):
        fusion.put(slice(0, 1), np.array([[5, value]], np.float32))
