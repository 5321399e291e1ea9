"""Putting a layer's weights into the form that the kernels read. ``c/product.h`` describes it."""

from __future__ import annotations

import ctypes

import numpy as np

from ...core.volume import Array
from .library import Kernels
from .program import SIDE, Kind, Operation, rounded_up
from .structures import CPacking, CWeights, padded

_POINTS = 216  # what Winograd's method makes of 27 taps
# Rounding a row to integers costs as much as it saves in a layer with this many weights a tap.
_SMALL_LAYER = {Kind.WINOGRAD: 16 * 16, Kind.MIX: 32 * 32}
_SHORT_ROW = 64  # inputs that keep enough bits each, without being summed in chunks


class Layer:
    """One convolution as a matrix product. It can be packed into any memory of `size` bytes.

    A row of the product's left-hand side has a slot for each input, and empty slots that pad the
    channels of each source or tap.
    """

    def __init__(self, operation: Operation, kernels: Kernels, exact: bool) -> None:
        assert operation.weights is not None
        self.source = operation.weights
        self.memory: Array | None = None  # its own, if it stays packed
        self._matrix, slots = _as_matrix(operation, kernels)
        outputs, inputs, taps = self._matrix.shape
        strips = kernels.width_of(outputs) // kernels.lanes
        self.c = CWeights(strips=strips, points=1 if taps == 1 else _POINTS)
        small = operation.kind == Kind.STEM or outputs * inputs <= _SMALL_LAYER.get(
            operation.kind, 0
        )
        if exact or small or not kernels.integer_products:
            used = np.flatnonzero(slots >= 0)
            self._order, self._factors = slots[used], np.ones(len(used), np.float32)
            offsets = _float_offsets(operation, used, kernels.lanes)
        else:
            offsets = self._plan_integers(slots)
        self._offsets = (4 * offsets).astype(np.int32)
        self.c.offsets, self.c.steps = self._offsets.ctypes.data, len(offsets)
        self._scale_bytes = rounded_up(self.c.points * strips * kernels.lanes * 4, 64)
        self.size: int = self._scale_bytes * (1 + len(offsets))

    def packing(self, memory: Array) -> CPacking:
        """The job that writes the weights to ``memory``, where the kernels will then read them."""
        self.c.scales = memory.ctypes.data
        self.c.packed = memory.ctypes.data + self._scale_bytes
        pointers = (array.ctypes.data for array in (self._matrix, self._order, self._factors))
        return CPacking(self.address, *pointers, *self._matrix.shape[:2])

    @property
    def address(self) -> int:
        return ctypes.addressof(self.c)

    def _plan_integers(self, slots: Array) -> Array:
        """Order the pairs of slots by their chunks, and return their numbers.

        Inputs are multiplied by the size of their weights, and the weights divided by it. A row's
        16 bits then go to the channels that count, however each one is scaled.
        """
        outputs, inputs, taps = self._matrix.shape
        flat = self._matrix.reshape(outputs, -1)
        sizes = np.sqrt(np.einsum("oi,oi->i", flat, flat).reshape(inputs, taps).sum(axis=1))
        with np.errstate(invalid="ignore", divide="ignore"):
            gain = np.where(slots < 0, 0, sizes[slots] / (sizes.max() or 1))
            factors = np.where(gain == 0, 0, 1 / gain).astype(np.float32)
        self._gain = padded(gain, len(slots))
        self.c.gain, self.c.chunks = self._gain.ctypes.data, 4 if inputs > _SHORT_ROW else 1
        pairs = np.flatnonzero(slots[::2] >= 0)
        chunks = pairs // 2 % self.c.chunks
        pairs = pairs[np.argsort(chunks, kind="stable")]
        self.c.ends[:] = np.bincount(chunks, minlength=4).cumsum().tolist()
        self._order, self._factors = (v.reshape(-1, 2)[pairs].ravel() for v in (slots, factors))
        return pairs


def key_of(operation: Operation) -> object:
    """Operations with one key and equal weights can share a `Layer`."""
    assert operation.weights is not None
    weights, parts = operation.weights, tuple(source.channels for source in operation.sources)
    geometry = (operation.stride, operation.dilation) if operation.kind == Kind.STEM else None
    return operation.kind, weights.shape, parts, geometry, weights[0, :16].tobytes()


def _as_matrix(operation: Operation, kernels: Kernels) -> tuple[Array, Array]:
    """The weights as (outputs, inputs, taps), and the input in each slot of a row, or else -1."""
    assert operation.weights is not None
    outputs, inputs = operation.weights.shape[:2]
    matrix = operation.weights.reshape(outputs, inputs, -1)
    if operation.kind == Kind.WINOGRAD:
        parts = np.split(np.arange(inputs), [operation.sources[0].channels])
    elif operation.kind == Kind.UPCONVOLVE:  # each tap has outputs of its own
        by_tap = np.zeros((matrix.shape[2], kernels.width_of(outputs), inputs), np.float32)
        by_tap[:, :outputs] = matrix.transpose(2, 0, 1)
        matrix, parts = by_tap.reshape(-1, inputs, 1), [np.arange(inputs)]
    else:  # each tap has inputs of its own
        numbers = np.arange(matrix[0].size)
        parts = [numbers] if operation.kind == Kind.STEM else list(numbers.reshape(inputs, -1).T)
        matrix = matrix.reshape(outputs, -1, 1)
    slots = [v for p in parts for v in (p, np.full(kernels.width_of(len(p)) - len(p), -1))]
    return np.require(matrix, np.float32, "CA"), np.concatenate(slots).astype(np.int32)


def _float_offsets(operation: Operation, slots: Array, lanes: int) -> Array:
    """Where an FP32 row holds these slots, in floats from its start."""
    if operation.kind == Kind.WINOGRAD:  # the row is one point of an array (strips, points)
        return np.asarray(slots // lanes * _POINTS * lanes + slots % lanes)
    if operation.kind == Kind.STEM:  # the row is a voxel's taps, in the block's window
        reach = np.subtract(operation.kernel, 1) * operation.dilation
        window = (SIDE - 1) * np.array(operation.stride) + reach + 1
        taps = np.indices(operation.kernel).reshape(3, -1).T * operation.dilation
        return np.asarray(np.ravel_multi_index(tuple(taps.T), tuple(window)))
    return slots
