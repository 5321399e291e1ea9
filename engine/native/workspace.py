"""The threads and memory that all of a runner's networks share."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from slantrt.core.volume import Array
from slantrt.engine.native.library import CSweep, Kernels, aligned
from slantrt.engine.native.weights import WeightStore


class Workspace:
    """Memory is reused from tile to tile, because fresh pages take as long as a small layer."""

    def __init__(self, kernels: Kernels, threads: int) -> None:
        self.kernels, self.threads, self.weights = kernels, threads, WeightStore(kernels)
        self._helpers = ThreadPoolExecutor(max(1, threads - 1), "slantrt-kernels")
        self._free: list[Array] = []
        self._lent: dict[int, Array] = {}

    def borrow(self, shape: tuple[int, ...], dtype: type[np.generic]) -> Array:
        """Uninitialised. It is taken from the smallest free piece that holds it."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        fitting = [i for i, piece in enumerate(self._free) if size <= len(piece) <= 5 * size]
        if fitting:
            piece = self._free.pop(min(fitting, key=lambda i: len(self._free[i])))
        else:
            piece = aligned((size,), np.uint8)
        array = piece[:size].view(dtype).reshape(shape)
        self._lent[id(array)] = piece
        return array

    def give_back(self, array: Array) -> None:
        self._free.append(self._lent.pop(id(array)))

    def release(self) -> None:
        self._free, self._lent = [], {}

    def run(self, sweep: CSweep) -> None:
        threads = min(self.threads, -(-sweep.blocks // sweep.batch))
        size = self.kernels.scratch_size(sweep)
        own, *others = scratch = [self.borrow((size,), np.uint8) for _ in range(threads)]
        started = []
        try:
            for memory in others:
                started.append(self._helpers.submit(self.kernels.run, sweep, memory.ctypes.data))
            self.kernels.run(sweep, own.ctypes.data)
        finally:
            wait(started)  # they write to memory that an exception would free
        for memory in scratch:
            self.give_back(memory)
