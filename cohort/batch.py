"""A folder of scans or a BIDS dataset: finding them, resuming, and the cohort's table."""

from __future__ import annotations

import os
import re
from collections.abc import Generator, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .. import __version__, models
from ..api.layouts import distinct_names, outputs
from ..api.records import encode_json, read_record, stamp
from ..api.segmenter import Segmenter
from ..core.bundle import Bundle
from ..core.errors import InputError
from ..core.files import write_files
from ..core.labels import LabelTable
from ..imaging.formats.dicom_files import is_dicom
from ..imaging.formats.nibabel_files import sibling
from ..imaging.read import scan_name, scan_suffix
from ..report.colours import bids_table
from ..report.volumes import as_text, encode_csv
from .cluster import process_on_cluster
from .jobs import Job, Options, Outcome, check_before_work, process_all

TABLE = "cohort.csv"
_DESCRIPTION = "dataset_description.json"
_OWN_OUTPUT = re.compile(r"_(d?seg|agreement)\.nii\.gz$")


@dataclass(frozen=True)
class Cohort:
    root: Path
    folder: Path
    jobs: list[Job]
    ignored: list[Path]
    is_bids: bool


def find_cohort(root: Path, folder: Path, layout: str) -> Cohort:
    root, folder = Path(os.path.abspath(root)), Path(os.path.abspath(folder))  # noqa: PTH100
    if not root.is_dir():
        raise InputError(f"{root}: not a folder; for single scans, use slantrt run")
    is_bids = (root / _DESCRIPTION).exists() and layout == "default"
    jobs, ignored = (
        (_bids_jobs(root, folder), []) if is_bids else _folder_jobs(root, folder, layout)
    )
    if not jobs:
        wanted = "sub-*/[ses-*/]anat/*_T1w.nii[.gz]" if is_bids else "scans"
        raise InputError(f"{root}: found no {wanted}")
    return Cohort(root, folder, jobs, ignored, is_bids)


def _bids_jobs(root: Path, folder: Path) -> list[Job]:
    description = folder / _DESCRIPTION
    if description.exists() and b'"slantrt"' not in description.read_bytes():
        raise InputError(
            f"{folder}: is another BIDS dataset; use -o {root / 'derivatives' / 'slantrt'}"
        )
    patterns = [
        f"sub-*/{session}anat/*_T1w.nii{gz}" for session in ("", "ses-*/") for gz in ("", ".gz")
    ]
    jobs: dict[Path, Job] = {}
    for scan in sorted(path for pattern in patterns for path in root.glob(pattern)):
        if scan.name.startswith(".") or re.search(r"_part-(phase|real|imag)_", scan.name):
            continue
        place, name = scan.parent.relative_to(root), scan_name(scan)
        labels = folder / place / f"{name.removesuffix('_T1w')}_dseg.nii.gz"
        if labels in jobs:
            raise InputError(f"{scan}: exists both packed and unpacked; remove one")
        rest = outputs(folder / "reports" / place, name)
        jobs[labels] = Job(scan, name, replace(rest, labels=labels, colours=folder / "reports"))
    return list(jobs.values())


def _holds_dicom(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return is_dicom(file.read(132))
    except OSError:
        return False


def _folder_jobs(root: Path, folder: Path, layout: str) -> tuple[list[Job], list[Path]]:
    """Each scan file at any depth, and each top-level folder or file with DICOM in it."""
    scans: dict[Path, None] = {}
    ignored = []
    for here, folders, names in os.walk(root, onerror=_unreadable, followlinks=True):
        folders[:] = sorted(f for f in folders if Path(here, f) != folder and not f.startswith("."))
        for path in (Path(here, name) for name in sorted(names) if not name.startswith(".")):
            suffix, top = scan_suffix(path), root / path.relative_to(root).parts[0]
            if suffix in (None, "dcm") and top in scans:
                continue
            if (
                suffix in (None, "dcm")
                and not path.name.endswith(("_seg.dcm", "_sr.dcm"))
                and _holds_dicom(path)
            ):
                scans[top] = None
            elif (
                suffix is None
                or _OWN_OUTPUT.search(path.name)
                or (suffix == "dcm" and folder == root)
            ):
                ignored.append(path)
            elif suffix != "img" or not sibling(path, ".hdr"):
                scans[path] = None
    # SLANT's layout is flat. Otherwise the results mirror the folders of the scans.
    groups: dict[Path, list[Path]] = {}
    for scan in sorted(scans):
        place = folder if layout == "slant" else folder / scan.parent.relative_to(root)
        groups.setdefault(place, []).append(scan)
    jobs = []
    for place, members in groups.items():
        for scan, name in zip(members, distinct_names(members), strict=True):
            files = outputs(place, name, layout)
            jobs.append(
                Job(scan, name, files if layout == "slant" else replace(files, colours=folder))
            )
    return jobs, ignored


def _unreadable(error: OSError) -> None:
    raise InputError(f"{error.filename}: cannot be listed ({error.strerror})")


def run_cohort(
    cohort: Cohort, options: Options, model: dict[str, Any], scheduler: str | None
) -> Generator[Outcome, None, None]:
    """Every scan's outcome, those of earlier runs first. Then the summary is written."""
    bundle = Bundle(models.locate(model["model"]))
    check_before_work(cohort.jobs, options, bundle)
    earlier = {job: _finished(job, options, bundle, model) for job in cohort.jobs}
    outcomes = [outcome for outcome in earlier.values() if outcome]
    yield from list(outcomes)
    with ExitStack() as stack:
        jobs = [job for job, outcome in earlier.items() if outcome is None]
        running: Iterable[Outcome] = ()
        if jobs and scheduler:
            shared = (
                model
                if models.is_built_in(bundle.folder)
                else model | {"model": bundle.folder.resolve()}
            )
            running = stack.enter_context(
                closing(process_on_cluster(scheduler, jobs, options, shared, bundle.hash))
            )
        elif jobs:
            segmenter = stack.enter_context(Segmenter(**model))
            running = stack.enter_context(closing(process_all(segmenter, jobs, options)))
        for outcome in running:
            outcomes.append(outcome)
            yield outcome
    write_summary(cohort, outcomes, bundle.manifest.labels)


def _finished(
    job: Job, options: Options, bundle: Bundle, model_options: dict[str, Any]
) -> Outcome | None:
    """The outcome of an earlier run, if it was of this input and model and is still whole."""
    record = read_record(job.outputs.record)
    if record is None or options.overwrite or record["model_hash"] != bundle.hash:
        return None
    wanted = [job.outputs.agreement] * options.agreement_map + [
        job.outputs.dicom_seg
    ] * options.dicom_seg
    try:
        same = (
            record["input"]["stamp"] == stamp(job.scan)
            and all(
                record["input"][k] == getattr(options, k)
                for k in ("series", "frame", "orientation")
            )
            and model_options.get("precision", "auto") in ("auto", record["precision"])
            and (model_options.get("skip_outside") or not record["skip_outside"])
            and all(path.name in record["files"] for path in wanted)
            and all(
                (job.outputs.record.parent / name).stat().st_size == size
                for name, size in record["files"].items()
            )
        )
    except OSError:
        return None
    return Outcome(job, record, resumed=True) if same else None


def write_summary(cohort: Cohort, outcomes: Iterable[Outcome], table: LabelTable) -> None:
    """One row for each scan, whatever became of it, and for BIDS the dataset's own files."""
    ordered = sorted(outcomes, key=lambda outcome: outcome.job.scan)
    checks = list(
        dict.fromkeys(c["name"] for o in ordered if o.record for c in o.record["qc"]["checks"])
    )
    rows: list[list[object]] = [
        [
            "scan",
            "status",
            "message",
            *(f"qc_{name}" for name in checks),
            *(as_text(r.name) for r in table.regions),
        ]
    ]
    for outcome in ordered:
        scan, record = as_text(outcome.job.scan.relative_to(cohort.root).as_posix()), outcome.record
        if record is None:
            rows.append([scan, "error", as_text(str(outcome.error)), *[""] * (len(rows[0]) - 3)])
            continue
        values = {check["name"]: check["value"] for check in record["qc"]["checks"]}
        status = "passed" if record["qc"]["passed"] else "qc_failed"
        volumes = (f"{record['volumes'][str(region.value)]:.2f}" for region in table.regions)
        message = as_text(" | ".join(record["warnings"]))
        rows.append([scan, status, message, *(values.get(name, "") for name in checks), *volumes])
    files = {cohort.folder / TABLE: encode_csv(rows)}
    write_files(files | (_bids_files(cohort, ordered, table) if cohort.is_bids else {}))


def _bids_files(cohort: Cohort, outcomes: list[Outcome], table: LabelTable) -> dict[Path, bytes]:
    description = {
        "Name": "slantrt segmentations",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "slantrt", "Version": __version__}],
        "DatasetLinks": {"raw": Path(os.path.relpath(cohort.root, cohort.folder)).as_posix()},
    }
    files = {
        cohort.folder / _DESCRIPTION: encode_json(description),
        cohort.folder / "dseg.tsv": bids_table(table),
    }
    if not (ignore := cohort.folder / ".bidsignore").exists():
        files[ignore] = f"reports/\n{TABLE}\n".encode()
    for outcome in outcomes:
        if outcome.record:
            labels, source = outcome.job.outputs.labels, outcome.job.scan.relative_to(cohort.root)
            sidecar = {"Manual": False, "Sources": [f"bids:raw:{source.as_posix()}"]}
            files[labels.with_name(f"{scan_name(labels)}.json")] = encode_json(sidecar)
    return files
