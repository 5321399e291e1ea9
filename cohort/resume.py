"""Deciding which scans an earlier command has already done."""

from __future__ import annotations

from pathlib import Path

from ..api.earlier import Earlier, has_content
from ..api.records import Record, stamp
from ..api.saving import NOT_DICOM
from ..core.errors import InputError
from ..imaging.read import read_volume
from .jobs import Job, ModelOptions, Options, Outcome


def earlier_outcome(job: Job) -> Outcome:
    """What the output folder says about a job, whichever model and options made its result."""
    earlier, labels = Earlier(job.outputs), job.outputs.labels
    if earlier.record is None or not has_content(labels):
        return Outcome(job)
    edited = _edited_files(earlier, earlier.record)
    if labels in edited:
        try:
            read_volume(labels)
        except InputError:
            damaged = (
                f"{labels}: has been changed, and cannot be read; delete it, or use --overwrite"
            )
            return Outcome(job, error=InputError(damaged))
    return Outcome(job, earlier.record, resumed=True, edited=edited)


def _edited_files(earlier: Earlier, record: Record) -> tuple[Path, ...]:
    """The result's changed files. Only those with a new size or time are read.

    Nothing is replaced on the strength of this shortcut, because saving compares hashes.
    """
    to, edited = earlier.outputs, []
    written = to.record.stat().st_mtime_ns
    for path in (*to.essentials, *to.extras):
        if has_content(path):
            status = path.stat()
            touched = (
                status.st_size != record.files.get(to.key(path)) or status.st_mtime_ns > written
            )
            if touched and earlier.is_changed(path):
                edited.append(path)
    return tuple(edited)


def is_up_to_date(job: Job, record: Record, options: Options, model: ModelOptions) -> bool:
    """Whether a result is of the scan as it is now, was made with these options, and is whole."""
    to, saving = job.outputs, options.saving
    wanted = {to.key(path) for path in saving.extras(to)}
    if saving.dicom_seg and lacks_dicom(job, record):
        wanted -= {to.key(to.dicom_seg), to.key(to.dicom_sr)}
    elif saving.dicom_seg and saving.dicom_seg_form != record.dicom_seg_form:
        return False
    return (
        record.input.stamp == stamp(job.scan)
        and record.input.choices == options.choices
        and model["precision"] in ("auto", record.precision)
        and (model["skip_outside"] or not record.skip_outside)
        and record.files.keys() >= wanted
        and all(map(has_content, map(to.record.parent.joinpath, record.files)))
    )


def is_of_another_scan(job: Job, record: Record) -> bool:
    """Whether the scan now has another size than when it was segmented.

    Its time does not count, because copying a dataset changes that. Nor does a scan whose content
    is absent, as DataLad leaves it.
    """
    size, _ = stamp(job.scan)
    return bool(size and record.input.stamp and size != record.input.stamp[0])


def lacks_dicom(job: Job, record: Record) -> bool:
    """Whether a DICOM SEG was asked of a scan that is not DICOM. Trying again would not help."""
    return NOT_DICOM in record.not_written.get(job.outputs.key(job.outputs.dicom_seg), "")
