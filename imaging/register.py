"""Affine registration of a scan to a template.

Only the template's brain and the dark rim around it are compared, so a neck, a missing face or
a stripped skull changes little. Nothing is random, and no result depends on the thread count.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..core.threads import both, each
from ..core.volume import Array, Volume, apply_affine, grid_affine
from .affine_fit import Samples, in_view, refine, values_at
from .pose_search import resized, search_poses, turned_poses
from .resample import block_mean, enclosing_grid, resample, shrink, smooth

_FINEST_MM = 2.0
_SAMPLES = 50_000, 8_000, 1_500  # at 2, 4 and 8 mm
_SMALL_BRAIN = 0.82  # of the template's size
_RIM = 0.08  # of the blurred mask: about 4 mm beyond its edge
_INTERIOR = 0.97  # of the mask blurred further: about 7 mm within it, beyond any skull's blur

Fit = tuple[float, Array]  # a similarity and its pose


@dataclass(frozen=True, eq=False)
class Alignment:
    """Where the template lies in the scan, and how well it fits."""

    to_scan: Array  # template RAS to scan RAS
    similarity: float  # correlation inside the brain and its rim, after removing linear shading
    contrast: float  # correlation of fine detail inside the brain; negative if white matter is dark
    rival: float  # how much better the template fits after a quarter or half turn, if it does
    coverage: float  # share of the template's brain inside the field of view

    @property
    def tilt(self) -> float:
        """The head's rotation away from the template's pose, in degrees."""
        left, _, right = np.linalg.svd(self.to_scan[:3, :3])
        return float(np.degrees(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1))))

    @property
    def scales(self) -> Array:
        """The brain's size relative to the template along its principal axes, largest first."""
        return np.asarray(np.linalg.svd(self.to_scan[:3, :3], compute_uv=False))


class _Template:
    """The samples of a template that scans are compared with."""

    def __init__(self, template: Volume, mask: Volume, threads: int | None) -> None:
        brain = _isotropic(mask.with_data(mask.data > 0), threads)
        self.brain = apply_affine(brain.affine, np.argwhere(brain.data > 0.5)[::7])
        blurred = smooth(brain.data, 4)
        regions = _pyramid(brain.with_data((blurred > _RIM).astype(np.float32)))
        small = _isotropic(template, threads)
        self.levels = [
            Samples.of(level, region.data > 0.5, most)
            for level, region, most in zip(_pyramid(small), regions, _SAMPLES, strict=True)
        ]
        interior = smooth(np.pad(brain.data, 4), 8)[4:-4, 4:-4, 4:-4] > _INTERIOR
        self.interior = Samples.of(_tissue_only(small, small.data[interior]), interior, _SAMPLES[0])
        core = blurred > 0.95
        # Fluid is dark in FLAIR too, so only tissue tells T1 contrast from others.
        self._tissue = core & (small.data > np.percentile(small.data[core], 15))
        self._detail = small.with_data(self._fine_detail(small.data))

    def contrast(self, image: Volume, pose: Array, threads: int | None) -> float:
        grid = self._tissue.shape, pose @ self._detail.affine
        found = self._fine_detail(resample(image, *grid, threads=threads).data)
        expected = self._detail.data
        return float(found @ expected / (np.linalg.norm(found) * np.linalg.norm(expected) + 1e-20))

    def _fine_detail(self, data: Array) -> Array:
        weight = (self._tissue & (data > 0)).astype(np.float32)
        surround = smooth(data * weight, 8) / (smooth(weight, 8) + 1e-6)
        return np.asarray(((data - surround) * weight)[self._tissue])


class Registrar:
    """Aligns scans to one template. Safe to share between threads."""

    def __init__(self, template: Volume, mask: Volume, threads: int | None = None) -> None:
        self._threads = threads
        # Sampled while the first scan is.
        self._template = cache(lambda: _Template(template, mask, threads))

    def align(self, scan: Volume) -> Alignment:
        """Register a scan whose background is near zero."""
        threads = self._threads

        def sampled() -> tuple[Volume, list[Volume]]:
            image = _isotropic(scan, threads)
            return image, _scan_pyramid(image)

        template, pair = both(self._template, sampled, threads)
        image, levels = pair

        def best(poses: list[Array], level: int, steps: int, keep: int) -> list[Fit]:
            fits = [refine(levels[level], scan, template.levels[level], p, steps) for p in poses]
            return sorted(fits, key=lambda fit: -fit[0])[:keep]

        points, values = template.levels[1].points, template.levels[1].values
        centre, starts = points.mean(axis=0), search_poses(levels[2], points, values, 8, threads)
        rough = best([pose for _, pose in best(starts, 2, 14, keep=2)], 1, 10, keep=1)
        # With little contrast, the template can swell until it fits the scalp. A second start
        # from well inside the skull does not, and the sharpest level tells the two apart.
        rough += best([resized(rough[0][1], centre, _SMALL_BRAIN)], 1, 14, keep=1)
        if np.abs(apply_affine(rough[0][1] - rough[1][1], points)).max() < _FINEST_MM:
            rough.pop()

        def finish(pose: Array, steps: int) -> tuple[float, float, float, Array]:
            """A head's outline fits many poses, so the detail inside it counts as well."""
            ((similarity, pose),) = best([pose], 0, steps, keep=1)
            contrast = template.contrast(image, pose, threads)
            return similarity + contrast, similarity, contrast, pose

        finished = each(lambda fit: finish(fit[1], 8), rough, threads)
        score, similarity, contrast, pose = max(finished, key=lambda f: f[0])

        def best_rival() -> float:
            turned = [pose for _, pose in best(turned_poses(pose, centre), 2, 6, keep=3)]
            return finish(best(turned, 1, 8, keep=1)[0][1], 2)[0]

        def settled() -> Array:
            """The rim finds the brain, but a skull and its absence pull it 3 mm apart. The
            interior alone settles both on one pose."""
            inside = values_at(image, pose, template.interior.points)
            return refine(_tissue_only(image, inside), scan, template.interior, pose, 16)[1]

        rival, final = both(best_rival, settled, threads)
        coverage = float(in_view(scan, final, template.brain).mean())
        return Alignment(final, similarity, contrast, rival - score, coverage)


def _isotropic(volume: Volume, threads: int | None) -> Volume:
    small = shrink(volume, _FINEST_MM)
    small = small.with_data(small.data.astype(np.float32, copy=False))
    return resample(small, *enclosing_grid(small, _FINEST_MM), threads=threads)


def _pyramid(fine: Volume) -> list[Volume]:
    """Blurred copies at 2, 4 and 8 mm, each with a border of zeros."""
    levels = [Volume(smooth(np.pad(fine.data, 8)), fine.affine @ grid_affine(1, -8))]
    for passes in (1, 0):
        half = block_mean(levels[-1], (2, 2, 2))
        levels.append(half.with_data(np.ascontiguousarray(smooth(half.data, passes))))
    return levels


def _scan_pyramid(scan: Volume) -> list[Volume]:
    """The pyramid, scaled to 0..1, with the scalp removed from the blurrier levels.

    Once blurred, bright scalp merges with the brain, and the template would swell to fit it.
    """
    thick = _remove_thin_layers(scan.data)
    tissue = thick[thick > thick.mean()]
    top = np.float32(1.25 * np.percentile(tissue, 90) if tissue.size else 1)
    # Fat is far brighter than any brain tissue, and darkening it widens the gap around the brain.
    whole = np.clip(np.minimum(scan.data / top, np.maximum(0.4, 3.4 - 2 * scan.data / top)), 0, 1)
    fine = _pyramid(scan.with_data(whole))[0]
    return [fine, *_pyramid(scan.with_data(np.minimum(whole, 1.3 * thick / top)))[1:]]


def _tissue_only(image: Volume, brain_values: Array) -> Volume:
    """Blurred, with all that is darker than grey matter alike: fluid, bone, air or nothing."""
    white = np.percentile(brain_values, 80) or 1
    return image.with_data(smooth(np.clip(image.data / white, 0.45, 1.15)))


def _remove_thin_layers(data: Array) -> Array:
    """Grey-level opening with a cube of five voxels."""
    data = smooth(data)
    for extreme in (np.minimum, np.maximum):
        for axis in (0, 0, 1, 1, 2, 2):
            view = np.moveaxis(data, axis, 0)
            pairs = extreme(view[1:], view[:-1])
            view[1:-1] = extreme(pairs[1:], pairs[:-1])
    return data
