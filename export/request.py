"""What the user asked `build` for, and where its files are."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from ..core.errors import InputError
from ..core.manifest import Space
from ..core.volume import Triple, triple
from .checkpoints import State

ARCHITECTURES = ("slant", "highres3dnet", "voxhrnet", "self-ensemble", "mfcn", "onnx")
INTENSITIES = ("none", "minmax", "zscore", "zscore-mask", "white")
_SUFFIXES = (".pth", ".pt", ".tar", ".ckpt", ".onnx")
_TILE_NAME = re.compile(r"(?<![0-9])[123]_[123]_[123](?![0-9])")
_SIGNATURES = {
    "ec0.0.weight": "slant",
    "block.0.convolutional_block.1.weight": "highres3dnet",
    "stem_net.0.weight": "voxhrnet",
    "predict8.weight": "self-ensemble",
}
# Beside the checkpoints, or as the official image's /extra folder has them.
_COMPANIONS = {
    "template": ("full-multi-atlas/MNI/average305_t1_tal_lin.nii.gz", "template.nii.gz"),
    "mask": ("full-multi-atlas/MNI/average305_t1_tal_lin_mask.nii.gz", "mask.nii.gz"),
    "atlas_model": ("full-multi-atlas/atlas-processing/atlas_model.mat", "atlas_model.mat"),
}


@dataclass(frozen=True)
class Request:
    """None leaves a choice to the architecture."""

    sources: tuple[Path, ...]
    arch: str | None = None
    tiles: int | None = None
    template: Path | None = None
    mask: Path | None = None
    atlas_model: Path | None = None
    labels: Path | None = None
    fusion: str | None = None
    axes: tuple[str, ...] = ()
    space: str | None = None
    intensity: str | None = None
    bias_correction: bool | None = None
    spacing: float | None = None

    def __post_init__(self) -> None:
        choices: dict[str, tuple[object, ...]] = {
            "arch": ARCHITECTURES,
            "tiles": (1, 8, 27),
            "fusion": ("vote", "mean"),
            "space": get_args(Space),
            "intensity": INTENSITIES,
        }
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                raise InputError(f"unknown {name} {value!r}; use {', '.join(map(str, allowed))}")
        for source in self.sources:
            if not source.exists():
                raise InputError(f"{source}: no such file or folder")
        if any(sorted(order) != list("xyz") for order in self.axes):
            raise InputError(
                f"axes {','.join(self.axes)} are not orders of x, y and z, such as zxy"
            )
        if len(self.sources) > 1 and len(self.axes) not in (0, len(self.sources)):
            raise InputError(
                f"{len(self.sources)} sources need as many axis orders, not {len(self.axes)}"
            )
        if self.spacing is not None and not 0.2 <= self.spacing <= 10:
            raise InputError(f"spacing {self.spacing} is not between 0.2 and 10 mm")

    def views(self) -> list[tuple[Path, Triple | None]]:
        """Each source with its axis order. One source can serve several orders."""
        orders = [triple(map("xyz".index, order)) for order in self.axes]
        sources = self.sources * (len(orders) if len(self.sources) == 1 and orders else 1)
        return [(source, orders[i] if orders else None) for i, source in enumerate(sources)]

    def companion(self, kind: str, beside_files: bool) -> Path | None:
        """The option's value, or else the file of that kind that came with the checkpoints."""
        source = self.sources[0]
        folder = source if source.is_dir() else source.parent if beside_files else None
        found = (folder / name for name in _COMPANIONS[kind] if folder and (folder / name).exists())
        return getattr(self, kind) or next(found, None)


def tile_checkpoints(source: Path) -> dict[str, Path]:
    """A folder's checkpoints by tile name, such as ``1_2_3``."""
    root = source / "model_dir" if (source / "model_dir").is_dir() else source
    found: dict[str, list[Path]] = {}
    for entry in sorted(root.iterdir()):
        if match := _TILE_NAME.search(entry.name):
            files = sorted(entry.rglob("*")) if entry.is_dir() else [entry]
            found.setdefault(match[0], []).extend(f for f in files if f.suffix.lower() in _SUFFIXES)
    chosen = {}
    for tile, files in found.items():
        released = [
            f for f in files if f.parts[-3:] == ("finetune_out", "models", "model_epoch_0027.pth")
        ]
        if len(released or files) > 1:
            raise InputError(f"{source}: tile {tile} has {len(files)} checkpoints; keep one")
        if files:
            chosen[tile] = (released or files)[0]
    if not chosen:
        raise InputError(f"{source}: found no tile checkpoints, such as 1_1_1.pth, and no bundle")
    return chosen


def detect_architecture(path: Path, state: State) -> str:
    if any(name.endswith(".0.branches.0.0.weight") for name in state):
        return "mfcn"
    for name, architecture in _SIGNATURES.items():
        if name in state:
            return architecture
    raise InputError(
        f"{path}: its parameters ({next(iter(state))}, ...) fit none of "
        f"{', '.join(ARCHITECTURES)}; export the network to ONNX, and build that"
    )
