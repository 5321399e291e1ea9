"""Checking a graph that was written to a bundle against the network that it came from."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..core.errors import InputError, SlantError, summary
from ..core.volume import Array
from ..engine.cpu.selftest import scores_at
from ..engine.probe import probe_input, probe_voxels
from .graph import Exported

_TOLERANCE = 1e-3  # root-mean-square error, relative to the source's answer
_COMPARED = 32768  # voxels


def verify(graph: Path, exported: Exported, block: Array, position: Array | None) -> Array:
    """Run the stored graph and its source on the probe, and refuse a difference.

    Args:
        graph: The ONNX file.
        exported: What it was written from.
        block: The probe's intensities, (channels, x, y, z).
        position: The graph's second input, if it has one.

    Returns:
        The source's scores at the probe's voxels, (voxels, classes).
    """
    inputs = {"image": probe_input(block, exported.probe_shape)}
    if position is not None:
        inputs["position"] = position.astype(np.float32)
    shape = exported.probe_shape
    voxels = np.concatenate([probe_voxels(shape), _scattered(math.prod(shape))])
    try:
        if exported.source_at:
            places = np.stack(np.unravel_index(voxels, shape), axis=1)
            expected = exported.source_at(*inputs.values(), places).T
        else:
            expected = exported.source(*inputs.values()).reshape(exported.outputs, -1)[:, voxels]
    except RuntimeError as error:
        raise InputError(f"its layers do not fit together: {error}") from error
    found = _run(graph, inputs, voxels).T
    difference = _relative_error(found, expected)
    if not difference <= _TOLERANCE:
        raise SlantError(
            f"{graph.name} differs from its source by {difference:.2g} (limit {_TOLERANCE}), "
            "so no bundle was written"
        )
    return np.ascontiguousarray(expected[:, : len(probe_voxels(shape))].T)


def _scattered(count: int) -> Array:
    return np.random.default_rng(0).choice(count, min(count, _COMPARED), replace=False)


def agrees(found: Array, expected: Array) -> bool:
    """Whether two sets of scores, (classes, x, y, z), differ by no more than rounding."""
    return _relative_error(found, expected) <= _TOLERANCE


def _run(graph: Path, inputs: dict[str, Array], voxels: Array) -> Array:
    try:
        return scores_at(graph, inputs["image"], voxels, inputs.get("position"))
    except RuntimeError as error:
        raise InputError(f"OpenVINO cannot run this network: {summary(error)}") from error


def _relative_error(found: Array, expected: Array) -> float:
    """Summed class by class, so that no third array of all the scores is made."""
    if found.shape != expected.shape:
        return np.inf
    pairs = zip(found, expected, strict=True)
    error = sum(np.square(ours - theirs, dtype=np.float64).sum() for ours, theirs in pairs)
    total = sum(np.square(theirs, dtype=np.float64).sum() for theirs in expected)
    return float(np.sqrt(error / (total + 1e-30)))
