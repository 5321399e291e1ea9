"""For each architecture: its recipe, its tiles, and how to export the network of each tile."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ..core.bundle import ATLASES
from ..core.errors import InputError, naming, require
from ..core.files import sha256
from ..core.labels import LabelTable, braincolor, numbered
from ..core.manifest import Recipe
from ..core.plan import MNI_SHAPE, SLANT_TILE, XYZ, Box, Plan, Tile, Windows, slant_boxes
from ..core.volume import Triple, triple
from ..engine.runner import Limits
from .checkpoints import load_state
from .graph import Exported
from .request import Request, detect_architecture, tile_checkpoints

_TYPICAL_SCAN = (181, 217, 181)  # what `build` compiles a native-space network for


@dataclass
class Design:
    """A bundle before its networks are exported."""

    architecture: str
    recipe: Recipe
    plan: Plan
    networks: dict[str, tuple[Path, Callable[[], Exported]]]
    windows: Windows | None = None
    labels: LabelTable | None = None  # unless the user gives a table; None numbers the classes
    classes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    midline: tuple[int, int] | None = None
    copies: dict[str, Path] = field(default_factory=dict)


@dataclass(frozen=True)
class _Family:
    """An architecture whose every view covers the volume."""

    export: Callable[[Path, Box, Triple], Exported]  # from a file, for a box of a volume
    recipe: Recipe
    tiles: int = 1
    axes: Callable[[Path], Triple] = lambda _: XYZ
    placed: bool = False  # the graph depends on where its tile lies
    size: Triple | None = None  # the only input size, in the network's axis order
    windows: Windows = Windows()  # noqa: RUF009 (it is frozen)


def first_checkpoint(request: Request) -> Path:
    source = request.sources[0]
    return next(iter(tile_checkpoints(source).values())) if source.is_dir() else source


def architecture_of(request: Request) -> str:
    path = first_checkpoint(request)
    if request.arch or path.suffix.lower() == ".onnx":
        return request.arch or "onnx"
    return detect_architecture(path, load_state(path))


def design(request: Request, architecture: str, template: Triple) -> Design:
    if architecture != "onnx":
        require("torch", "export", "Building from a checkpoint")
    path = first_checkpoint(request)
    with naming(path):
        if architecture == "mfcn":
            return _mfcn(request, template)
        family = _FAMILIES[architecture](request, path)
    made = _covering(request, architecture, family, template)
    if architecture == "slant":
        made.plan = replace(made.plan, rescale_tiles=True)
    if architecture in ("slant", "self-ensemble"):
        made.labels = braincolor()
    if architecture == "highres3dnet" and not request.labels:
        from .highres3dnet import label_mapping

        made.labels, classes, made.midline = label_mapping()
        made.classes = dict.fromkeys(made.networks, classes)
    return made


def _slant(request: Request, path: Path) -> _Family:
    from .slant import AXES, export_slant

    harmonised = request.companion("atlas_model", beside_files=False)
    recipe = Recipe("template", "huber" if harmonised else "zscore-mask")
    if not request.sources[0].is_dir() and request.tiles not in (None, 1):
        raise InputError(f"SLANT-{request.tiles} needs a folder with a checkpoint for each tile")
    size = triple(SLANT_TILE[axis] for axis in AXES)
    return _Family(
        lambda file, *_: export_slant(load_state(file)), recipe, axes=lambda _: AXES, size=size
    )


def _highres3dnet(request: Request, path: Path) -> _Family:
    from .highres3dnet import HALO, LANDMARKS, export_highres3dnet

    tiled = request.tiles != 1
    recipe = Recipe("template" if tiled else "native", "landmarks", tiled, landmarks=LANDMARKS)
    return _Family(
        lambda file, *_: export_highres3dnet(load_state(file)),
        recipe,
        27,
        windows=Windows(halo=HALO),
    )


def _voxhrnet(request: Request, path: Path) -> _Family:
    from .voxhrnet import export_voxhrnet

    return _Family(lambda file, *_: export_voxhrnet(load_state(file)), Recipe("native", "zscore"))


def _self_ensemble(request: Request, path: Path) -> _Family:
    from .self_ensemble_graph import export_self_ensemble

    if request.space == "native":
        raise InputError(
            "a self-ensemble network knows places in the template, so it needs that space"
        )
    return _Family(
        lambda file, *place: export_self_ensemble(load_state(file), *place),
        Recipe("template", "white"),
        axes=cache(lambda file: triple(load_state(file).get("axes", XYZ))),
        placed=True,
    )


def _onnx(request: Request, path: Path) -> _Family:
    from .user_onnx import adopt_onnx

    first = adopt_onnx(path, Limits().cores)

    def export(file: Path, *_: Any) -> Exported:
        adopted = first if file == path else adopt_onnx(file, Limits().cores)
        if (adopted.size, adopted.multiple) != (first.size, first.multiple):
            raise InputError(f"takes another input size than {path.name}")
        return adopted.exported

    recipe = Recipe("native", "zscore", bias_correction=False)
    return _Family(export, recipe, size=first.size, windows=Windows(multiple=first.multiple))


_FAMILIES = {
    "slant": _slant,
    "highres3dnet": _highres3dnet,
    "voxhrnet": _voxhrnet,
    "self-ensemble": _self_ensemble,
    "onnx": _onnx,
}


def _recipe(request: Request, default: Recipe, tiles: int) -> Recipe:
    if tiles > 1 and request.space == "native":
        raise InputError(f"{tiles} tiles are places in the template; use --tiles 1 in native space")
    space = request.space or ("template" if tiles > 1 else default.space)
    if request.spacing and space == "template":
        raise InputError("--spacing is for --space native; the template sets its own")
    chosen = {name: getattr(request, name) for name in ("intensity", "bias_correction", "spacing")}
    return replace(default, space=space, **{k: v for k, v in chosen.items() if v is not None})  # type: ignore[arg-type]


def _covering(request: Request, architecture: str, family: _Family, template: Triple) -> Design:
    views, count = request.views(), request.tiles or family.tiles
    if request.tiles is None and request.sources[0].is_dir():
        corners = set(tile_checkpoints(request.sources[0])) == set(slant_boxes(8))
        count = 8 if corners else 27
    recipe = _recipe(request, family.recipe, count)
    orders = [
        axes or family.axes(first_checkpoint(replace(request, sources=(s,), axes=())))
        for s, axes in views
    ]
    sizes = {family.size and triple(family.size[axes.index(a)] for a in XYZ) for axes in orders}
    if len(sizes) > 1 and family.size and architecture != "slant":
        raise InputError(f"a network fixed to {family.size} cannot take several axis orders")
    size = SLANT_TILE if architecture == "slant" else sizes.pop()

    windows = replace(family.windows, size=size)
    grid = size if size and count == 1 else template if count == 1 else MNI_SHAPE
    if count == 1:
        shape = grid if size else triple(side + -side % windows.multiple for side in grid)
        boxes = {"whole": (Box((0, 0, 0), shape),) * 2}
    else:
        shape = grid
        boxes = slant_boxes(
            count, grid, size or triple(n + -n % windows.multiple for n in SLANT_TILE)
        )

    tiles: list[Tile] = []
    networks: dict[str, tuple[Path, Callable[[], Exported]]] = {}
    names: dict[object, str] = {}
    for view, ((source, _), axes) in enumerate(zip(views, orders, strict=True)):
        files = _files(source, list(boxes))
        digest = cache(sha256)
        for tile, (box, keep) in boxes.items():
            own = Box(*(triple(part[a] for a in axes) for part in (box.start, box.size)))
            shared = len(set(files.values())) == 1 and not family.placed
            label = ("network" if shared else tile) + (f"-view{view + 1}" if len(views) > 1 else "")
            name = names.setdefault((digest(files[tile]), family.placed and (own, axes)), label)
            volume = triple(shape[axis] for axis in axes)
            networks.setdefault(
                name, (files[tile], partial(family.export, files[tile], own, volume))
            )
            tiles.append(Tile(name, box, keep, axes))
    fusion: Any = request.fusion or ("mean" if len(views) > 1 else "vote")
    plan = Plan(shape, tuple(tiles), fusion)
    if recipe.space == "native":
        return Design(architecture, recipe, windows.plan(plan, _TYPICAL_SCAN), networks, windows)
    return Design(architecture, replace(recipe, grid=grid), plan, networks)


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


def _mfcn(request: Request, template: Triple) -> Design:
    from ..imaging.atlases import read_atlases
    from .mfcn import export_mfcn, regions_of

    fixed = ("tiles", "fusion", "axes", "space", "intensity", "spacing")
    if len(request.sources) > 1 or any(getattr(request, option) for option in fixed):
        raise InputError(f"M-FCN takes one checkpoint, and none of --{', --'.join(fixed)}")
    path = request.sources[0]
    state, atlases = load_state(path), read_atlases(path.with_name(ATLASES))
    regions = regions_of(state)
    if regions != atlases.values[1:].tolist():
        raise InputError(f"its regions are not those of the {ATLASES} beside it")
    tiles, offset = [], 0
    for region in regions:
        box = Box((0, 0, 0), triple(state[f"{region}.size"]))  # each scan moves it
        tiles.append(Tile(f"region{region}", box, box, source=(offset, 0, 0)))
        offset += box.size[0]
    patches = export_mfcn(state, regions[0]).channels // 2
    known = {label.value: label for label in braincolor().classes}
    labels = (
        LabelTable(tuple(known[v] for v in (0, *regions))) if known.keys() >= set(regions) else None
    )
    return Design(
        "mfcn",
        Recipe(
            "template", "match", grid=template, landmarks=atlases.landmarks, atlas_patches=patches
        ),
        Plan(template, tuple(tiles), "strongest"),
        {f"region{r}": (path, partial(export_mfcn, state, r)) for r in regions},
        labels=labels or numbered((0, *regions)),
        classes={f"region{r}": (i,) for i, r in enumerate(regions, 1)},
        copies={ATLASES: path.with_name(ATLASES)},
    )
