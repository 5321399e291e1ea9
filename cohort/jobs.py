"""Many scans through one Segmenter, carrying on past those that fail."""

from __future__ import annotations

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..api.layouts import Outputs
from ..api.records import read_record
from ..api.saving import NOT_DICOM, write_outputs
from ..api.segmentation import NO_VOTES
from ..api.segmenter import Segmenter
from ..core.bundle import Bundle
from ..core.errors import InputError, SlantError, require
from ..core.files import ensure_writable
from ..core.progress import ProgressCallback
from ..imaging.read import scan_suffix


@dataclass(frozen=True)
class Options:
    """What applies to each scan of a run."""

    series: str | None = None
    frame: int | None = None
    orientation: str | None = None
    agreement_map: bool = False
    dicom_seg: bool = False
    overwrite: bool = False


@dataclass(frozen=True)
class Job:
    scan: Path
    name: str
    outputs: Outputs


@dataclass(frozen=True)
class Outcome:
    job: Job
    record: dict[str, Any] | None = None
    error: SlantError | None = None
    resumed: bool = False


def check_before_work(jobs: Sequence[Job], options: Options, bundle: Bundle) -> None:
    """Find now what would otherwise fail only after a scan is segmented."""
    for folder in {
        path.parent
        for job in jobs
        for path in vars(job.outputs).values()
        if path != job.outputs.colours
    }:
        ensure_writable(folder)
    if clash := {job.scan.resolve() for job in jobs} & {
        job.outputs.labels.resolve() for job in jobs
    }:
        raise InputError(f"{min(clash)}: is an input and would be overwritten; choose another -o")
    plan = bundle.manifest.plan
    if options.agreement_map and (
        plan.fusion != "vote" or all(len(v) < 2 for _, v in plan.cells())
    ):
        raise InputError(NO_VOTES)
    if options.dicom_seg:
        require("highdicom", "dicom", "--dicom-seg")


def process(
    segmenter: Segmenter,
    job: Job,
    options: Options,
    progress: ProgressCallback | None = None,
    cancel: threading.Event | None = None,
) -> Outcome:
    try:
        if (
            options.dicom_seg
            and not job.scan.is_dir()
            and scan_suffix(job.scan) not in (None, "zip", "dcm")
        ):
            raise InputError(f"{job.scan}: {NOT_DICOM}")
        choices: dict[str, Any] = {
            k: getattr(options, k) for k in ("series", "frame", "orientation")
        }
        result = segmenter.segment(job.scan, **choices, progress=progress, cancel=cancel)
        write_outputs(
            result._segmentation,
            job.outputs,
            job.name,
            options.agreement_map,
            options.dicom_seg,
            options.overwrite,
        )
    except SlantError as error:
        return Outcome(job, error=type(error)(str(error)))  # without frames that hold the scan
    except Exception as error:  # a fault of ours must not cost a cohort its other scans
        return Outcome(job, error=SlantError(f"{job.scan}: {type(error).__name__}: {error}"))
    return Outcome(job, read_record(job.outputs.record))


def process_all(
    segmenter: Segmenter,
    jobs: Sequence[Job],
    options: Options,
    progress: ProgressCallback | None = None,
) -> Generator[Outcome, None, None]:
    """In order. Two at once, so that one is read, aligned or written while the other runs."""
    cancel, pool = threading.Event(), ThreadPoolExecutor(2, "slantrt-scan")
    try:
        yield from pool.map(lambda job: process(segmenter, job, options, progress, cancel), jobs)
    finally:
        cancel.set()
        pool.shutdown(cancel_futures=True)
