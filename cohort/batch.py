"""Segmenting a folder of scans or a BIDS dataset, starting where an earlier command stopped."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from .. import models
from ..api.records import Record, model_title
from ..api.saving import NOT_DICOM
from ..api.segmenter import Segmenter
from ..core.bundle import Bundle
from ..core.errors import InputError, SlantError
from . import bids
from .cluster import process_on_cluster
from .folders import folder_jobs
from .jobs import Job, ModelOptions, Options, Outcome, check_before_work, process_all
from .resume import earlier_outcome, is_of_another_scan, is_up_to_date, lacks_dicom


@dataclass(frozen=True)
class Cohort:
    """The scans in a folder, and where their results go."""

    root: Path  # the folder of scans
    folder: Path  # the output folder
    jobs: list[Job]
    ignored: list[Path]  # what was left out as not being a scan
    is_bids: bool


def find_cohort(
    root: Path,
    folder: Path,
    layout: str = "default",
    participants: Sequence[str] = (),
    needs_bids: bool = False,
) -> Cohort:
    """List the scans under ``root``.

    Args:
        root: A BIDS dataset, or any other folder.
        folder: The output folder.
        layout: With ``"slant"``, a BIDS dataset is searched like any other folder.
        participants: The BIDS labels to take. If it is empty, everyone is taken.
        needs_bids: Refuse anything but a BIDS dataset.

    Raises:
        InputError: There is no such folder, dataset or participant, or it has no scans.
    """
    root, folder = Path(os.path.abspath(root)), Path(os.path.abspath(folder))  # noqa: PTH100
    if not root.is_dir():
        raise InputError(f"{root}: not a folder; for single scans, use slantrt run")
    is_bids = (root / bids.DESCRIPTION).exists() and layout == "default"
    if (needs_bids or participants) and not is_bids:
        cause = f"it has no {bids.DESCRIPTION}" if layout == "default" else f"--layout is {layout}"
        raise InputError(
            f"{root}: cannot be read as a BIDS dataset, because {cause}; leave out the level and "
            "--participant-label to segment it as a plain folder"
        )
    if is_bids:
        jobs, ignored = bids.bids_jobs(root, folder, participants), list[Path]()
    else:
        jobs, ignored = folder_jobs(root, folder, layout)
    if not jobs:
        raise InputError(f"{root}: found no {bids.SCANS if is_bids else 'scans'}")
    jobs.sort(key=lambda job: job.scan.parts)
    return Cohort(root, folder, jobs, ignored, is_bids)


def run_cohort(
    cohort: Cohort,
    bundle: Bundle,
    options: Options,
    model: ModelOptions,
    scheduler: str | None,
    say: Callable[[str], None],
) -> Generator[Outcome, None, None]:
    """Yield every scan's outcome, starting with those that an earlier command finished.

    Args:
        cohort: The scans.
        bundle: The model.
        options: How to read and save each scan.
        model: The arguments for a `Segmenter` of that model.
        scheduler: The address of a Dask scheduler, or None to work in this process.
        say: Called with anything that the user should know before or during the work.

    Raises:
        SlantError: The output folder, an option, the device or the scheduler cannot be used.
    """
    check_before_work(cohort.jobs, options.saving, bundle.manifest.plan)
    if cohort.is_bids:
        bids.write_dataset_files(cohort.root, cohort.folder, bundle.manifest.labels)
    with closing(_outcomes(cohort.jobs, bundle, options, model, scheduler, say)) as outcomes:
        for outcome in outcomes:
            yield _with_sidecars(cohort, outcome)


def collect_cohort(cohort: Cohort) -> Iterator[Outcome]:
    """Yield what the output folder holds for each scan, without segmenting any."""
    for job in cohort.jobs:
        outcome = earlier_outcome(job)
        if outcome.record and is_of_another_scan(job, outcome.record):
            stale = (
                f"{job.scan}: has changed since it was segmented; run the participant level again"
            )
            outcome = Outcome(job, error=InputError(stale))
        yield _with_sidecars(cohort, outcome)


def _with_sidecars(cohort: Cohort, outcome: Outcome) -> Outcome:
    try:
        if cohort.is_bids:
            bids.write_sidecars(cohort.root, outcome)
    except SlantError as error:
        return replace(outcome, error=outcome.error or error)
    return outcome


def _outcomes(
    jobs: Sequence[Job],
    bundle: Bundle,
    options: Options,
    model: ModelOptions,
    scheduler: str | None,
    say: Callable[[str], None],
) -> Generator[Outcome, None, None]:
    name = bundle.folder.resolve().name
    this_model = model_title(name, bundle.manifest.version, bundle.hash)
    built_in = name if models.is_built_in(bundle.folder) else None

    def is_kept(job: Job, record: Record) -> bool:
        # An upgrade may bring new weights under an old name. Nobody asked for those, so they
        # must not replace a study's results.
        same_model = record.model_hash == bundle.hash or record.model == built_in
        return same_model and is_up_to_date(job, record, options, model)

    remaining, kept, replaced = [], Counter[str](), Counter[str]()
    for job in jobs:
        outcome = Outcome(job) if options.saving.overwrite else earlier_outcome(job)
        record = outcome.record
        done = is_kept(job, record) if record else outcome.error is not None
        if record and record.model_hash != bundle.hash:
            (kept if done else replaced)[record.model_title] += 1
        if not done:
            remaining.append(job)
        elif record and options.saving.dicom_seg and lacks_dicom(job, record):
            yield replace(outcome, error=InputError(f"{job.scan}: {NOT_DICOM}"))
        else:
            yield outcome
    for other, count in kept.items():
        say(
            f"warning: keeping {count} earlier results of the model {other}, although the built-in "
            f"model is now {this_model}. To keep a study on one model, give --model the folder of "
            "the earlier one, or choose a new output folder"
        )
    for other, count in replaced.items():
        say(f"segmenting {count} scans again with the model {this_model}, in place of {other}")
    if remaining and scheduler:
        yield from process_on_cluster(scheduler, remaining, options, model, bundle, say)
    elif remaining:
        with Segmenter(**model) as segmenter:
            yield from process_all(segmenter, remaining, options)
