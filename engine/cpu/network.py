"""One network on the host, evaluated piece by piece as its `Split` describes."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from ...core.manifest import Graphs, Split, Step
from ...core.threads import share_out
from ...core.volume import Array, Triple, triple
from ..fusion import Voxels
from ..native.network import BlockNetwork
from ..runner import Limits
from . import cells
from .backends import Backend, Model, Session, Shapes

Emit = Callable[[Voxels, Array], None]
_CHUNK = 4096  # voxels whose scores fit a core's cache
_BATCH_VALUES = 1 << 21  # window values in a batch of cells


class HostNetwork:
    """What the ways of running a network, whole or split, have in common."""

    kernels: str | None = None
    shares_weights = False  # with other loaded networks that have the same ones

    def __init__(
        self, backend: Backend, path: Callable[[str], Path], shape: tuple[int, ...], threads: int
    ) -> None:
        self._backend, self._path, self._threads = backend, path, threads
        self._shape, self._input = triple(shape[2:]), {"image": shape}
        self._models: dict[str, Model] = {}

    def evaluate(self, image: Array, needed: Array, emit: Emit) -> None:
        """Give ``emit`` the scores of the ``needed`` voxels, each at most once.

        Others may come too. Those that share a 2x2x2 cell with a needed one may be wrong.
        """
        raise NotImplementedError

    def rest(self) -> None:
        for model in self._models.values():
            model.rest()

    def _load(
        self, name: str, shapes: Shapes, features: Iterable[str] = (), workers: int = 1
    ) -> Model:
        key = f"{name} {shapes}"
        if key not in self._models:
            self._models[key] = self._backend.load(self._path(name), shapes, set(features), workers)
        return self._models[key]

    @staticmethod
    def _run(session: Session, name: str, value: Array) -> dict[str, Array]:
        session.inputs[name][...] = value
        return session.run()

    def _emit_all(self, scores: Array, emit: Emit, voxels: Array | None = None) -> None:
        def one(start: int) -> None:
            part = slice(start, start + _CHUNK)
            emit(part if voxels is None else voxels[part], np.ascontiguousarray(scores[part]))

        share_out(range(0, len(scores), _CHUNK), [one] * self._threads)


class Whole(HostNetwork):
    def load(self, graph: str) -> Whole:
        self._model = self._load(graph, self._input)
        return self

    def evaluate(self, image: Array, needed: Array, emit: Emit) -> None:
        session = self._model.session()
        scores = self._run(session, "image", image)["scores"][0]
        self._emit_all(scores.reshape(len(scores), -1).T, emit)


class Blocks(HostNetwork):
    def load(self, network: BlockNetwork) -> Blocks:
        self._network, self.kernels = network, network.kernels
        self.shares_weights = not network.has_head
        return self

    def evaluate(self, image: Array, needed: Array, emit: Emit) -> None:
        for voxels, scores in self._network.scores(image, needed):
            self._emit_all(scores, emit, voxels)

    def best(self, image: Array, needed: Array) -> Array:
        """For a vote, which needs no scores: the best channel of each ``needed`` voxel."""
        return self._network.best(image, needed)


class SplitNetwork(HostNetwork):
    def load(self, split: Split) -> SplitNetwork:
        self._steps = split.steps
        self._features = {window.tensor for step in split.steps for window in step.windows}
        self._body = self._load(split.body, self._input, self._features)
        return self


class Cells(SplitNetwork):
    def load(self, split: Split) -> SplitNetwork:
        super().load(split)
        for step in split.steps:
            self._step_model(step)
        return self

    def _step_model(self, step: Step) -> tuple[Model, int]:
        values = sum(cells.window_size(window) * window.channels for window in step.windows)
        batch = max(16, _BATCH_VALUES // values // 16 * 16)
        shapes: Shapes = {w.tensor: (cells.window_size(w), batch, w.channels) for w in step.windows}
        return self._load(step.graph, shapes, self._features, self._threads), batch

    def evaluate(self, image: Array, needed: Array, emit: Emit) -> None:
        wanted = []
        for _ in self._steps:
            wanted.append(cells.cells_of(needed))
            needed = cells.with_neighbours(needed) if len(wanted) < len(self._steps) else needed
        body = self._body.session()
        tensors = {name: value[0] for name, value in self._run(body, "image", image).items()}
        self._body.rest()
        for step in self._steps[:-1]:
            tensors[step.tensor] = self._features_of(step, tensors, wanted.pop())
        self._step(self._steps[-1], tensors, wanted.pop(), emit)

    def _features_of(self, step: Step, tensors: dict[str, Array], wanted: Array) -> Array:
        made: list[Array] = []
        lock = threading.Lock()

        def keep(voxels: Voxels, values: Array) -> None:
            with lock:
                if not made:
                    made.append(np.zeros((math.prod(self._shape), values.shape[1]), values.dtype))
            made[0][voxels] = values

        self._step(step, tensors, wanted, keep)
        return made[0].reshape(*self._shape, -1)

    def _step(self, step: Step, tensors: dict[str, Array], wanted: Array, emit: Emit) -> None:
        model, batch = self._step_model(step)
        gatherers = {w.tensor: cells.gatherer(w, tensors[w.tensor]) for w in step.windows}
        corners = cells.corner_offsets(self._shape)[:, None]

        def worker(session: Session) -> Callable[[Array], None]:
            def run(chosen: Array) -> None:
                count = chosen.shape[1]
                full = chosen if count == batch else np.pad(chosen, ((0, 0), (0, batch - count)))
                for name, gather in gatherers.items():
                    gather(full, session.inputs[name])
                values = session.run()[step.tensor][:, :count]
                voxels = np.ravel_multi_index(tuple(chosen * 2), self._shape) + corners
                emit(voxels.ravel(), values.reshape(8 * count, -1))

            return run

        # A core idles while its worker hands a batch over, unless a spare one has the next ready.
        spare = min(self._threads, 4) if self._threads >= Limits().cores else 0
        workers = [worker(model.session()) for _ in range(self._threads + spare)]
        share_out(cells.batches(wanted, batch), workers)


class Lattices(SplitNetwork):
    """A convolution dilated by two never mixes even and odd voxels, so this needs no overlap."""

    def evaluate(self, image: Array, needed: Array, emit: Emit) -> None:
        (step,), (name,) = self._steps, self._features
        body = self._body.session()
        features = self._run(body, "image", image)[name]
        self._body.rest()
        voxels = np.arange(needed.size, dtype=np.int32).reshape(needed.shape)
        lattices = [
            tuple(slice(a, None, 2) for a in at) for at in itertools.product((0, 1), repeat=3)
        ]
        lattices.sort(key=lambda lattice: voxels[lattice].shape)
        for shape, alike in itertools.groupby(lattices, lambda lattice: voxels[lattice].shape):
            shapes: Shapes = {name: (1, *shape, features.shape[4])}
            model = self._load(step.graph, shapes, {name})
            tail = model.session()
            for lattice in (lattice for lattice in alike if needed[lattice].any()):
                scores = self._run(tail, name, features[(slice(None), *lattice)])[step.tensor]
                self._emit_all(scores.reshape(-1, scores.shape[4]), emit, voxels[lattice].ravel())
                del scores
            del tail
            model.rest()


class Resized(SplitNetwork):
    """Trilinear upsampling of the body's scores, a few rows at a time."""

    def evaluate(self, image: Array, needed: Array, emit: Emit) -> None:
        body = self._body.session()
        coarse = self._run(body, "image", image)["scores"][0]
        x, y, z = map(_interpolation, coarse.shape[:3], self._shape)
        rows = max(1, _CHUNK // self._shape[2])

        def plane(at: int) -> None:
            scores = _blend(coarse, 0, *(part[at : at + 1] for part in x))[0]
            scores = _blend(scores, 1, *z)
            for row in range(0, self._shape[1], rows):
                strip = _blend(scores, 0, *(part[row : row + rows] for part in y))
                first = (at * self._shape[1] + row) * self._shape[2]
                strip = strip.reshape(-1, strip.shape[2])
                emit(slice(first, first + len(strip)), strip)

        share_out(np.flatnonzero(needed.any(axis=(1, 2))).tolist(), [plane] * self._threads)


def _interpolation(source: int, target: int) -> tuple[Array, Array, Array]:
    at = np.clip((np.arange(target) + 0.5) * source / target - 0.5, 0, source - 1)
    below = at.astype(np.intp)
    return below, np.minimum(below + 1, source - 1), (at - below).astype(np.float32)


def _blend(values: Array, axis: int, below: Array, above: Array, weight: Array) -> Array:
    low, result = values.take(below, axis), values.take(above, axis)
    result -= low
    result *= weight.reshape([-1] + [1] * (values.ndim - axis - 1))
    result += low
    return result


def load_network(
    backend: Backend,
    graphs: Graphs,
    path: Callable[[str], Path],
    channels: int,
    shape: Triple,
    threads: int,
) -> HostNetwork:
    setting = backend, path, (1, channels, *shape), threads
    # The other splits are for dilated layers and odd resizing, which the kernels lack.
    if (graphs.split is None or graphs.split.kind == "cells") and (
        blocks := backend.load_blocks(path(graphs.whole), setting[2])
    ):
        return Blocks(*setting).load(blocks)
    if graphs.split is None:
        return Whole(*setting).load(graphs.whole)
    kind = {"cells": Cells, "lattice": Lattices, "resize": Resized}[graphs.split.kind]
    return kind(*setting).load(graphs.split)
