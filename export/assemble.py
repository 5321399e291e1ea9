"""Filling a folder with a complete, checked bundle."""

from __future__ import annotations

import shutil
from pathlib import Path

import numpy as np

from .. import models
from ..core.bundle import HARMONISATION, MASK, PROBES, TEMPLATE, Bundle, write_manifest
from ..core.errors import InputError, naming
from ..core.label_files import read_label_table
from ..core.labels import LabelTable, numbered
from ..core.manifest import Manifest, Network
from ..core.plan import MNI_SHAPE
from ..core.progress import Monitor
from ..core.volume import Array, Volume, grid_affine
from ..engine.probe import INPUT
from ..engine.runner import Limits
from ..imaging.intensity import normalise
from ..imaging.nifti_out import encode_nifti
from ..imaging.read import read_volume
from ..imaging.resample import resample, to_ras
from .families import Design, architecture_of, design
from .matlab import read_harmonisation
from .request import Request
from .store import GraphStore
from .verify import verify

_SLANT_AFFINE = grid_affine(1.0, (-86.095, -126.51, -68.25))


def assemble(request: Request, folder: Path, monitor: Monitor) -> Bundle:
    architecture = architecture_of(request)
    # Our own training recipes leave their template beside their checkpoints.
    trained_here = architecture in ("self-ensemble", "mfcn")
    paths = [request.companion(kind, trained_here) for kind in ("template", "mask")]
    if paths.count(None) == 1:
        raise InputError("--template and --mask go together: give both, or neither")
    stored, stored_mask = (
        read_volume(path or models.default_file(name))
        for path, name in zip(paths, (TEMPLATE, MASK), strict=True)
    )
    template = to_ras(stored)
    made = design(request, architecture, template.shape)
    on_slant_grid = architecture == "slant" or made.recipe.grid == MNI_SHAPE
    if on_slant_grid and template.shape != MNI_SHAPE:
        template = _regrid(template, MNI_SHAPE, _SLANT_AFFINE, 1)
    mask = _mask_on(template, stored_mask, paths[1])
    for name, volume in ((TEMPLATE, template), (MASK, mask)):
        (folder / name).write_bytes(encode_nifti(volume, level=9))
    for name, path in made.copies.items():
        shutil.copyfile(path, folder / name)

    harmonisation = None
    if request.atlas_model and made.recipe.intensity != "huber":
        raise InputError("--atlas-model belongs to SLANT's own intensity recipe")
    if made.recipe.intensity == "huber" and (model := request.companion("atlas_model", False)):
        brain, regressand = read_harmonisation(model, stored.shape)
        if stored.data.size != template.data.size:
            raise InputError(f"{model}: needs a template of {MNI_SHAPE}, not {stored.shape}")
        harmonisation = {"brain": to_ras(stored.with_data(brain)).data, "regressand": regressand}
        np.savez_compressed(folder / HARMONISATION, **harmonisation)  # type: ignore[arg-type]

    image = normalise(template.data.astype(np.float32), mask.data > 0, made.recipe, harmonisation)
    networks = _export(made, folder, _probe_block(image, made), monitor)
    labels = _labels(request, made, networks)
    return write_manifest(
        folder,
        Manifest(
            architecture, made.recipe, made.plan, labels, networks, made.windows, made.midline
        ),
    )


def _regrid(volume: Volume, shape: tuple[int, int, int], affine: Array, order: int) -> Volume:
    return resample(volume.with_data(volume.data.astype(np.float32)), shape, affine, order=order)


def _mask_on(template: Volume, mask: Volume, path: Path | None) -> Volume:
    mask = mask.with_data(mask.data > 0.5 * min(1, mask.data.max()))
    inside = _regrid(mask, template.shape, template.affine, 0).data > 0
    kept = inside.sum() * template.voxel_volume / max(1e-9, mask.data.sum() * mask.voxel_volume)
    if kept < 0.95 or inside.all() or np.ptp(template.data[inside]) == 0:
        raise InputError(f"{path}: this mask does not mark a brain on the template, in MNI space")
    return template.with_data(inside.astype(np.uint8))


def _probe_block(image: Array, made: Design) -> Array:
    """The middle of the template as the networks would see it, roughened like a real scan."""
    block = image[tuple(slice(max(0, side // 2 - 16), side // 2 + 16) for side in image.shape)]
    shape = (1 + 2 * made.recipe.atlas_patches, *block.shape)
    block = block + np.random.default_rng(0).normal(0, 0.2 * block.std(), shape)
    if made.plan.rescale_tiles:
        block = (block - block.min()) / np.ptp(block) * 255
    return np.asarray(block, np.float32)


def _export(made: Design, folder: Path, block: Array, monitor: Monitor) -> dict[str, Network]:
    store, probes, networks = GraphStore(folder), {INPUT: block}, {}
    for name, (path, export) in made.networks.items():
        with naming(path):
            exported = export()
            graphs = store.add(name, exported)
            probes[name] = verify(folder, graphs, exported, block, Limits().cores)
        classes = made.classes.get(name) or exported.classes or tuple(range(exported.outputs))
        networks[name] = Network(graphs, classes, exported.probe_shape, exported.channels)
        monitor.advance(len(networks) / len(made.networks))
    np.savez_compressed(folder / PROBES, **probes)  # type: ignore[arg-type]
    return networks


def _labels(request: Request, made: Design, networks: dict[str, Network]) -> LabelTable:
    complete = {
        len(n.classes) for n in networks.values() if n.classes == tuple(range(len(n.classes)))
    }
    if len(complete) > 1 and made.architecture != "self-ensemble":
        raise InputError(f"the networks have different numbers of classes: {sorted(complete)}")
    count = 1 + max(max(network.classes) for network in networks.values())
    if request.labels:
        return read_label_table(request.labels, count)
    return made.labels if made.labels and len(made.labels) == count else numbered(range(count))
