"""Writing a segmentation's files, without losing what was there."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any

from .. import __version__
from ..core.errors import InputError
from ..core.files import write_files
from ..imaging.nifti_out import encode_nifti, is_foreign
from ..report.colours import colour_tables
from ..report.volumes import volume_table
from .layouts import Outputs
from .records import encode_json, read_record
from .segmentation import Segmentation

NOT_DICOM = "--dicom-seg needs DICOM input, whose images it refers to"


def write_outputs(
    made: Segmentation,
    to: Outputs,
    name: str,
    agreement_map: bool,
    dicom_seg: bool,
    overwrite: bool,
) -> list[Path]:
    """Write all the files or none, and return their paths."""
    began, record = time.perf_counter(), made.record()
    if not overwrite:
        _refuse_to_replace(to, record["input"])
    files = {
        to.labels: encode_nifti(made.labels, made.nifti_header),
        to.volumes: volume_table(made.volumes, made.table),
        to.report: made.report(name),
    }
    if agreement_map:
        files[to.agreement] = encode_nifti(made.agreement_map(), made.nifti_header)
    if dicom_seg:
        files[to.dicom_seg], files[to.dicom_sr] = _dicom_files(made)
    record["files"] = {os.path.relpath(p, to.record.parent): len(c) for p, c in files.items()}
    files |= {to.colours / file: content for file, content in colour_tables(made.table).items()}
    spent, seconds = round(time.perf_counter() - began, 3), record["seconds"]
    seconds |= {"report": spent, "total": round(seconds.pop("total") + spent, 3)}
    files[to.record] = encode_json(record)  # last, so that it vouches for the others
    write_files(files)
    return list(files)


def _dicom_files(made: Segmentation) -> tuple[bytes, bytes]:
    if made.dicom is None:
        raise InputError(NOT_DICOM)
    from ..report.dicom_out import dicom_results

    findings = made.table, made.volumes, made.quality.checks
    return dicom_results(made.labels.data, made.dicom, *findings, __version__)


def _refuse_to_replace(to: Outputs, source: dict[str, Any]) -> None:
    if is_foreign(to.labels):
        raise InputError(f"{to.labels}: was not written by slantrt; move it, or use --overwrite")
    earlier = (read_record(to.record) or {}).get("input")
    if earlier is None or not to.labels.exists() or earlier["sha256"] == source["sha256"]:
        return
    if not source["path"] or any(
        earlier[key] != source[key] for key in ("path", "series", "frame")
    ):
        raise InputError(
            f"{to.labels}: holds the result of another scan ({earlier['path'] or 'from memory'}); "
            "choose another folder, or use --overwrite"
        )
