"""Putting weights into the form that the kernels read, once for all networks that share them."""

from __future__ import annotations

import threading
import weakref
from dataclasses import dataclass

import numpy as np

from ...core.volume import Array
from .library import CLayer, Kernels, aligned, padded
from .program import Kind, Operation, Tensor, width_of

_POINTS = 216  # what Winograd's method makes of 27 taps


@dataclass(frozen=True, eq=False)
class Packed:
    source: Array
    values: Array
    depth: int = 0
    gain: Array | None = None
    scale: Array | None = None


def reading_order(operation: Operation) -> tuple[Tensor, ...]:
    """A product stops at its last channel, so the source with the most padding goes last."""
    return tuple(sorted(operation.sources, key=lambda source: -source.channels % 16))


class WeightStore:
    def __init__(self, kernels: Kernels) -> None:
        self._kernels, self._lock = kernels, threading.Lock()
        self._known: weakref.WeakValueDictionary[object, Packed] = weakref.WeakValueDictionary()

    def packed(self, operation: Operation) -> Packed:
        assert operation.weights is not None
        weights, parts = operation.weights, tuple(s.channels for s in operation.sources)
        key = operation.kind, weights.shape, parts, weights[0, :16].tobytes()
        with self._lock:
            found = self._known.get(key)
            if found is None or not np.array_equal(found.source, weights):
                self._known[key] = found = self._pack(operation, weights)
        return found

    def _pack(self, operation: Operation, weights: Array) -> Packed:
        outputs, inputs = weights.shape[:2]
        width = width_of(outputs)
        if operation.kind == Kind.STEM:
            return Packed(weights, padded(weights.reshape(outputs, -1).T, width))
        matrix, order = weights.reshape(outputs, inputs, -1), _slots(np.arange(inputs))
        if operation.kind == Kind.WINOGRAD:
            first = operation.sources[0].channels
            parts = [_slots(np.arange(first)), _slots(np.arange(first, inputs))]
            in_order = reading_order(operation) == operation.sources
            order = np.concatenate(parts if in_order else parts[::-1])
        elif operation.kind == Kind.UPCONVOLVE:  # each tap has outputs of its own
            matrix = np.zeros((8, width, inputs), np.float32)
            matrix[:, :outputs] = weights.reshape(outputs, inputs, 8).transpose(2, 0, 1)
            matrix = matrix.reshape(-1, inputs, 1)
        else:  # each tap has inputs of its own
            order = _slots(np.arange(matrix[0].size).reshape(inputs, -1).T).ravel()
            matrix = matrix.reshape(outputs, -1, 1)
        return self._quantise(weights, np.ascontiguousarray(matrix, np.float32), order)

    def _quantise(self, source: Array, matrix: Array, order: Array) -> Packed:
        """Inputs are multiplied by the size of their weights, and the weights divided by it.

        A row's 16 bits then go to the channels that count, however each one is scaled.
        """
        outputs, inputs, taps = matrix.shape
        flat = matrix.reshape(outputs, -1)
        sizes = np.sqrt(np.einsum("oi,oi->i", flat, flat).reshape(inputs, taps).sum(axis=1))
        with np.errstate(invalid="ignore"):
            gain = padded(np.where(order < 0, 0, sizes[order] / (sizes.max() or 1)), len(order))
        depth, width = int(np.flatnonzero(order >= 0)[-1]) // 2 * 2 + 2, width_of(outputs)
        points = 1 if taps == 1 else _POINTS
        values = aligned((points, width, depth), np.int16)
        scale = aligned((points, width), np.float32)
        pointers = order.ctypes.data, gain.ctypes.data
        layer = CLayer(matrix.ctypes.data, outputs, inputs, taps, width, depth, *pointers)
        self._kernels.pack(layer, values.ctypes.data, scale.ctypes.data)
        return Packed(source, values, depth, gain, scale)


def _slots(inputs: Array) -> Array:
    """These inputs where a voxel's channels lie, and -1 in its padding."""
    slots = np.full((*inputs.shape[:-1], width_of(inputs.shape[-1])), -1, np.int32)
    slots[..., : inputs.shape[-1]] = inputs
    return slots
