"""The probe, on a CPU back end."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...core.bundle import Bundle
from ...core.volume import Array
from ..fusion import Voxels
from ..probe import INPUT, check_probe, probe_input, probe_voxels
from .backends import Backend
from .network import load_network


def check_network(bundle: Bundle, backend: Backend, precision: str, threads: int) -> None:
    """Raise if the bundle's first network does not reproduce its stored answer."""
    name, network = next(iter(bundle.manifest.networks.items()))
    graphs, shape, probes = network.variant(precision), network.probe_shape, bundle.probes
    needed, found = np.zeros(shape, bool), dict[int, Array]()
    needed.reshape(-1)[probe_voxels(shape)] = True

    def keep(voxels: Voxels, scores: Array) -> None:
        flat = np.arange(*voxels.indices(needed.size)) if isinstance(voxels, slice) else voxels
        wanted = needed.reshape(-1)[flat]
        found.update(zip(flat[wanted], scores[wanted], strict=True))

    host = load_network(
        backend, graphs, partial(bundle.model, graphs), network.channels, shape, threads
    )
    host.evaluate(probe_input(probes[INPUT], shape), needed, keep)
    check_probe(
        name, np.stack([found[voxel] for voxel in probe_voxels(shape)]), probes[name], precision
    )
