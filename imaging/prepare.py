"""From a scan to a bundle's input, and from its classes back to the scan's grid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.bundle import ATLASES, HARMONISATION, MASK, TEMPLATE, Bundle
from ..core.plan import Plan
from ..core.progress import Monitor
from ..core.threads import each
from ..core.volume import Array, Candidates, Triple, Volume, apply_affine, grid_affine, triple
from .atlases import atlas_input, read_atlases
from .bias import correct_bias
from .candidates import resample_candidates
from .clean import clean
from .intensity import normalise, white_level
from .read import read_volume
from .register import Alignment, Registrar
from .resample import block_mean, resample, resample_labels, shrink, smooth, to_ras


@dataclass(frozen=True, eq=False)
class Prepared:
    input: Array  # (channels, x, y, z)
    plan: Plan
    image: Volume  # the scan on the networks' grid, before the intensity recipe
    brain: Array  # the template's mask on that grid
    alignment: Alignment
    warnings: list[str]
    shading: float | None  # as `correct_bias` measured it, if the recipe has that step

    def cropped(self, fused: Array) -> Array:
        """Without the padding that the plan added."""
        return fused[tuple(slice(side) for side in self.image.shape)]

    def labelled_share(self, labels: Array) -> float:
        """How much of the tissue well inside the template's brain has a label."""
        lattice = tuple(
            slice(None, None, int(step)) for step in np.maximum(1, 4 // self.image.spacing)
        )
        image, core = self.image.data[lattice], smooth(self.brain[lattice], 2) > 0.98
        tissue = core & (image > 0.6 * white_level(image, core))
        return float(np.count_nonzero(labels[lattice][tissue]) / max(1, tissue.sum()))

    def near_brain(self) -> Array:
        """The plan's whole 2x2x2 cells within about 10 mm of the template's brain."""
        coarse = block_mean(
            self.image.with_data(self.brain), triple(np.maximum(1, 4 // self.image.spacing))
        )
        near = coarse.with_data(smooth(coarse.data, 4))
        half = (
            triple(-(-side // 2) for side in self.plan.shape),
            self.image.affine @ grid_affine(2, 0.5),
        )
        cells = resample(near, *half, extend=True).data > 0.03
        return np.asarray(cells.repeat(2, 0).repeat(2, 1).repeat(2, 2))


class Preparer:
    """Safe to share between threads."""

    def __init__(self, bundle: Bundle, threads: int | None = None) -> None:
        self._manifest, self._threads = bundle.manifest, threads
        self._template, self._mask = each(read_volume, map(bundle.file, (TEMPLATE, MASK)), threads)
        self._registrar = Registrar(self._template, self._mask, threads)
        recipe = bundle.manifest.recipe
        self._harmonisation = bundle.arrays(HARMONISATION) if recipe.intensity == "huber" else None
        self._atlases = read_atlases(bundle.file(ATLASES)) if recipe.atlas_patches else None

    def prepare(self, scan: Volume, monitor: Monitor) -> Prepared:
        recipe = self._manifest.recipe
        with monitor.stage("align"):
            upright = to_ras(scan)
            cleaned, warnings = clean(upright)
            alignment = self._registrar.align(cleaned)
            if recipe.intensity == "none":
                raw = np.nan_to_num(upright.data.astype(np.float32), posinf=0, neginf=0)
                cleaned = upright.with_data(raw)
            image, brain = self._on_grid(cleaned, alignment.to_scan)
        shading = None
        if recipe.bias_correction:
            with monitor.stage("bias"):
                template = Volume(self._template.data, alignment.to_scan @ self._template.affine)
                image, shading = correct_bias(image, brain, template)
        with monitor.stage("intensity"):
            data = normalise(image.data, brain, recipe, self._regression)
        plan = self._manifest.plan_for(image.shape)
        if self._atlases:
            with monitor.stage("atlases"):
                channels, plan = atlas_input(
                    data, self._atlases, plan, recipe.atlas_patches, monitor
                )
        else:
            widths = [(0, want - have) for want, have in zip(plan.shape, data.shape, strict=True)]
            channels = np.pad(data, widths, constant_values=data.min())[None]
        return Prepared(channels, plan, image, brain, alignment, warnings, shading)

    def restore(
        self, classes: Array, candidates: Candidates | None, prepared: Prepared, scan: Volume
    ) -> Array:
        """Label values on the scan's grid, from the fused classes on the plan's grid."""
        classes, grid = prepared.cropped(classes), (scan.shape, scan.affine)
        if candidates is None:
            self._split_midline(classes, prepared)
            native = resample_labels(
                prepared.image.with_data(classes), *grid, threads=self._threads
            )
        else:
            best = Candidates(*map(prepared.cropped, (candidates.classes, candidates.evidence)))
            native = resample_candidates(best, prepared.image.affine, *grid, threads=self._threads)
        return np.asarray(self._manifest.labels.values[native.data])

    def _split_midline(self, classes: Array, prepared: Prepared) -> None:
        if self._manifest.midline:
            both, right = self._manifest.midline
            voxels = np.argwhere(classes == both)
            to_template = np.linalg.inv(prepared.alignment.to_scan) @ prepared.image.affine
            classes[tuple(voxels[apply_affine(to_template, voxels)[:, 0] > 0].T)] = right

    @cached_property
    def _template_grid(self) -> tuple[Triple, Array]:
        shape = self._manifest.recipe.grid or self._template.shape
        step = np.divide(self._template.shape, shape)
        return shape, self._template.affine @ grid_affine(step, (step - 1) / 2)

    @cached_property
    def _regression(self) -> dict[str, Array] | None:
        """SLANT's intensity model, for the grid that the networks see."""
        model, (shape, affine) = self._harmonisation, self._template_grid
        if model is None or shape == self._template.shape:
            return model
        brain = resample(
            self._template.with_data(model["brain"].view(np.uint8)), shape, affine, order=0
        )
        ranks = np.linspace(0, len(model["regressand"]) - 1, np.count_nonzero(brain.data))
        return {"brain": brain.data > 0, "regressand": model["regressand"][ranks.astype(np.intp)]}

    def _on_grid(self, scan: Volume, to_scan: Array) -> tuple[Volume, Array]:
        recipe = self._manifest.recipe
        if recipe.space == "template":
            shape, affine = self._template_grid
            affine = to_scan @ affine
        else:
            step = np.where(
                np.isclose(scan.spacing, recipe.spacing, 1e-3), 1, recipe.spacing / scan.spacing
            )
            shape = triple(np.maximum(1, np.rint(scan.shape / step)))
            affine = scan.affine @ grid_affine(step, (step - 1) / 2)
        source = shrink(scan, float(np.linalg.norm(affine[:3, :3], axis=0).min()))
        native = recipe.space == "native"
        order = 3 if recipe.interpolation == "cubic" else 1
        image = resample(source, shape, affine, order=order, extend=native, threads=self._threads)
        mask = Volume(self._mask.data, to_scan @ self._mask.affine)
        return image, resample(mask, shape, affine, order=0, threads=self._threads).data > 0
