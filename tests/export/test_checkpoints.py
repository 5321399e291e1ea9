import os
import pickle

import numpy as np
import pytest
import torch

from slantrt import InputError
from slantrt.export.checkpoints import load_state
from tests.support.checkpoints import save_as_pytorch_0_2, save_modern

STATE = {"a.weight": np.arange(24, dtype="f4").reshape(2, 3, 4), "a.bias": np.ones(2, "f4")}


def same(found, expected):
    return found.keys() == expected.keys() and all(
        np.array_equal(found[k], expected[k]) for k in found
    )


def test_pytorch_0_2_files_load(tmp_path):
    path = save_as_pytorch_0_2(STATE, tmp_path / "old.pth")
    assert same(load_state(path), STATE)
    assert same(torch.load(path, "cpu", weights_only=False), STATE)  # so the file is a true one


@pytest.mark.parametrize("zipped", [True, False])
def test_training_state_views_and_narrow_types(tmp_path, zipped):
    base = torch.arange(12.0).reshape(3, 4)
    tensors = {"module.t": base.T[1:], "module.h": base.half(), "module.b": base.bfloat16()}
    saved = {"state_dict": tensors, "best_val_dice": np.float64(0.8), "optimizer": {0: base}}
    torch.save(saved, tmp_path / "best.pth.tar", _use_new_zipfile_serialization=zipped)
    assert same(load_state(tmp_path / "best.pth.tar"), {"t": base.T[1:], "h": base, "b": base})


@pytest.mark.parametrize("form", ["zip", "legacy", "bare"])
def test_pickled_code_never_runs(tmp_path, form):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    path = tmp_path / "trap.pth"
    torch.save(
        {"a": torch.ones(1), "b": Trap()}, path, _use_new_zipfile_serialization=form == "zip"
    )
    if form == "bare":
        path.write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match=r"it would run \w+\.mkdir"):
        load_state(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("save", [save_modern, save_as_pytorch_0_2])
def test_truncated_and_diverged_checkpoints_are_refused(tmp_path, save):
    path = save(STATE, tmp_path / "cut.pth")
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(InputError, match=r"cut\.pth"):
        load_state(path)
    with pytest.raises(InputError, match="a holds NaN"):
        load_state(save({"a": np.full(2, np.nan, "f4")}, tmp_path / "nan.pth"))
