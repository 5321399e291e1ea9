"""How large each of a network's tensors gets on real scans."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ..core.volume import Array
from ..engine.cpu.backends import OpenVino
from ..engine.half import HALF_MAX, HALF_SMALLEST_NORMAL, feature_maps
from ..engine.runner import Limits

_HEADROOM = 4  # other scans will go further than those seen


def record_ranges(
    model: onnx.ModelProto, images: Iterable[Array]
) -> dict[str, tuple[float, float]]:
    """Each tensor's minimum and maximum over the inputs, in FP32."""
    names = sorted(feature_maps(model))
    probed = onnx.ModelProto()
    probed.CopyFrom(model)
    graph, extremes = probed.graph, []
    graph.initializer.append(numpy_helper.from_array(np.array([1]), "range/shape"))
    for name in names:
        for kind in ("ReduceMin", "ReduceMax"):
            extremes.append(f"{name}/{kind}/flat")
            graph.node.append(helper.make_node(kind, [name], [f"{name}/{kind}"], keepdims=0))
            graph.node.append(
                helper.make_node("Reshape", [f"{name}/{kind}", "range/shape"], extremes[-1:])
            )
    graph.node.append(helper.make_node("Concat", extremes, ["ranges"], axis=0))
    del graph.output[:]
    graph.output.append(helper.make_tensor_value_info("ranges", TensorProto.FLOAT, [len(extremes)]))

    seen, session = [], None
    with tempfile.TemporaryDirectory() as folder:
        onnx.save(probed, path := Path(folder, "ranges.onnx"))
        for image in images:
            if session is None or session.inputs["image"].shape != image.shape:
                backend = OpenVino("fp32", Limits().cores)
                session = backend.load(path, {"image": image.shape}, (), 1).session()
            session.inputs["image"][...] = image
            seen.append(session.run()["ranges"].reshape(-1, 2).copy())
    lows, highs = np.min(seen, axis=0)[:, 0].tolist(), np.max(seen, axis=0)[:, 1].tolist()
    return dict(zip(names, zip(lows, highs, strict=True), strict=True))


def unfit_for_half(ranges: Mapping[str, tuple[float, float]]) -> tuple[str, ...]:
    """Tensors that would overflow, or whose values would mostly be subnormal."""
    peaks = {name: max(-low, high) for name, (low, high) in ranges.items()}
    fit = 64 * HALF_SMALLEST_NORMAL, HALF_MAX / _HEADROOM
    return tuple(name for name, peak in peaks.items() if peak and not fit[0] <= peak <= fit[1])
