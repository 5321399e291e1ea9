"""What the user asked `build` for, and where its files are."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import get_args

from ..core.errors import InputError
from ..core.manifest import Space
from ..core.volume import Triple, triple
from .checkpoints import State, load_state

INTENSITIES = ("none", "minmax", "zscore", "zscore-mask", "white")
_SUFFIXES = (".pth", ".pt", ".tar", ".ckpt", ".onnx")
_TILE_NAME = re.compile(r"(?<![0-9])[123]_[123]_[123](?![0-9])")


@dataclass(frozen=True)
class Source:
    """One thing to build from: a file, or a folder."""

    path: Path

    @property
    def folder(self) -> Path:
        """The folder itself, or the one that holds the file."""
        return self.path if self.path.is_dir() else self.path.parent

    @property
    def state(self) -> State:
        """The checkpoint's arrays by name. For a folder of tiles, those of its first tile."""
        if isinstance(self._loaded, InputError):
            raise self._loaded
        return self._loaded

    @property
    def parameter_names(self) -> Collection[str]:
        """The keys of `state`, or nothing if the source is not a checkpoint."""
        return () if isinstance(self._loaded, InputError) else self._loaded.keys()

    @cached_property
    def _loaded(self) -> State | InputError:
        try:
            tiles = tile_checkpoints(self.path).values() if self.path.is_dir() else [self.path]
            return load_state(next(iter(tiles)))
        except InputError as error:
            return error


@dataclass(frozen=True)
class Request:
    """None leaves a choice to the architecture."""

    sources: tuple[Source, ...]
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
            "tiles": (1, 8, 27),
            "fusion": ("vote", "mean"),
            "space": get_args(Space),
            "intensity": INTENSITIES,
        }
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                raise InputError(f"unknown {name} {value!r}; use {', '.join(map(str, allowed))}")
        for source in self.sources:
            if not source.path.exists():
                raise InputError(f"{source.path}: no such file or folder")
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

    def views(self) -> list[tuple[Source, Triple | None]]:
        """Each source with its axis order. One source can serve several orders."""
        orders = [triple(map("xyz".index, order)) for order in self.axes]
        sources = self.sources * (len(orders) if len(self.sources) == 1 and orders else 1)
        return [(source, orders[i] if orders else None) for i, source in enumerate(sources)]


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
