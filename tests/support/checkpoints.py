"""Checkpoints in the forms in which they were published."""

import io
import pickle
import struct
from collections import OrderedDict

import pytest

torch = pytest.importorskip("torch")


def save_modern(state, path, **extras):
    tensors = OrderedDict((name, torch.as_tensor(v)) for name, v in state.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save({"state_dict": tensors, **extras} if extras else tensors, path)
    return path


def save_as_pytorch_0_2(state, path):
    """Python 2's pickle of CUDA tensors, opcode by opcode, and then their storages."""

    def text(value):  # a Python 2 str
        return b"U" + bytes([len(value)]) + value.encode()

    def number(value):
        return b"J" + struct.pack("<i", value)

    def numbers(values):
        return b"(" + b"".join(map(number, values)) + b"t"

    body, keys = (
        b"\x80\x02ccollections\nOrderedDict\n](",
        [str(1000 + i) for i in range(len(state))],
    )
    for key, (name, value) in zip(keys, state.items(), strict=True):
        storage = text("storage") + b"ctorch.cuda\nFloatStorage\n" + text(key) + text("cuda:0")
        body += b"](" + text(name) + b"ctorch._utils\n_rebuild_tensor\n("
        body += b"(" + storage + number(value.size) + b"NtQ" + number(0)
        body += numbers(value.shape) + numbers(step // 4 for step in value.strides) + b"tRe"
    file = io.BytesIO()
    for item in (0x1950A86A20F9469CFC6C, 1001, {"protocol_version": 1001, "little_endian": True}):
        pickle.dump(item, file, 2)
    file.write(body + b"e\x85R.")
    pickle.dump(keys, file, 2)
    for value in state.values():
        file.write(struct.pack("<q", value.size) + value.tobytes())
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(file.getvalue())
    return path
