"""Reading a BIDS dataset, and writing the files that make the results a BIDS derivative.

Array jobs may share an output folder. Each writes its own subjects' files, and all write the same
bytes into the dataset's own files, which appear whole. So they need no lock.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..api.layouts import BidsOutputs
from ..api.records import encode_json
from ..core.errors import InputError
from ..core.files import holds, write_files
from ..core.labels import LabelTable
from ..imaging.formats.names import scan_name
from ..report.colours import bids_table
from .folders import is_folder, visible_entries
from .jobs import Job, Outcome

DESCRIPTION = "dataset_description.json"
SCANS = "sub-*/[ses-*/]anat/*_T1w.nii[.gz]"
_T1 = re.compile(r"(?!.*_part-(phase|real|imag)_)(?P<name>.*_T1w)\.nii(\.gz)?")
_NOT_BIDS = ("reports", "cohort*.csv", "cohort.html")
_README = """\
Whole-brain segmentations of T1-weighted scans, made by slantrt. They are for research use.

Each *_dseg.nii.gz holds one scan's labels on that scan's own grid, and dseg.tsv names the labels.
The *_dseg.json beside it names the model, and says whether the quality checks passed. The folder
reports holds each scan's PDF report, table of volumes and run record.
"""


def bids_jobs(root: Path, folder: Path, participants: Sequence[str]) -> list[Job]:
    """A job for each T1-weighted magnitude image of a dataset.

    Args:
        root: The dataset.
        folder: The output folder.
        participants: Labels, with or without ``sub-``. If it is empty, everyone is taken.

    Raises:
        InputError: The output folder is another dataset, or a participant has no scan.
    """
    description = folder / DESCRIPTION
    if description.exists() and b'"slantrt"' not in description.read_bytes():
        raise InputError(
            f"{folder}: is another BIDS dataset; write to {root / 'derivatives' / 'slantrt'}"
        )
    subjects = _subfolders(root, "sub-")
    wanted = sorted({f"sub-{label.removeprefix('sub-')}" for label in participants})
    if unknown := set(wanted).difference(subjects):
        raise InputError(f"{root}: has no participant {', '.join(sorted(unknown))}")
    jobs = []
    for subject in wanted or subjects:
        found = _subject_jobs(root, folder, subject)
        if wanted and not found:
            raise InputError(f"{root / subject}: has no T1-weighted scan ({SCANS})")
        jobs += found
    return jobs


def _subfolders(folder: Path, prefix: str | tuple[str, ...]) -> list[str]:
    return [e.name for e in visible_entries(folder) if e.name.startswith(prefix) and is_folder(e)]


def _subject_jobs(root: Path, folder: Path, subject: str) -> list[Job]:
    inside = _subfolders(root / subject, ("anat", "ses-"))
    places = [f"{subject}/anat"] if "anat" in inside else []
    sessions = (f"{subject}/{name}/anat" for name in inside if name.startswith("ses-"))
    places += (place for place in sessions if (root / place).is_dir())
    jobs: dict[str, Job] = {}
    for place in places:
        here = root / place
        for match in filter(None, (_T1.fullmatch(entry.name) for entry in visible_entries(here))):
            scan, name = here / match[0], match["name"]
            if f"{place}/{name}" in jobs:
                raise InputError(f"{scan}: exists both packed and unpacked; remove one")
            jobs[f"{place}/{name}"] = Job(scan, BidsOutputs(folder, name, place))
    return list(jobs.values())


def write_dataset_files(root: Path, folder: Path, table: LabelTable) -> None:
    """Describe the derivative dataset, keeping whatever a user has added to these files."""
    try:
        raw = Path(os.path.relpath(root, folder)).as_posix()
    except ValueError:  # they are on different drives
        raw = root.as_uri()
    description: dict[str, Any] = {
        "Name": "slantrt segmentations",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
    }
    description |= _read_json(folder / DESCRIPTION)
    makers = description.setdefault("GeneratedBy", [])
    links = description.setdefault("DatasetLinks", {})
    if not (isinstance(makers, list) and isinstance(links, dict)):
        raise InputError(f"{folder / DESCRIPTION}: is not valid BIDS; correct it, or delete it")
    if (maker := {"Name": "slantrt", "Version": __version__}) not in makers:
        makers.append(maker)
    links["raw"] = raw
    ignore = folder / ".bidsignore"
    patterns = ignore.read_bytes().splitlines() if ignore.exists() else []
    patterns += (pattern.encode() for pattern in _NOT_BIDS)
    files = {
        folder / DESCRIPTION: encode_json(description),
        folder / "dseg.tsv": bids_table(table),
        ignore: b"\n".join([*dict.fromkeys(patterns), b""]),
    }
    if not any(folder.glob("README*")):
        files[folder / "README"] = _README.encode()
    _write_changed(files)


def write_sidecars(root: Path, outcome: Outcome) -> None:
    """Write the JSON files beside a result's labels and mask."""
    record, to = outcome.record, outcome.job.outputs
    if record is None:
        return
    scan = f"bids:raw:{outcome.job.scan.relative_to(root).as_posix()}"
    source = {"Sources": [scan], "SpatialReference": scan}
    labels = source | {
        "Description": "Brain regions, on the grid of the source scan. For research use.",
        "Manual": to.labels in outcome.edited,
        "Model": record.model,
        "ModelVersion": record.model_version,
        "ModelHash": record.model_hash,
        "QualityChecksPassed": record.qc.passed,
        "FailedChecks": [check.name for check in record.qc.checks if check.status == "fail"],
        "Confidence": record.qc.confidence,
        "Warnings": record.warnings,
    }
    sidecars: dict[Path, Mapping[str, Any]] = {_sidecar(to.labels): labels}
    if to.key(to.brain_mask) in record.files:
        sidecars[_sidecar(to.brain_mask)] = source | {
            "Description": "A brain mask.",
            "Type": "Brain",
        }
    elif not to.brain_mask.exists():
        _sidecar(to.brain_mask).unlink(missing_ok=True)
    _write_changed({p: encode_json(_read_json(p) | dict(ours)) for p, ours in sidecars.items()})


def _sidecar(image: Path) -> Path:
    return image.with_name(f"{scan_name(image)}.json")


def _read_json(path: Path) -> dict[str, Any]:
    """The keys of a JSON file that may be missing."""
    try:
        stored = json.loads(path.read_bytes())
        encode_json(stored)  # refuses NaN, which Python reads although JSON has no such value
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict):
        raise InputError(f"{path}: is not a readable JSON object; correct it, or delete it")
    return stored


def _write_changed(files: Mapping[Path, bytes]) -> None:
    write_files({path: content for path, content in files.items() if not holds(path, content)})
