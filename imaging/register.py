"""Affine registration of a scan to a template.

Only the template's brain and the dark rim around it are compared, so a neck, a missing face or
a stripped skull changes little. Nothing is random, and no result depends on the thread count.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from slantrt.core.volume import Array, Volume, apply_affine, grid_affine
from slantrt.imaging.pose_search import resized, search_poses, turned_poses
from slantrt.imaging.resample import block_mean, enclosing_grid, resample, shrink, smooth

_FINEST_MM = 2.0
_SAMPLES = 50_000, 8_000, 1_500  # at 2, 4 and 8 mm
_SMALL_BRAIN = 0.82  # of the template's size
_RIM = 0.08  # of the blurred mask: about 4 mm beyond its edge
_INTERIOR = 0.97  # of the mask blurred further: about 7 mm within it, beyond any skull's blur
_STIFFNESS = 0.3  # cost of squared shear and uneven stretch, against the unexplained variance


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


@dataclass(frozen=True, eq=False)
class _Samples:
    points: Array
    values: Array

    @classmethod
    def of(cls, image: Volume, region: Array, most: int) -> _Samples:
        voxels = np.argwhere(region)
        voxels = voxels[:: len(voxels) // most | 1]
        values = image.data[tuple(voxels.T)]
        return cls(apply_affine(image.affine, voxels), (values - values.mean()) / values.std())


class Registrar:
    """Aligns scans to one template. Safe to share between threads."""

    def __init__(self, template: Volume, mask: Volume, threads: int | None = None) -> None:
        self._threads = threads
        brain = self._isotropic(mask.with_data(mask.data > 0))
        self._brain = apply_affine(brain.affine, np.argwhere(brain.data > 0.5)[::7])
        regions = _pyramid(brain.with_data((smooth(brain.data, 4) > _RIM).astype(np.float32)))
        small = self._isotropic(template)
        self._levels = [
            _Samples.of(level, region.data > 0.5, most)
            for level, region, most in zip(_pyramid(small), regions, _SAMPLES, strict=True)
        ]
        interior = smooth(np.pad(brain.data, 4), 8)[4:-4, 4:-4, 4:-4] > _INTERIOR
        self._interior = _Samples.of(
            _tissue_only(small, small.data[interior]), interior, _SAMPLES[0]
        )
        core = smooth(brain.data, 4) > 0.95
        # Fluid is dark in FLAIR too, so only tissue tells T1 contrast from others.
        self._tissue = core & (small.data > np.percentile(small.data[core], 15))
        self._detail = small.with_data(self._fine_detail(small.data))

    def align(self, scan: Volume) -> Alignment:
        """Register a scan whose background is near zero."""
        image = self._isotropic(scan)
        levels = _scan_pyramid(image)
        view = np.linalg.inv(scan.affine), np.array(scan.shape)

        def best(poses: list[Array], level: int, steps: int, keep: int) -> list[Fit]:
            fits = [_refine(levels[level], view, self._levels[level], p, steps) for p in poses]
            return sorted(fits, key=lambda fit: -fit[0])[:keep]

        points, values = self._levels[1].points, self._levels[1].values
        centre, starts = points.mean(axis=0), search_poses(levels[2], points, values, count=8)
        rough = best([pose for _, pose in best(starts, 2, 14, keep=2)], 1, 10, keep=1)
        # With little contrast, the template can swell until it fits the scalp. A second start
        # from well inside the skull does not, and the sharpest level tells the two apart.
        rough += best([resized(rough[0][1], centre, _SMALL_BRAIN)], 1, 14, keep=1)
        if np.abs(apply_affine(rough[0][1] - rough[1][1], points)).max() < _FINEST_MM:
            rough.pop()

        def finish(pose: Array, steps: int) -> tuple[float, float, float, Array]:
            """A head's outline fits many poses, so the detail inside it counts as well."""
            ((similarity, pose),) = best([pose], 0, steps, keep=1)
            contrast = self._contrast(image, pose)
            return similarity + contrast, similarity, contrast, pose

        score, similarity, contrast, pose = max(
            (finish(p, 8) for _, p in rough), key=lambda f: f[0]
        )
        turned = [pose for _, pose in best(turned_poses(pose, centre), 2, 6, keep=3)]
        rival = finish(best(turned, 1, 8, keep=1)[0][1], 2)[0] - score
        # The rim finds the brain, but a skull and its absence pull it 3 mm apart. The interior
        # alone settles both on one pose.
        inside = _sample(image, apply_affine(pose, self._interior.points))[0]
        pose = _refine(_tissue_only(image, inside), view, self._interior, pose, 16)[1]
        coverage = float(_in_view(view, apply_affine(pose, self._brain)).mean())
        return Alignment(pose, similarity, contrast, rival, coverage)

    def _fine_detail(self, data: Array) -> Array:
        weight = (self._tissue & (data > 0)).astype(np.float32)
        surround = smooth(data * weight, 8) / (smooth(weight, 8) + 1e-6)
        return np.asarray(((data - surround) * weight)[self._tissue])

    def _contrast(self, image: Volume, pose: Array) -> float:
        grid = self._tissue.shape, pose @ self._detail.affine
        found = self._fine_detail(resample(image, *grid, threads=self._threads).data)
        expected = self._detail.data
        return float(found @ expected / (np.linalg.norm(found) * np.linalg.norm(expected) + 1e-20))

    def _isotropic(self, volume: Volume) -> Volume:
        small = shrink(volume, _FINEST_MM)
        small = small.with_data(small.data.astype(np.float32, copy=False))
        return resample(small, *enclosing_grid(small, _FINEST_MM), threads=self._threads)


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


def _in_view(view: tuple[Array, Array], points: Array) -> Array:
    to_voxels, shape = view
    voxels = apply_affine(to_voxels, points)
    x, y, z = (np.abs(voxels - (shape - 1) / 2) <= shape / 2).T
    return np.asarray(x & y & z)


def _sample(image: Volume, points: Array) -> tuple[Array, Array]:
    """Trilinear values and their gradients per millimetre, on an isotropic RAS grid."""
    spacing = float(image.spacing[0])
    voxels = np.clip((points - image.affine[:3, 3]) / spacing, 0, np.array(image.shape) - 1.001)
    base = voxels.astype(np.intp)
    fx, fy, fz = (voxels - base).T.astype(np.float32)
    strides = np.array([image.shape[1] * image.shape[2], image.shape[2], 1])
    corners = np.tensordot(strides, np.indices((2, 2, 2)), 1)
    cube = image.data.reshape(-1)[corners[..., None] + base @ strides]
    dx = cube[1] - cube[0]
    face = cube[0] + fx * dx
    dx, dy = dx[0] + fy * (dx[1] - dx[0]), face[1] - face[0]
    edge = face[0] + fy * dy
    dx, dy, dz = dx[0] + fz * (dx[1] - dx[0]), dy[0] + fz * (dy[1] - dy[0]), edge[1] - edge[0]
    return edge[0] + fz * dz, np.stack([dx, dy, dz]) / spacing


def _refine(
    image: Volume, view: tuple[Array, Array], samples: _Samples, pose: Array, steps: int
) -> tuple[float, Array]:
    """Gauss-Newton on the 12 affine terms, with a linearly shaded gain and an offset."""
    to_basis = grid_affine(1 / 50, -samples.points.mean(axis=0) / 50)
    basis = np.vstack([apply_affine(to_basis, samples.points).T, np.ones(len(samples.points))])
    similarity = 0.0
    for _ in range(steps):
        moved = apply_affine(pose, samples.points)
        seen = _in_view(view, moved)
        if seen.mean() < 0.25:
            return 0.0, pose
        values, gradient = _sample(image, moved[seen])
        local, target = basis[:, seen], samples.values[seen]
        shading = np.vstack([local * values, np.ones(len(values))])
        gains = _solve(shading @ shading.T, shading @ target)
        residual = target - gains @ shading
        similarity = float(np.sqrt(max(0, 1 - residual.var() / target.var())) * np.sign(gains[3]))
        motion = (gradient * (gains[:4] @ local))[:, None] * local
        jacobian = np.vstack([motion.reshape(12, -1), shading])
        # Cauchy weights let large ventricles and lesions disagree without pulling the fit.
        weighted = jacobian / (1 + residual**2 / (4 * residual.var() + 1e-9)) / len(values)
        normal, slope = weighted @ jacobian.T, weighted @ residual
        linear = [0, 1, 2, 4, 5, 6, 8, 9, 10]
        normal[linear, linear] += _STIFFNESS / 50**2
        slope[linear] -= _STIFFNESS / 50 * _distortion(pose[:3, :3]).ravel()
        update = _solve(normal, slope)[:12].reshape(3, 4)
        size = np.abs(update).max()
        update *= min(1.5, float(image.spacing[0]) / (size + 1e-9))
        pose = pose + np.vstack([update @ to_basis, np.zeros(4)])
        if size < 0.01 * image.spacing[0]:
            break
    # A fit that leaves much of the template out of view has less to explain.
    return similarity * min(1.0, float(seen.mean()) / 0.7), pose


def _distortion(linear: Array) -> Array:
    """How far a matrix is from the nearest scaled rotation."""
    left, scales, right = np.linalg.svd(linear)
    return np.asarray(linear - scales.mean() * left @ right)


def _solve(normal: Array, slope: Array) -> Array:
    ridge = 1e-9 * (np.trace(normal) + 1e-9) * np.eye(len(normal))
    return np.asarray(np.linalg.solve(normal + ridge, slope))
