"""Random networks from every kind of layer that the CPU kernels have, and ways to evaluate them."""

import numpy as np
import onnx

from slantrt.engine.cpu.backends import OnnxRuntime
from slantrt.engine.probe import relative_error
from slantrt.export.graph import Graph

STAGES = (
    "winograd", "dilated", "flat", "mix", "any_conv", "halve", "pool", "mean_pool", "up",
    "reversed_conv", "double", "nearest", "resize", "norm", "group_norm", "batch_norm", "leaky",
    "prelu", "residual", "join", "join_three", "crop", "pad", "widen", "scale",
    "same_padding",
)  # fmt: skip


class RandomNetwork:
    """``x`` is the last tensor so far, and ``shape`` and ``channels`` are its own."""

    def __init__(self, seed, shape, stem=3):
        self.rng, self.state = np.random.default_rng(seed), {}
        self.g, self.shape, self.channels = Graph(self.state), np.array(shape), 1
        self.x = self.g.op("Mul", self.g.op("Sub", self.g.input("image", (1, 1, *shape)), 0.5), 2.0)
        self.conv(stem, 1 + (stem == 6))

    def model(self, classes=None):
        if classes:
            self.conv(1, outputs=classes)
        return self.g.model({"scores": (self.x, (1, self.channels, *self.shape.tolist()))})

    def op(self, kind, *inputs, **attributes):
        self.x = self.g.op(kind, self.x, *inputs, **attributes)

    def weights(self, shape, outputs):
        self.channels = outputs
        spread = (np.prod(shape) / outputs) ** -0.5
        return self.rng.normal(0, spread, shape), self.rng.normal(0, 0.3, outputs)

    def _width(self):
        return int(self.rng.choice([5, 16, 21, 32, 53, 72]))

    def _each_axis(self, *choices):
        return self.rng.choice(choices, 3)

    def conv(self, kernel, stride=1, dilation=1, outputs=None):
        kernel, stride, dilation = (np.broadcast_to(v, 3) for v in (kernel, stride, dilation))
        outputs, reach = outputs or self._width(), (kernel - 1) * dilation
        pads = np.array([reach // 2, reach - reach // 2 - (stride > 1) * (reach % 2)])
        pads[1] = np.maximum(pads[1], reach + 1 - self.shape - pads[0])
        lists = {"strides": stride, "dilations": dilation, "pads": pads.ravel()}
        weights = self.weights((outputs, self.channels, *kernel), outputs)
        self.op("Conv", *weights, **{name: values.tolist() for name, values in lists.items()})
        self.shape = (self.shape + pads.sum(axis=0) - reach - 1) // stride + 1

    def winograd(self):
        self.conv(3)
        self.op("Relu")

    def dilated(self):
        self.conv(3, dilation=self._each_axis(1, 2, 3, 4))

    def flat(self):
        self.conv(self.rng.permutation([1, 3, 3]))

    def mix(self):
        self.conv(1)

    def any_conv(self):
        self.conv(self._each_axis(1, 2, 3, 4), self._each_axis(1, 2), self._each_axis(1, 2))

    def same_padding(self):
        outputs, stride = self._width(), self._each_axis(1, 2)
        weights = self.weights((outputs, self.channels, *self._each_axis(2, 3)), outputs)
        self.op("Conv", *weights, strides=stride.tolist(), auto_pad="SAME_LOWER")
        self.shape = -(-self.shape // stride)

    def halve(self):
        self.conv(2, 2)

    def _pool(self, kind, kernel, pad=0):
        kernel, stride = np.minimum(kernel, self.shape), self._each_axis(1, 2)
        pads = np.minimum(pad, kernel - 1)
        self.op(kind, kernel_shape=kernel.tolist(), strides=stride.tolist(), pads=pads.tolist() * 2)
        self.shape = (self.shape + 2 * pads - kernel) // stride + 1

    def pool(self):
        self._pool("MaxPool", self._each_axis(2, 3), self._each_axis(0, 1))

    def mean_pool(self):
        self._pool("AveragePool", self._each_axis(1, 2))

    def up(self):
        if self.shape.prod() < 2000:
            by, outputs = self.rng.permutation([2, *self.rng.choice([1, 2], 2)]), self._width()
            weights = self.weights((self.channels, outputs, *by), outputs)
            self.op("ConvTranspose", *weights, strides=by.tolist())
            self.shape = self.shape * by

    def reversed_conv(self):
        weights = self.weights((self.channels, outputs := self._width(), 3, 3, 3), outputs)
        self.op("ConvTranspose", *weights, pads=[1] * 6)

    def _scale(self, by, **attributes):
        if self.shape.prod() < 2000:
            self.op("Resize", "", [1.0, 1.0, *by], **attributes)
            self.shape = self.shape * by

    def double(self):
        self._scale([2, 2, 2], mode="linear")

    def nearest(self):
        rules = {"nearest_mode": "floor", "coordinate_transformation_mode": "asymmetric"}
        self._scale(self._each_axis(1, 2, 3), mode="nearest", **rules)

    def resize(self):
        rule = self.rng.choice(["half_pixel", "align_corners", "pytorch_half_pixel"])
        self.shape = self.rng.integers(2, 15, 3)
        size = [1, self.channels, *self.shape]
        self.op("Resize", "", "", size, mode="linear", coordinate_transformation_mode=str(rule))

    def _gains(self, count):
        return self.rng.normal(1, 0.2, (count, self.channels))

    def norm(self):
        """After a convolution, because 16 bits cannot hold a nearly constant channel."""
        if self.shape.prod() > 200:
            self.conv(3)
            self.op("InstanceNormalization", *self._gains(2))

    def group_norm(self):
        """As PyTorch exports it."""
        if self.shape.prod() > 200:
            self.conv(3, outputs=24)
            self.op("Reshape", [0, 4, -1])
            self.op("InstanceNormalization", *self._gains(2)[:, :4])
            self.op("Reshape", [1, 24, *self.shape])
            self.scale()

    def batch_norm(self):
        self.op("BatchNormalization", *abs(self._gains(4)))

    def leaky(self):
        self.op("LeakyRelu", alpha=0.1)

    def prelu(self):
        self.op("PRelu", self._gains(1).reshape(-1, 1, 1, 1) - 1)

    def residual(self):
        skip, channels = self.x, self.channels
        self.winograd()
        self.conv(3, dilation=self.rng.choice([1, 2]), outputs=channels)
        self.x = self.g.op("Add", *self.rng.permutation([self.x, skip]).tolist())

    def _concatenate(self, count):
        parts, channels = [self.x], self.channels
        for _ in range(count - 1):
            self.mix()
            parts, channels = [self.x, *parts], channels + self.channels
        self.x, self.channels = self.g.op("Concat", *parts, axis=1), channels

    def join(self):
        self._concatenate(2)
        self.winograd()

    def join_three(self):
        self._concatenate(3)

    def crop(self):
        start = np.minimum(self._each_axis(0, 0, 2), self.shape - 1)
        self.shape = np.maximum(1, self.shape - start - self.rng.integers(0, 6, 3))
        self.op("Slice", start, start + self.shape, [2, 3, 4])

    def pad(self):
        before, after = self._each_axis(0, 1), self.rng.integers(0, 6, 3)
        self.op("Pad", [0, 0, *before, 0, 0, *after])
        self.shape = self.shape + before + after

    def widen(self):
        before, after = self.rng.integers(0, 12, 2)
        self.op("Pad", [0, before, 0, 0, 0, 0, after, 0, 0, 0])
        self.channels += int(before + after)

    def scale(self):
        factors, shifts = self._gains(2).reshape(2, -1, 1, 1, 1)
        self.op("Mul", factors)
        self.op("Sub", shifts)


def drawn(seed, shape, stem, stages, classes):
    made = RandomNetwork(seed, shape, stem)
    for stage in stages:
        getattr(made, stage)()
    return made.model(classes)


def noise(shape):
    return {"image": np.random.default_rng(0).random((1, 1, *shape), np.float32)}


def loaded(model, inputs, backend, folder):
    onnx.save(model, path := folder / "net.onnx")
    return backend.load(path, {name: array.shape for name, array in inputs.items()})


def exact(model, inputs):
    """The whole graph's scores (x, y, z, classes) in ONNX Runtime."""
    session = OnnxRuntime.open(model.SerializeToString(), 1)
    return np.moveaxis(session.run(None, inputs)[0][0], 0, 3)


def scores(network, inputs, needed=None):
    """(x, y, z, classes), with NaN where there is no answer."""
    last = network.program.last
    result = np.full((*last.shape, last.channels), np.nan, np.float32)
    for at, part in network.scores(inputs, np.ones(last.shape, bool) if needed is None else needed):
        result.reshape(-1, last.channels)[at] = part
    return result


def error(network, model, inputs):
    return relative_error(scores(network, inputs), exact(model, inputs))
