"""How large each of a network's tensors gets on real scans."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ..core.volume import Array
from ..engine import libraries
from ..engine.cpu.backends import OpenVino
from ..engine.half import HALF_MAX, HALF_SMALLEST_NORMAL, feature_maps
from ..engine.runner import Limits

_HEADROOM = 4  # other scans will go further than those seen


def record_ranges(
    model: onnx.ModelProto, samples: Iterable[Mapping[str, Array]]
) -> dict[str, tuple[float, float]]:
    """Each tensor's minimum and maximum in FP32, over samples of the graph's inputs."""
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

    settings = OpenVino("fp32", Limits().cores, use_kernels=False).settings
    core, seen = libraries.openvino_core(), []
    ov_model = core.read_model(probed.SerializeToString())
    for shapes, alike in itertools.groupby(samples, lambda s: {k: v.shape for k, v in s.items()}):
        ov_model.reshape({name: list(shape) for name, shape in shapes.items()})
        compiled = core.compile_model(ov_model, "CPU", settings)
        seen += [compiled(dict(inputs))[0].reshape(-1, 2) for inputs in alike]
    lows, highs = np.min(seen, axis=0)[:, 0].tolist(), np.max(seen, axis=0)[:, 1].tolist()
    return dict(zip(names, zip(lows, highs, strict=True), strict=True))


def unfit_for_half(ranges: Mapping[str, tuple[float, float]]) -> tuple[str, ...]:
    """Tensors that would overflow, or whose values would mostly be subnormal."""
    peaks = {name: max(-low, high) for name, (low, high) in ranges.items()}
    fit = 64 * HALF_SMALLEST_NORMAL, HALF_MAX / _HEADROOM
    return tuple(name for name, peak in peaks.items() if peak and not fit[0] <= peak <= fit[1])
