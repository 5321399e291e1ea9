import os
import pickle
import zipfile

import numpy as np
import pytest

from slantrt import InputError
from slantrt.export.checkpoints import load_state
from tests.support.checkpoints import save_as_pytorch_0_2, save_modern
from tests.support.fuzzing import mutated_bytes

torch = pytest.importorskip("torch")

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


def save_safetensors(state, path):
    from safetensors.torch import save_file

    save_file({name: torch.as_tensor(value) for name, value in state.items()}, path)
    return path


def test_safetensors_load_whatever_their_name_and_type(tmp_path):
    narrow = {name: torch.from_numpy(value).bfloat16() for name, value in STATE.items()}
    for state in (STATE, narrow, {f"_orig_mod.{name}": v for name, v in STATE.items()}):
        assert same(load_state(save_safetensors(state, tmp_path / "weights.pth")), STATE)


@pytest.mark.parametrize("element", [b"U\x01O", b"U\x02V8", b"U\x03<f4", b"N", b"K\x01"])
def test_an_element_type_from_the_file_is_not_believed(tmp_path, element):
    """NumPy would take the bytes of a tensor of the type O for pointers."""
    path = save_as_pytorch_0_2(STATE, tmp_path / "objects.pth")
    path.write_bytes(path.read_bytes().replace(b"ctorch.cuda\nFloatStorage\n", element))
    with pytest.raises(InputError, match="unknown element type"):
        load_state(path)


@pytest.mark.parametrize(
    "content",
    [
        b"\x80\x02})" + b"\x85" * 500_000 + b"Ns.",  # a key of deeply nested tuples
        b"\x80\x02Nr\xff\xff\xff\x7f.",  # the memo's slot 2**31
    ],
    ids=["depth", "memo"],
)
def test_a_pickle_exhausts_neither_the_stack_nor_the_memory(tmp_path, content):
    (tmp_path / "huge.pth").write_bytes(content)
    with pytest.raises(InputError, match=r"nested too deeply|does not start like one"):
        load_state(tmp_path / "huge.pth")


@pytest.mark.parametrize("save", [save_modern, save_as_pytorch_0_2, save_safetensors])
def test_damaged_checkpoints_load_or_are_refused(tmp_path, save):
    path, refused = save(STATE, tmp_path / "damaged.pth"), 0
    members = {}
    if zipfile.is_zipfile(path):  # damage the pickle inside, which the zip's checksum would hide
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
    for content in mutated_bytes(members.get("damaged/data.pkl") or path.read_bytes(), 300):
        path.write_bytes(content)
        if members:
            with zipfile.ZipFile(path, "w") as archive:
                for name, original in members.items():
                    archive.writestr(name, content if name.endswith("data.pkl") else original)
        try:
            state = load_state(path)
        except InputError as error:
            refused += 1
            assert str(error).startswith(str(path))
        else:
            assert all(v.dtype in ("f4", "i8") and v.size <= 96 for v in state.values())
    assert 100 < refused < 300
