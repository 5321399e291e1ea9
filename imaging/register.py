"""Affine registration of a scan to a template.

Only the template's brain and the dark rim around it are compared, so a neck, a missing face or
a stripped skull changes little. Nothing is random, and no result depends on the thread count.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.manifest import Revision
from ..core.threads import both, each
from ..core.volume import Array, Volume, apply_affine, grid_affine
from .affine_fit import Samples, in_view, refine, values_at
from .bias import STRONG_SHADING, broad_shading, strength
from .pose_search import (
    ALL_ANGLES,
    TYPICAL_SCALE,
    UPRIGHT,
    Angles,
    resized,
    search_poses,
    turned_poses,
)
from .resample import block_mean, enclosing_grid, resample, shrink, smooth

_FINEST_MM = 2.0
_SAMPLES = 50_000, 8_000, 1_500  # at 2, 4 and 8 mm
_SMALL_BRAIN = 0.82  # of the template's size
_RIM = 0.08  # of the blurred mask: about 4 mm beyond its edge
_INTERIOR = 0.97  # of the mask blurred further: about 7 mm within it, beyond any skull's blur


@dataclass(frozen=True)
class _Method:
    """What differs between the revisions of a recipe."""

    searches: tuple[list[Angles], ...]  # the rotations to try, in turn, until a fit is convincing
    detail_weight: float  # of a fit's contrast, against its similarity
    settling: tuple[tuple[int, int], ...]  # each round's step between samples, and its iterations
    least_gain: float  # in score, for which a fit gives way to one on the scan without its shading
    strong_shading: float  # the strength from which the pose is settled on that scan


# Revision 2 is the quicker: most heads lie upright, and a round on few samples saves most of the
# costly iterations.
_METHODS = {
    1: _Method(
        searches=(ALL_ANGLES,),
        detail_weight=1,
        settling=((1, 16),),
        least_gain=0.25,
        strong_shading=STRONG_SHADING[1],
    ),
    2: _Method(
        searches=(UPRIGHT, ALL_ANGLES),
        detail_weight=2,
        settling=((5, 12), (1, 16)),
        least_gain=0,
        strong_shading=STRONG_SHADING[2],
    ),
}


@dataclass(frozen=True, eq=False)
class Alignment:
    """Where the template lies in the scan, and how well it fits."""

    to_scan: Array  # template RAS to scan RAS
    similarity: float  # correlation inside the brain and its rim, after removing linear shading
    contrast: float  # correlation of fine detail inside the brain; negative if white matter is dark
    rival: float  # above zero if the template fits better after a quarter or half turn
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


@dataclass(frozen=True, eq=False)
class _Fit:
    """A pose, with the `Alignment` measures of the same names."""

    pose: Array
    similarity: float
    contrast: float
    score: float  # both together, because a head's outline fits many poses

    @property
    def convincing(self) -> bool:
        """Whether the fit is better than any that a wrong pose has been seen to reach."""
        return self.similarity > 0.78 and self.contrast > 0.36


class _Template:
    """The samples of a template that scans are compared with.

    Attributes:
        levels: Points in the brain and its rim with their values, at 2, 4 and 8 mm.
        brain: Points (n, 3) spread over the brain, in template RAS millimetres.
        centre: The middle of the brain, in the same space.
    """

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
        self.centre = self.levels[1].points.mean(axis=0)
        self._image, self._mask = small, brain
        interior = smooth(np.pad(brain.data, 4), 8)[4:-4, 4:-4, 4:-4] > _INTERIOR
        self._interior = Samples.of(
            _tissue_only(small, small.data[interior]), interior, _SAMPLES[0]
        )
        core = blurred > 0.95
        # Fluid is dark in FLAIR too, so only tissue tells T1 contrast from others.
        self._tissue = core & (small.data > np.percentile(small.data[core], 15))
        self._detail = small.with_data(self._fine_detail(small.data))

    def contrast(self, image: Volume, pose: Array, threads: int | None) -> float:
        """The correlation of the image's fine detail with the template's, within its tissue."""
        grid = self._tissue.shape, pose @ self._detail.affine
        found = self._fine_detail(resample(image, *grid, threads=threads).data)
        expected = self._detail.data
        return float(found @ expected / (np.linalg.norm(found) * np.linalg.norm(expected) + 1e-20))

    def settle(self, scan: Volume, image: Volume, pose: Array, method: _Method) -> Array:
        """Refine a pose on the brain's interior alone. ``image`` is ``scan`` at 2 mm.

        The rim finds the brain, but a skull and its absence pull the pose 3 mm apart. The interior
        gives one pose for both.
        """
        corrected, shading = self.unshaded(image, pose, method.strong_shading)
        image = corrected if shading > method.strong_shading else image
        tissue = _tissue_only(image, values_at(image, pose, self._interior.points))
        for step, iterations in method.settling:
            samples = Samples(self._interior.points[::step], self._interior.values[::step])
            pose = refine(tissue, scan, samples, pose, iterations)[1]
        return pose

    def unshaded(self, image: Volume, pose: Array, strong: float) -> tuple[Volume, float]:
        """The image divided by the broad shading found in the brain, and the strength of that."""
        coarse = block_mean(image, (2, 2, 2))
        mask = Volume(self._mask.data, pose @ self._mask.affine)
        brain = resample(mask, coarse.shape, coarse.affine, order=0).data > 0.5
        aligned = Volume(self._image.data, pose @ self._image.affine)
        expected = resample(aligned, coarse.shape, coarse.affine, order=0).data
        field = np.exp(broad_shading(coarse.data, brain, expected, strong)[0])
        fine = resample(coarse.with_data(field), image.shape, image.affine, extend=True).data
        return image.with_data(image.data / fine), strength(field, brain)

    def _fine_detail(self, data: Array) -> Array:
        weight = (self._tissue & (data > 0)).astype(np.float32)
        surround = smooth(data * weight, 8) / (smooth(weight, 8) + 1e-6)
        return np.asarray(((data - surround) * weight)[self._tissue])


class Registrar:
    """Aligns scans to one template. Safe to share between threads."""

    def __init__(
        self, template: Volume, mask: Volume, threads: int | None = None, revision: Revision = 2
    ) -> None:
        self._sources, self._threads, self._method = (template, mask), threads, _METHODS[revision]
        self._sampled: _Template | None = None
        self._lock = threading.Lock()

    def align(self, scan: Volume) -> Alignment:
        """Register a scan in RAS order whose background is near zero.

        Most heads lie upright and are evenly lit, and a short search fits them beyond doubt. Each
        further step is taken only while there is doubt.
        """
        threads, method = self._threads, self._method

        def matching(image: Volume) -> _Matcher:
            return _Matcher(scan, image, method.detail_weight, threads)

        template, matcher = both(
            self._template, lambda: matching(_isotropic(scan, threads)), threads
        )
        image = matcher.image
        for angles in method.searches:
            if (fit := matcher.search(template, angles)).convincing:
                break
        if not fit.convincing:
            # Shading may be the cause. With its brightness evened out, the head can be found,
            # though not its size. The shading is then measured well inside the skull.
            rough = matching(_evened(image)).search(template, ALL_ANGLES).pose
            starts = [resized(rough, template.centre, s) for s in (_SMALL_BRAIN, TYPICAL_SCALE)]
            unshaded = matching(template.unshaded(image, starts[0], method.strong_shading)[0])
            if (second := unshaded.refined(template, starts)).score > fit.score + method.least_gain:
                # Shading has misled the fit, so revision 1 must not settle on the shaded scan.
                matcher, fit, method = unshaded, second, _METHODS[2]
        pose, contrast, lead = template.settle(scan, image, fit.pose, method), fit.contrast, -1.0
        if not fit.convincing:
            # In a shrunken brain the rim and the interior disagree, and the detail follows this.
            contrast = max(contrast, template.contrast(matcher.image, pose, threads))
            lead = matcher.best_rival(template, fit.pose).score - fit.score
        coverage = float(in_view(scan, pose, template.brain).mean())
        return Alignment(pose, fit.similarity, contrast, lead, coverage)

    def _template(self) -> _Template:
        """Sampled once, while the first scan is."""
        with self._lock:
            self._sampled = self._sampled or _Template(*self._sources, self._threads)
            return self._sampled


class _Matcher:
    """The steps of fitting a template to one scan. A pose maps template RAS to scan RAS."""

    def __init__(
        self, scan: Volume, image: Volume, detail_weight: float, threads: int | None
    ) -> None:
        """``image`` is ``scan`` on an isotropic grid."""
        self.image, self._scan, self._threads = image, scan, threads
        self._levels, self._detail_weight = _scan_pyramid(image), detail_weight

    def search(self, template: _Template, angles: Sequence[Angles]) -> _Fit:
        """Find the head at any shift and near any of these rotations, and refine that pose."""
        samples, count = template.levels[1], min(8, (len(angles) + 1) // 2)
        starts = search_poses(
            self._levels[2], samples.points, samples.values, angles, count, self._threads
        )
        return self.refined(template, starts)

    def refined(self, template: _Template, starts: list[Array]) -> _Fit:
        """The best fit that any of these poses leads to, from 8 mm down to 2 mm."""
        rough = self._best(template, self._best(template, starts, 2, 14, keep=2), 1, 10, keep=1)
        # With little contrast, the template can swell until it fits the scalp. A second start
        # from well inside the skull does not, and the sharpest level tells the two apart.
        small = resized(rough[0], template.centre, _SMALL_BRAIN)
        rough += self._best(template, [small], 1, 14, keep=1)
        if np.abs(apply_affine(rough[0] - rough[1], template.levels[1].points)).max() < _FINEST_MM:
            rough.pop()
        fits = each(lambda pose: self.finish(template, pose, 8), rough, self._threads)
        return max(fits, key=lambda fit: fit.score)

    def finish(self, template: _Template, pose: Array, steps: int) -> _Fit:
        """Refine a pose at 2 mm for at most this many steps, and measure the fit."""
        similarity, pose = refine(self._levels[0], self._scan, template.levels[0], pose, steps)
        contrast = template.contrast(self.image, pose, self._threads)
        return _Fit(pose, similarity, contrast, similarity + self._detail_weight * contrast)

    def best_rival(self, template: _Template, pose: Array) -> _Fit:
        """The best fit after a quarter or half turn, as a wrong header would need."""
        turned = self._best(template, turned_poses(pose, template.centre), 2, 6, keep=3)
        return self.finish(template, self._best(template, turned, 1, 8, keep=1)[0], 2)

    def _best(
        self, template: _Template, poses: list[Array], level: int, steps: int, keep: int
    ) -> list[Array]:
        """Refine each pose at one level of the pyramid, and return the ``keep`` best."""
        image, samples = self._levels[level], template.levels[level]
        fits = [refine(image, self._scan, samples, pose, steps) for pose in poses]
        return [pose for _, pose in sorted(fits, key=lambda fit: -fit[0])[:keep]]


def _evened(image: Volume) -> Volume:
    """Divide an image by the brightness of the thick tissue within about 15 mm of each voxel.

    This needs no pose, and removes a coil's shading whatever its shape.
    """
    thick = block_mean(image.with_data(_remove_thin_layers(image.data)), (4, 4, 4))
    squares, values = (smooth(np.pad(thick.data**power, 4), 6) for power in (3, 2))
    level = (squares / (values + 1e-12))[4:-4, 4:-4, 4:-4]
    floored = thick.with_data(np.maximum(level, 0.08 * level.max() + 1e-12))
    field = resample(floored, image.shape, image.affine, extend=True).data
    return image.with_data(image.data / field)


def _isotropic(volume: Volume, threads: int | None) -> Volume:
    """The volume in FP32 on a 2 mm grid along the RAS axes."""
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
    """The image blurred, with everything that is darker than grey matter set to one value.

    Fluid, bone, air and a stripped background then look alike. ``brain_values`` are samples from
    inside the brain, which give the level of white matter.
    """
    white = np.percentile(brain_values, 80) or 1
    return image.with_data(smooth(np.clip(image.data / white, 0.45, 1.15)))


def _remove_thin_layers(data: Array) -> Array:
    """Grey-level opening with a cube of five voxels."""
    data = smooth(data)
    flat, pairs = data.reshape(-1), np.empty(data.size, np.float32)
    for extreme in (np.minimum, np.maximum):
        for axis in (0, 0, 1, 1, 2, 2):
            if data.shape[axis] > 2:
                # Along the flat array, where NumPy is fastest, and then the faces are put back.
                step, view = data.strides[axis] // data.itemsize, np.moveaxis(data, axis, 0)
                faces = view[[0, -1]]
                extreme(flat[step:], flat[:-step], out=pairs[:-step])
                extreme(pairs[step:-step], pairs[: -2 * step], out=flat[step:-step])
                view[[0, -1]] = faces
    return data
