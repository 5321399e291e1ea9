"""Random networks from every kind of layer that the CPU kernels have."""

import numpy as np

from slantrt.export.graph import Graph

STAGES = (
    "winograd", "mix", "wide", "halve", "pool", "up", "double", "norm", "residual", "join",
    "crop", "pad", "scale",
)  # fmt: skip


class RandomNetwork:
    """``x`` is the last tensor so far, and ``shape`` and ``channels`` are its own."""

    def __init__(self, seed, shape, stem=3):
        self.rng, self.state = np.random.default_rng(seed), {}
        self.g, self.shape, self.channels = Graph(self.state), np.array(shape), 1
        self.x = self.g.op("Mul", self.g.op("Sub", self.g.input("image", (1, 1, *shape)), 0.5), 2.0)
        self.conv(stem, 1 + (stem == 6))

    def model(self, classes):
        self.conv(1, outputs=classes)
        return self.g.model({"scores": (self.x, (1, classes, *self.shape.tolist()))})

    def _layer(self, shape, outputs):
        name, spread = f"layer{len(self.state)}", (np.prod(shape) / outputs) ** -0.5
        self.state[f"{name}.weight"] = self.rng.normal(0, spread, shape)
        self.state[f"{name}.bias"] = self.rng.normal(0, 0.3, outputs)
        self.channels = outputs
        return name

    def _width(self):
        return int(self.rng.choice([5, 16, 21, 32, 53, 64]))

    def conv(self, kernel, stride=1, outputs=None):
        outputs = outputs or self._width()
        layer = self._layer((outputs, self.channels, kernel, kernel, kernel), outputs)
        self.x = self.g.conv(self.x, layer, stride)
        self.shape = (self.shape + (kernel - 1) // 2 * 2 - kernel) // stride + 1

    def winograd(self):
        self.conv(3)
        self.x = self.g.relu(self.x)

    def mix(self):
        self.conv(1)

    def wide(self):
        self.conv(3, 2)

    def halve(self):
        if self.shape.min() > 1:
            self.conv(2, 2)

    def pool(self):
        if self.shape.min() > 1:
            self.x, self.shape = self.g.pool(self.x), self.shape // 2

    def up(self):
        if self.shape.prod() < 2000:
            layer = self._layer((self.channels, outputs := self._width(), 2, 2, 2), outputs)
            self.x, self.shape = self.g.upconv(self.x, layer), self.shape * 2

    def double(self):
        if self.shape.prod() < 2000:
            self.x, self.shape = self.g.double(self.x), self.shape * 2

    def norm(self):
        """After a convolution, as in real networks. BF16 cannot hold a nearly constant channel."""
        if self.shape.prod() > 200:
            self.conv(3)
            self.x = self.g.instance_norm(self.x, *self.rng.normal(1, 0.2, (2, self.channels)))

    def residual(self):
        skip, channels = self.x, self.channels
        self.winograd()
        self.conv(3, outputs=channels)
        self.x = self.g.op("Add", *self.rng.permutation([self.x, skip]).tolist())

    def join(self):
        skip, channels = self.x, self.channels
        self.mix()
        self.x, self.channels = self.g.op("Concat", self.x, skip, axis=1), self.channels + channels
        self.winograd()

    def crop(self):
        self.shape = np.maximum(1, self.shape - self.rng.integers(0, 6, 3))
        self.x = self.g.op("Slice", self.x, [0] * 3, self.shape, [2, 3, 4])

    def pad(self):
        extra = self.rng.integers(0, 6, 3)
        self.x, self.shape = self.g.op("Pad", self.x, [0] * 7 + list(extra)), self.shape + extra

    def scale(self):
        factors, shifts = self.rng.normal(1, 0.3, (2, self.channels, 1, 1, 1))
        self.x = self.g.op("Sub", self.g.op("Mul", self.x, factors), shifts)
