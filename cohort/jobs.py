"""Many scans through one Segmenter, carrying on past those that fail."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TypedDict

from ..api.earlier import Earlier
from ..api.layouts import Outputs
from ..api.records import Record
from ..api.saving import NOT_DICOM, SaveOptions, write_outputs
from ..api.segmentation import NO_VOTES
from ..api.segmenter import Segmenter
from ..core.bundle import Bundle
from ..core.errors import InputError, SlantError, as_bug, require
from ..core.files import ensure_writable
from ..core.plan import Plan
from ..core.progress import ProgressCallback
from ..imaging.formats.names import may_be_dicom
from ..imaging.scan import Choices
from .thumbnails import save_thumbnail

_log = logging.getLogger(__name__)
_QUEUED = 64  # scans that wait for a thread


class ModelOptions(TypedDict):
    """The arguments of `Segmenter` that the command line offers."""

    model: str | Bundle
    device: str
    backend: str
    precision: str
    threads: int | None
    streams: int | None
    memory_limit_mb: int | None
    skip_outside: bool


@dataclass(frozen=True)
class Options:
    """How each scan of a command is read and saved."""

    choices: Choices = field(default_factory=Choices)
    saving: SaveOptions = field(default_factory=SaveOptions)
    thumbnail: bool = False  # whether to keep a picture for the cohort's page


@dataclass(frozen=True)
class Job:
    """One scan, and where its files go."""

    scan: Path
    outputs: Outputs


@dataclass(frozen=True)
class Outcome:
    """What became of a job.

    It has both a record and an error if the labels were written but an extra file was not, and
    neither if nobody has segmented the scan yet.
    """

    job: Job
    record: Record | None = None
    error: SlantError | None = None
    resumed: bool = False  # the result is that of an earlier command
    edited: tuple[Path, ...] = ()  # files of that result which someone has changed since


def check_before_work(jobs: Sequence[Job], options: SaveOptions, plan: Plan) -> None:
    """Find now what would otherwise fail only after a scan is segmented.

    There must be at least one job, and all must have the same output folder.

    Raises:
        InputError: The output folder or an option cannot be used for these jobs.
    """
    folder = jobs[0].outputs.folder
    ensure_writable(folder)
    if folder.exists():
        _protect_inputs(jobs, options)
    if options.agreement_map and not _has_agreement(plan):
        raise InputError(NO_VOTES)
    if options.dicom_seg:
        require("highdicom", "dicom", "--dicom-seg")
        if not any(job.scan.is_dir() or may_be_dicom(job.scan) for job in jobs):
            raise InputError(f"{jobs[0].scan}: {NOT_DICOM}")


def _has_agreement(plan: Plan) -> bool:
    overlaps = any(len(tiles) > 1 for _, tiles in plan.cells())
    return overlaps and plan.fusion in ("vote", "probabilities")


def _protect_inputs(jobs: Sequence[Job], options: SaveOptions) -> None:
    """Refuse to write over a scan, even with --overwrite and through a link."""
    written = (path for job in jobs for path in (job.outputs.labels, *options.extras(job.outputs)))
    if existing := _by_identity(written):
        scans = _by_identity(job.scan for job in jobs)
        if clashes := [scans[identity] for identity in scans.keys() & existing]:
            raise InputError(
                f"{min(clashes)}: is an input and would be overwritten; choose another -o"
            )


def _by_identity(paths: Iterable[Path]) -> dict[tuple[int, int], Path]:
    """Those of the paths that exist, by device and inode."""
    found = {}
    for path in paths:
        with contextlib.suppress(OSError):
            status = path.stat()
            if status.st_ino:  # some network drives give every file the number 0
                found[status.st_dev, status.st_ino] = path
    return found


def process(
    segmenter: Segmenter,
    job: Job,
    options: Options,
    progress: ProgressCallback | None = None,
    cancel: threading.Event | None = None,
) -> Outcome:
    """Segment one scan and write its files. Any failure becomes the outcome's error."""
    _log.info("%s: segmenting", job.scan)
    try:
        _check_outputs(job.outputs, options.saving)
        choices = asdict(options.choices)
        result = segmenter.segment(job.scan, **choices, progress=progress, cancel=cancel)
        made = result._segmentation
        saved = write_outputs(made, job.outputs, options.saving)
        if options.thumbnail:
            save_thumbnail(job.outputs.thumbnail, made.slices, made.table)
    except SlantError as error:
        _log.debug("%s: failed", job.scan, exc_info=True)
        return Outcome(job, error=_detached(error))
    except OSError as error:
        _log.debug("%s: failed", job.scan, exc_info=True)
        return Outcome(job, error=SlantError(f"{job.scan}: {error}"))
    except Exception as error:  # a bug must not cost a cohort its other scans
        return Outcome(job, error=_detached(as_bug(error, job.scan)))
    stages = ", ".join(f"{stage} {spent:.2f}" for stage, spent in saved.record.seconds.items())
    _log.info("%s: seconds by stage: %s", job.scan, stages)
    return Outcome(job, saved.record, saved.error and _detached(saved.error))


def _check_outputs(to: Outputs, options: SaveOptions) -> None:
    """Find the usual reasons for which saving would refuse, before they cost a segmentation."""
    for folder in {path.parent for path in (*to.essentials, to.record)}:
        ensure_writable(folder)
    if not options.overwrite and (earlier := Earlier(to)).is_changed(to.labels):
        earlier.protect(to.labels)


def _detached(error: SlantError) -> SlantError:
    """The same error without its traceback, whose frames would keep the scan in memory."""
    return type(error)(str(error))


def process_all(
    segmenter: Segmenter,
    jobs: Sequence[Job],
    options: Options,
    progress: ProgressCallback | None = None,
) -> Generator[Outcome, None, None]:
    """Yield each job's outcome in order. Closing the generator cancels the remaining jobs.

    Two scans are under way at once, so that one is read, aligned or written while the other is on
    the device.
    """
    cancel, pool = threading.Event(), ThreadPoolExecutor(2, "slantrt-scan")
    queued: deque[Future[Outcome]] = deque()
    try:
        for job in jobs:
            queued.append(pool.submit(process, segmenter, job, options, progress, cancel))
            if len(queued) > _QUEUED:
                yield queued.popleft().result()
        while queued:
            yield queued.popleft().result()
    finally:
        cancel.set()
        pool.shutdown(cancel_futures=True)
