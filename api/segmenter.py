"""One loaded model, for any number of scans and threads."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from types import TracebackType
from typing import Any, TypeVar

from .. import models
from ..core.bundle import Bundle
from ..core.errors import InputError, SlantError, naming
from ..core.progress import Monitor, ProgressCallback
from ..core.volume import Array, Volume
from ..engine.gpu.drivers import open_driver
from ..engine.request import Request
from ..engine.runner import NO_AGREEMENT, Fused, Limits
from ..engine.select import open_runner
from ..imaging.prepare import Prepared, Preparer
from ..imaging.read import as_seen, read_scan
from ..imaging.scan import Choices, Scan
from .records import Provenance, describe_input
from .result import Result, result_of
from .segmentation import describe

T = TypeVar("T")
_BYTES_PER_VOXEL = 16  # of a scan, for its copies while it is cleaned and aligned


class Segmenter:
    """Segments T1-weighted scans with one model.

    The model loads in the background from construction on, so that the first scan is aligned
    meanwhile. Calls from several threads prepare their scans at once and take turns on the
    device. Nothing is printed. Nothing is written but the GPU's engine cache, and temporary
    files for some compressed DICOM.

    Args:
        model: ``"lite-27"``, ``"lite"``, or the folder of a bundle.
        device: ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        backend: ``"auto"``, ``"tensorrt"``, ``"onnxruntime"`` or ``"openvino"``.
        precision: ``"auto"`` takes the fastest that the bundle accepts. ``"fp32"``, ``"fp16"``,
            ``"bf16"`` or ``"int8"`` insists on one.
        threads: CPU threads. By default, all that the process may use.
        streams: The most CUDA streams. By default two for tiles, and one for a whole volume.
        memory_limit_mb: Caps the memory of a run, on the GPU or the CPU.
        skip_outside: On a CPU, skip what lies far outside the template's brain. The built-in
            models always do.
        keep_loaded: False saves memory on a CPU, by reading each network again for each scan.

    Raises:
        InputError: The model or an option cannot be used.
        DeviceError: A GPU was demanded, and there is none.

    Example:
        >>> from slantrt import Segmenter
        >>> from slantrt.models import EXAMPLE
        >>> with Segmenter("lite") as segmenter:
        ...     result = segmenter.segment(EXAMPLE)
        >>> result.passed, result.names[47]
        (True, 'Right Hippocampus')
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | Bundle = models.DEFAULT,
        *,
        device: str = "auto",
        backend: str = "auto",
        precision: str = "auto",
        threads: int | None = None,
        streams: int | None = None,
        memory_limit_mb: int | None = None,
        skip_outside: bool = False,
        keep_loaded: bool = True,
    ) -> None:
        memory = None if memory_limit_mb is None else memory_limit_mb << 20
        self._request = Request(
            device, backend, precision, Limits(threads, streams, memory, keep_loaded)
        )
        self._bundle = model if isinstance(model, Bundle) else Bundle(models.locate(model))
        self._skip_outside = skip_outside
        if not self._request.may_use_cpu:
            open_driver(self._request.index).close()  # fail now, not after the first registration
        manifest = self._bundle.manifest
        for network in manifest.networks.values():
            network.variant(precision)
        plan = None if manifest.windows else manifest.plan
        # All work on the device goes through this one thread, in order.
        self._device = ThreadPoolExecutor(1, "slantrt-device")
        self._loaded = 0.0  # how far the model has loaded, which takes minutes if engines are built
        self._loading = Monitor(lambda _, fraction: setattr(self, "_loaded", fraction))
        opening = self._bundle, self._request, plan, self._loading
        self._opened = self._device.submit(open_runner, *opening)
        try:
            self._preparer = Preparer(self._bundle, threads)
        except BaseException:
            self.close()
            raise

    def segment(
        self,
        scan: Any,
        affine: Array | None = None,
        *,
        series: str | int | None = None,
        frame: int | None = None,
        orientation: str | None = None,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> Result:
        """Segment one scan. Look at ``Result.passed`` before using its labels.

        Args:
            scan: A path, a nibabel or SimpleITK image, or an array.
            affine: For an array: the 4x4 map from its indices to RAS millimetres.
            series: The number, UID or description of a DICOM series.
            frame: The volume of a 4D series, from 0.
            orientation: ``"qform"``, ``"sform"`` or axis codes such as ``"RAS"``.
            progress: Called with a stage's name and how far it is, from 0 to 1, in any thread.
            cancel: Once it is set, the call raises `Cancelled`.

        Returns:
            The labels on the scan's own grid, with their volumes and quality checks.

        Raises:
            InputError: The scan cannot be read, or is not a 3D image that the model can take.
            DeviceError: The device failed, and there was no other to fall back on.
            Cancelled: ``cancel`` was set.
        """
        began, monitor = time.perf_counter(), Monitor(progress, cancel)
        choices = Choices(None if series is None else str(series), frame, orientation)
        path = Path(scan) if isinstance(scan, str | os.PathLike) else None
        with _memory_errors():
            with naming(path) if path else contextlib.nullcontext():
                source = self._read(scan, affine, choices, monitor)
                volume = as_seen(source, choices)
                prepared = self._preparer.prepare(volume, monitor)
            fused, provenance = self._infer(prepared, monitor)
            labels = self._restore(fused, prepared, volume, monitor)
        provenance.input.update(describe_input(path, choices))
        with monitor.stage("checks"):
            stages = source, labels, prepared, fused, provenance
            made = describe(*stages, monitor.seconds, self._request.limits.threads)
        monitor.seconds["total"] = time.perf_counter() - began
        return result_of(made)

    def warm_up(self) -> None:
        """Finish loading and run the model once, so that the first scan is as fast as the rest."""
        self.segment(models.EXAMPLE)

    def close(self) -> None:
        """Wait for work on the device, and free the model."""
        self._close(wait=True)

    def __enter__(self) -> Segmenter:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._close(wait=not isinstance(error, KeyboardInterrupt))

    def _close(self, wait: bool) -> None:
        self._loading.abandon()  # a build of engines that nobody waits for stops

        def free() -> None:
            if self._opened.exception() is None:
                self._opened.result()[0].close()

        try:
            freed = self._device.submit(free)
        except RuntimeError:  # closed before
            return
        self._device.shutdown(wait)
        if wait:
            freed.result()

    def _read(self, scan: Any, affine: Array | None, choices: Choices, monitor: Monitor) -> Scan:
        with monitor.stage("read"):
            source = read_scan(scan, affine, choices, head=self._bundle.manifest.recipe.t1_head)
        limit, needed = self._request.limits.memory, source.volume.data.size * _BYTES_PER_VOXEL
        if limit and needed > limit:
            raise InputError(
                f"preparing {source.volume.shape} voxels takes about {needed >> 20} MB, over the "
                f"memory limit of {limit >> 20} MB; raise it, or crop the scan"
            )
        return source

    def _infer(self, prepared: Prepared, monitor: Monitor) -> tuple[Fused, Provenance]:
        with monitor.stage("load"):
            while not wait([self._opened], 0.05).done:
                monitor.advance(self._loaded)
            runner, reason = self._opened.result()
        skipping = self._skip_outside and runner.device == "cpu"
        limited = self._bundle.manifest.recipe.near_brain_only
        region = prepared.near_brain() if skipping or limited else None

        def run() -> Fused:
            with monitor.stage("network"):
                return runner.run(prepared.input, prepared.plan, monitor, region)

        fused = self._on_device(run, monitor)
        if limited and region is not None and runner.device != "cpu":
            _clear_outside(fused, region)  # which a CPU has not even evaluated
        skipped = skipping and not limited and region is not None
        return fused, Provenance(self._bundle, runner, reason, skipped_outside=skipped)

    def _restore(self, fused: Fused, prepared: Prepared, scan: Volume, monitor: Monitor) -> Volume:
        with monitor.stage("restore"):
            labels = self._preparer.restore(fused.classes, fused.candidates, prepared, scan)
        return scan.with_data(labels)

    def _on_device(self, work: Callable[[], T], monitor: Monitor) -> T:
        try:
            future = self._device.submit(work)
        except RuntimeError as error:
            raise SlantError("this Segmenter is closed") from error
        try:
            return _awaited(future, monitor)
        except BaseException:
            future.cancel()
            monitor.abandon()
            raise


def _clear_outside(fused: Fused, region: Array) -> None:
    outside = ~region[tuple(map(slice, fused.classes.shape))]
    fused.classes[outside] = 0
    if fused.agreement is not None:
        fused.agreement[outside] = NO_AGREEMENT
    if fused.candidates is not None:
        fused.candidates.classes[outside] = fused.candidates.evidence[outside] = 0


def _awaited(future: Future[T], monitor: Monitor) -> T:
    while not wait([future], 0.05).done:
        monitor.check()
    return future.result()


@contextlib.contextmanager
def _memory_errors() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        words = ("allocate", "bad_alloc")  # ITK and OpenVINO report it as text
        if isinstance(error, RuntimeError) and not any(word in str(error) for word in words):
            raise
        raise SlantError("there is not enough memory; free some, or use --model lite") from error
