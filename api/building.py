"""From checkpoints to a bundle, and from a bundle to TensorRT engines."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from .. import models
from ..core.bundle import MANIFEST, Bundle, check_replaceable
from ..core.errors import InputError, SlantError, require
from ..core.files import ensure_writable, replacing_folder
from ..core.progress import Monitor, ProgressCallback
from ..engine.trt.compile import compile_bundle, toolchain
from ..export.request import Request, Source

PathLike = str | os.PathLike[str]
TARGETS = ("auto", "cpu", "cuda")


def build(
    source: PathLike | Sequence[PathLike] | None = None,
    output: PathLike | None = None,
    *,
    arch: str | None = None,
    tiles: int | None = None,
    target: str = "auto",
    precision: str = "auto",
    template: PathLike | None = None,
    mask: PathLike | None = None,
    atlas_model: PathLike | None = None,
    labels: PathLike | None = None,
    fusion: str | None = None,
    axes: Sequence[str] = (),
    space: str | None = None,
    intensity: str | None = None,
    bias_correction: bool | None = None,
    spacing: float | None = None,
    check_precision: bool = True,
    progress: ProgressCallback | None = None,
) -> Path:
    """Export checkpoints to a bundle, compile it for a GPU, and return its folder.

    The arguments are the options of ``slantrt build``, which docs/models.md describes. A source
    that is already a bundle is only compiled, and no source means the built-in models.
    """
    given = [source] if isinstance(source, str | os.PathLike) else list(source or ())
    files = {"template": template, "mask": mask, "atlas_model": atlas_model, "labels": labels}
    options = {
        **{name: path and Path(path) for name, path in files.items()},
        "arch": arch, "tiles": tiles, "fusion": fusion, "axes": tuple(axes) or None, "space": space,
        "intensity": intensity, "bias_correction": bias_correction, "spacing": spacing,
    }  # fmt: skip
    choices = {name: value for name, value in options.items() if value is not None}
    monitor = Monitor(progress)
    return run_build(given, output, choices, target, precision, check_precision, monitor)[0]


def run_build(
    sources: Sequence[PathLike],
    output: PathLike | None,
    choices: dict,
    target: str,
    precision: str,
    check_precision: bool,
    monitor: Monitor,
) -> tuple[Path, list[str]]:
    """The bundle's folder, and what the user should know about it."""
    if target not in TARGETS or precision not in ("auto", "fp16", "fp32", "int8"):
        raise InputError(
            f"unknown target {target!r} or precision {precision!r}; targets are "
            f"{', '.join(TARGETS)}, and engines are fp16, fp32 or int8"
        )
    if not sources or (len(sources) == 1 and _is_bundle(sources[0])):
        if output is not None or choices:
            raise InputError(
                "a bundle is only compiled, in place; give just --target and --precision"
            )
        folders = [models.locate(source) for source in sources or models.BUILT_IN]
        groups = [_compile(Bundle(folder), target, precision, monitor) for folder in folders]
        return folders[0], list(dict.fromkeys(note for group in groups for note in group))

    request = Request(tuple(Source(Path(source)) for source in sources), **choices)
    first = request.sources[0].path.resolve()
    folder = Path(output or f"{first.name.partition('.')[0]}-bundle")
    check_replaceable(folder)
    ensure_writable(folder.resolve().parent)
    require("onnx", "export", "Building a bundle")
    from ..calibration.acceptance import describe, screen
    from ..export.assemble import assemble

    if target == "cuda":
        with toolchain():  # name a missing library or driver before the long work
            pass
    with replacing_folder(folder) as staging:
        with monitor.stage("export"):
            bundle, notes = assemble(request, staging, monitor)
        if check_precision:
            bundle = screen(bundle, monitor)
        notes += describe(bundle.manifest) + _compile(bundle, target, precision, monitor)
    return folder, [note.replace(str(staging), str(folder)) for note in notes]


def _is_bundle(source: PathLike) -> bool:
    return source in models.BUILT_IN or (Path(source) / MANIFEST).exists()


def _compile(bundle: Bundle, target: str, precision: str, monitor: Monitor) -> list[str]:
    if target == "cpu":
        return ["no engines were built: a CPU runs the bundle as it is"]
    try:
        return compile_bundle(bundle, precision, monitor)
    except SlantError as error:
        if target == "cuda" or type(error) in (InputError, SlantError):
            raise
        return [f"no engines were built, and a CPU needs none: {error}"]
