"""Cutting graphs into a body and a tail, checked on random networks in ONNX Runtime."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slantrt.engine.cpu.backends import OnnxRuntime
from slantrt.engine.trt.sizes import HALO, SLAB, slab_shape, slab_spans
from slantrt.engine.trt.slabs import split_tail
from slantrt.export.graph import ANY_SIZE, Graph

WIDTH, CLASSES = 2, 12


def weight(rng, *kernel):
    return rng.normal(0, 0.3, (WIDTH, WIDTH, *kernel))


def conv(size, dilation=1, **options):
    options = options or {"pads": [(size - 1) // 2 * dilation, 0, 0] * 2}
    return lambda g, x, rng: g.op(
        "Conv", x, weight(rng, size, 1, 1), dilations=[dilation, 1, 1], **options
    )


def down(g, x, rng, scale):
    return g.op("Conv", x, weight(rng, scale, 1, 1), strides=[scale, 1, 1])


def resized(scale, **options):
    factors = [1.0, 1.0, float(scale), 1.0, 1.0]
    return lambda g, x, rng: g.op("Resize", down(g, x, rng, scale), "", factors, **options)


def transposed(size, pad):
    options = {"strides": [2, 1, 1], "pads": [pad, 0, 0] * 2}
    return lambda g, x, rng: g.op(
        "ConvTranspose", down(g, x, rng, 2), weight(rng, size, 1, 1), **options
    )


def concatenated(g, x, rng):
    both = g.op("Concat", x, conv(3)(g, x, rng), axis=1)
    return g.op("Conv", both, rng.normal(size=(WIDTH, 2 * WIDTH, 1, 1, 1)))


LAYERS = {
    "3x3x3": conv(3),
    "5x5x5": conv(5),
    "dilated": conv(3, 4),
    "padded on one side": conv(3, pads=[2, 0, 0, 0, 0, 0]),
    "padded automatically": conv(4, auto_pad="SAME_UPPER"),
    "relu": lambda g, x, rng: g.op("LeakyRelu", x),
    "bias": lambda g, x, rng: g.op("Add", x, rng.normal(size=(WIDTH, 1, 1, 1))),
    "bias along x": lambda g, x, rng: g.op("Add", x, rng.normal(size=(92, 1, 1))),
    "residual": lambda g, x, rng: g.op("Add", x, conv(3)(g, x, rng)),
    "concatenated": concatenated,
    "norm": lambda g, x, rng: g.op("InstanceNormalization", x, np.ones(WIDTH), np.zeros(WIDTH)),
    "gate": lambda g, x, rng: g.op("Mul", x, g.op("GlobalAveragePool", x)),
    "linear x2": resized(2, mode="linear"),
    "linear x4": resized(4, mode="linear"),
    "asymmetric x4": resized(4, mode="linear", coordinate_transformation_mode="asymmetric"),
    "corners": resized(2, mode="linear", coordinate_transformation_mode="align_corners"),
    "nearest": resized(2, mode="nearest", nearest_mode="floor"),
    "transposed": transposed(2, 0),
    "transposed with overlap": transposed(4, 1),
}


def network(layers, last=lambda g, x: x):
    g, rng = Graph({}), np.random.default_rng(0)
    x = g.input("image", (1, WIDTH, *ANY_SIZE))
    for layer in layers:
        x = LAYERS[layer](g, x, rng)
    scores = last(g, g.op("Conv", x, rng.normal(size=(CLASSES, WIDTH, 1, 1, 1))))
    return g.model({"scores": (scores, (1, CLASSES, *ANY_SIZE))})


def evaluate(model, inputs):
    session = OnnxRuntime.open(model.SerializeToString(), 1)
    return dict(
        zip((o.name for o in session.get_outputs()), session.run(None, inputs), strict=True)
    )


def check_slabs(layers):
    model = network(layers)
    image = np.random.default_rng(1).normal(size=(1, WIDTH, 92, 2, 3)).astype(np.float32)
    body, tail = split_tail(model, {"image": image.shape})
    features, planes = evaluate(body, {"image": image}), []
    for start, kept in slab_spans(92):
        slabs = {
            name: whole[:, :, start * whole.shape[2] // 92 :][
                :, :, : slab_shape(whole.shape, 92)[2]
            ]
            for name, whole in features.items()
        }
        planes.append(evaluate(tail, slabs)["scores"][:, :, kept.start - start : kept.stop - start])
    expected = evaluate(model, {"image": image})["scores"]
    np.testing.assert_allclose(np.concatenate(planes, axis=2), expected, atol=1e-4)
    return [node.op_type for node in tail.graph.node]


@pytest.mark.parametrize("layer", LAYERS)
def test_each_layer_is_exact_at_any_distance_from_the_output(layer):
    for following in range(HALO + 1):
        check_slabs([layer, *["3x3x3"] * following])


@given(st.lists(st.sampled_from(list(LAYERS)), max_size=6))
def test_slabs_give_the_whole_graphs_scores(layers):
    check_slabs(layers)


def test_the_tail_takes_as_much_as_it_can():
    assert check_slabs(["3x3x3"] * 6).count("Conv") == HALO + 1
    assert "Resize" in check_slabs(["linear x2", "residual"])
    assert "ConvTranspose" in check_slabs(["transposed", "relu"])


def test_a_graph_whose_last_layer_needs_the_whole_volume_is_not_cut():
    model = network([], last=lambda g, x: g.op("Sub", x, g.op("GlobalAveragePool", x)))
    assert split_tail(model, {"image": (1, WIDTH, 92, 2, 3)}) is None


def test_slabs_cover_every_plane_once_and_keep_away_from_cut_faces():
    for extent in range(1, 200):
        spans = list(slab_spans(extent))
        assert [plane for _, kept in spans for plane in kept] == list(range(extent))
        for start, kept in spans:
            stop = start + min(SLAB, extent)
            assert start == 0 or kept.start >= start + HALO
            assert stop == extent or kept.stop <= stop - HALO < extent
