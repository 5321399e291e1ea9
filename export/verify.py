"""Checking the graphs written to a bundle against their source."""

from __future__ import annotations

import threading
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.errors import InputError, SlantError
from ..core.manifest import Graphs
from ..core.volume import Array
from ..engine.cpu.backends import OpenVino
from ..engine.cpu.network import load_network
from ..engine.fusion import Voxels
from ..engine.probe import probe_input, probe_voxels
from .graph import Exported

_TOLERANCE = 1e-3  # root-mean-square error, relative to the source's answer


def verify(folder: Path, graphs: Graphs, exported: Exported, block: Array, threads: int) -> Array:
    """Compare the whole and the split graph with the source. Return the probe's answer."""
    image = probe_input(block, exported.probe_shape)
    try:
        expected = exported.source(image).reshape(exported.outputs, -1).T
    except RuntimeError as error:
        raise InputError(f"its layers do not fit together: {error}") from error
    for variant in dict.fromkeys((replace(graphs, split=None), graphs)):
        error_found = _error(folder, variant, exported, image, expected, threads)
        if not error_found <= _TOLERANCE:
            raise SlantError(
                f"{graphs.whole} differs from its source by {error_found:.2g} (limit "
                f"{_TOLERANCE}), so no bundle was written"
            )
    return np.ascontiguousarray(expected[probe_voxels(exported.probe_shape)])


def _error(
    folder: Path, graphs: Graphs, exported: Exported, image: Array, expected: Array, threads: int
) -> float:
    totals, lock = np.zeros(3), threading.Lock()

    def compare(voxels: Voxels, scores: Array) -> None:
        wanted = expected[voxels]
        sums = np.square(scores - wanted).sum(), np.square(wanted).sum(), len(scores)
        with lock:
            totals[:] += sums

    shape = exported.probe_shape
    try:
        backend = OpenVino("fp32", threads)
        network = load_network(backend, graphs, folder.joinpath, exported.channels, shape, threads)
        network.evaluate(image, np.ones(shape, bool), compare)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[-300:]
        raise InputError(f"OpenVINO cannot run this network: {cause}") from error
    return float(np.sqrt(totals[0] / (totals[1] + 1e-30))) if totals[2] == len(expected) else np.inf
