"""The usual ways to lay a network over a scan: whole, in windows, or on SLANT's tiles.

Most families leave that choice to the user's options, and call `lay_out`. A family with a plan of
its own makes its `Design` directly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.files import sha256
from ..core.manifest import Recipe
from ..core.plan import MNI_SHAPE, SLANT_TILE, XYZ, Box, Plan, Tile, Windows, slant_boxes
from ..core.volume import Triple, triple
from .design import Design, Pending
from .graph import Exported
from .request import Request, Source, tile_checkpoints
from .template import Template

TYPICAL_SCAN = (181, 217, 181)  # the shape that `build` compiles a native-space network for


@dataclass(frozen=True)
class Layout:
    """What `lay_out` must know about a family.

    Attributes:
        export: Makes the graph of a checkpoint, given its tile's box and the shape of the
            volume, both in the network's own axis order.
        recipe: The default recipe, which the user's options change.
        tiles: The default number of tiles.
        axes: The volume axis that each axis of a source's network takes.
        placed: Whether the graph depends on where its tile lies.
        size: The only input size that the network takes, in its own axis order.
        windows: How a scan is covered in native space.
    """

    export: Callable[[Source, Box, Triple], Exported]
    recipe: Recipe
    tiles: int = 1
    axes: Callable[[Source], Triple] = lambda _: XYZ
    placed: bool = False
    size: Triple | None = None
    windows: Windows = field(default_factory=Windows)


def lay_out(request: Request, layout: Layout, template: Template) -> Design:
    """Cover the volume once with each source and axis order."""
    count = _tile_count(request, layout)
    recipe = _recipe(request, layout.recipe, count)
    views = [(source, axes or layout.axes(source)) for source, axes in request.views()]
    windows = _windows(layout, [axes for _, axes in views])
    if count == 1:
        grid = windows.size or template.shape
        shape = grid if windows.size else windows.padded(grid)
        boxes = {"whole": (Box((0, 0, 0), shape),) * 2}
    else:
        grid = shape = MNI_SHAPE
        boxes = slant_boxes(count, grid, windows.size or windows.padded(SLANT_TILE))
        template = template.on_slant_grid()

    tiles: list[Tile] = []
    networks: dict[str, Pending] = {}
    names: dict[object, str] = {}  # tiles whose files are equal share a network
    digest = cache(sha256)
    for view, (source, axes) in enumerate(views, 1):
        files = _files(source.path, list(boxes))
        shared = len(set(files.values())) == 1 and not layout.placed
        for tile, (box, keep) in boxes.items():
            own = Box(*(triple(part[a] for a in axes) for part in (box.start, box.size)))
            label = ("network" if shared else tile) + (f"-view{view}" if len(views) > 1 else "")
            name = names.setdefault((digest(files[tile]), layout.placed and (own, axes)), label)
            volume = triple(shape[axis] for axis in axes)
            export = partial(_export, layout, replace(source, path=files[tile]), own, volume)
            networks.setdefault(name, Pending(files[tile], export))
            tiles.append(Tile(name, box, keep, axes))
    fusion: Any = request.fusion or ("mean" if len(views) > 1 else "vote")
    plan = Plan(shape, tuple(tiles), fusion)
    if recipe.space == "native":
        return Design(recipe, windows.plan(plan, TYPICAL_SCAN), networks, template, windows=windows)
    return Design(replace(recipe, grid=grid), plan, networks, template)


def _export(layout: Layout, source: Source, box: Box, volume: Triple) -> Exported:
    # A copy of the source, so that the weights which it reads are freed after the export.
    return layout.export(replace(source), box, volume)


def _tile_count(request: Request, layout: Layout) -> int:
    first = request.sources[0].path
    if request.tiles is None and first.is_dir():
        return 8 if set(tile_checkpoints(first)) == set(slant_boxes(8)) else 27
    return request.tiles or layout.tiles


def _recipe(request: Request, default: Recipe, tiles: int) -> Recipe:
    if tiles > 1 and request.space == "native":
        raise InputError(f"{tiles} tiles are places in the template; use --tiles 1 in native space")
    space = request.space or ("template" if tiles > 1 else default.space)
    if request.spacing and space == "template":
        raise InputError("--spacing is for --space native; the template sets its own")
    chosen = {name: getattr(request, name) for name in ("intensity", "bias_correction", "spacing")}
    return replace(default, space=space, **{k: v for k, v in chosen.items() if v is not None})  # type: ignore[arg-type]


def _windows(layout: Layout, orders: list[Triple]) -> Windows:
    """The layout's windows, with the network's fixed size put into the volume's axis order."""
    if layout.size is None:
        return layout.windows
    sizes = {triple(layout.size[axes.index(axis)] for axis in XYZ) for axes in orders}
    if len(sizes) > 1:
        raise InputError(f"a network fixed to {layout.size} cannot take several axis orders")
    return replace(layout.windows, size=sizes.pop())


def _files(source: Path, tiles: list[str]) -> dict[str, Path]:
    if not source.is_dir():
        return dict.fromkeys(tiles, source)
    if len(tiles) == 1:
        raise InputError(f"{source}: --tiles 1 needs one checkpoint, not a folder of tiles")
    found = tile_checkpoints(source)
    if missing := sorted(set(tiles) - set(found)):
        raise InputError(
            f"{source}: no checkpoint for tile {', '.join(missing)}; copy the folder again"
        )
    return {tile: found[tile] for tile in tiles}
