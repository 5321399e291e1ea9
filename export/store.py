"""Writing graphs into a bundle, with each distinct weight stored once."""

from __future__ import annotations

import hashlib
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ..core.manifest import Graphs
from .graph import Exported

_INLINE_BYTES = 512  # shapes and scales stay in the graph, where shape inference can read them


class GraphStore:
    """Writes the graphs of one bundle. A weight that an earlier graph has is referred to there."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._places: dict[bytes, tuple[str, int]] = {}

    def add(self, name: str, exported: Exported) -> Graphs:
        """Save a network's graph as NAME.onnx, and its new weights in NAME.bin."""
        return Graphs(f"{name}.onnx", self.write(name, {f"{name}.onnx": exported.whole}))

    def write(self, name: str, models: dict[str, onnx.ModelProto]) -> tuple[str, ...]:
        """Save models under their file names, and return the weight files that they use."""
        own, pending, used = f"{name}.bin", bytearray(), set()
        for file, original in models.items():
            model = onnx.ModelProto()
            model.CopyFrom(original)
            for tensor in model.graph.initializer:
                content = _compact(model.graph, tensor)
                if len(content) <= _INLINE_BYTES:
                    continue
                digest = hashlib.sha256(content).digest()
                if digest not in self._places:
                    self._places[digest] = own, len(pending)
                    pending += content + bytes(-len(content) % 64)
                location, offset = self._places[digest]
                used.add(location)
                external = TensorProto(
                    name=tensor.name, dims=tensor.dims, data_type=tensor.data_type
                )
                external.data_location = TensorProto.EXTERNAL
                for key, value in (
                    ("location", location),
                    ("offset", offset),
                    ("length", len(content)),
                ):
                    external.external_data.add(key=key, value=str(value))
                tensor.CopyFrom(external)
            (self._folder / file).write_bytes(model.SerializeToString())
        if pending:
            (self._folder / own).write_bytes(pending)
        return tuple(sorted(used))


def _compact(graph: onnx.GraphProto, tensor: TensorProto) -> bytes:
    """The tensor's bytes. A large one that FP16 holds exactly is stored so, behind a cast."""
    values = numpy_helper.to_array(tensor)
    if values.dtype == np.float32 and values.nbytes > 8 * _INLINE_BYTES:
        with np.errstate(over="ignore"):
            narrow = values.astype(np.float16)
        if np.array_equal(narrow, values):
            name, values = tensor.name, narrow
            tensor.CopyFrom(numpy_helper.from_array(narrow, f"{name}/stored"))
            graph.node.insert(
                0, helper.make_node("Cast", [tensor.name], [name], to=TensorProto.FLOAT)
            )
    return values.tobytes()
