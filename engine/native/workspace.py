"""The threads and memory that all of a runner's networks share."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from ...core.volume import Array
from .library import CSweep, Kernels, aligned
from .weights import WeightStore


class Workspace:
    """Memory is reused from tile to tile, because fresh pages take as long as a small layer."""

    def __init__(self, kernels: Kernels, threads: int) -> None:
        self.kernels, self.threads, self.weights = kernels, threads, WeightStore(kernels)
        self._helpers = ThreadPoolExecutor(max(1, threads - 1), "slantrt-kernels")
        self._memory: dict[object, Array] = {}

    def memory(self, purpose: object, size: int) -> Array:
        """Uninitialised bytes, until the next call for the same purpose."""
        if purpose not in self._memory or len(self._memory[purpose]) < size:
            self._memory[purpose] = aligned((size,), np.uint8)
        return self._memory[purpose][:size]

    def release(self) -> None:
        self._memory = {}

    def run(self, sweep: CSweep) -> None:
        threads = min(self.threads, -(-sweep.blocks // sweep.batch))
        size, started = self.kernels.scratch_size(sweep), []
        own, *others = (self.memory(thread, size).ctypes.data for thread in range(threads))
        try:
            for scratch in others:
                started.append(self._helpers.submit(self.kernels.run, sweep, scratch))
            self.kernels.run(sweep, own)
        finally:
            wait(started)  # they write to memory that an exception would free
