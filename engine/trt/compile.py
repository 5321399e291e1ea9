"""Building all of a bundle's engines ahead of the first scan."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from ... import models
from ...core.bundle import Bundle
from ...core.errors import DeviceError, InputError
from ...core.files import ensure_writable
from ...core.progress import Monitor
from ..gpu.cuda import DeviceInfo
from ..gpu.drivers import open_driver
from ..request import gpu_precision
from .library import Library, find_library
from .plans import Plans


@contextlib.contextmanager
def toolchain() -> Iterator[tuple[Library, DeviceInfo | None]]:
    """TensorRT and the first GPU. Only TensorRT-RTX can do without one."""
    library = find_library()
    try:
        driver = open_driver(0)
    except DeviceError as error:
        if not library.is_rtx:
            raise DeviceError(f"TensorRT builds on the GPU itself, and {error}") from error
        driver = None
    if driver is None:
        yield library, None
        return
    with contextlib.closing(driver), driver.current():
        yield library, driver.info


def compile_bundle(bundle: Bundle, precision: str, monitor: Monitor) -> list[str]:
    """Build what is missing or stale. By default: FP16, and what a run would take instead."""
    manifest, notes = bundle.manifest, []
    engines = dict.fromkeys(tile.key for tile in manifest.plan.tiles)
    wanted = ("fp16", gpu_precision(manifest)) if precision == "auto" else (precision,)
    with toolchain() as (library, device):
        for each in dict.fromkeys(wanted):
            plans = Plans(bundle, library, each, device)
            folder = plans.in_bundle if _takes_engines(bundle) else plans.in_cache
            with monitor.stage(f"compile {each}"):
                for done, key in enumerate(engines, 1):
                    if not plans.entry(*key).read([folder, plans.in_bundle]):
                        plans.entry(*key).write(folder, plans.build(*key))
                    monitor.advance(done / len(engines))
            count = f"{len(engines)} {each} engine{'s' * (len(engines) > 1)}"
            notes.append(f"{count} for {library.name} {library.version} in {folder}")
    return notes


def _takes_engines(bundle: Bundle) -> bool:
    try:
        ensure_writable(bundle.folder / "engines")
    except InputError:
        return False
    # Root could write to a read-only folder, and pip could not remove files added to a package.
    return bool(bundle.folder.stat().st_mode & 0o222) and not models.is_built_in(bundle.folder)
