"""A segmentation with its volumes and quality checks."""

from __future__ import annotations

import os
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from .. import __version__
from ..core.errors import InputError
from ..core.files import ensure_writable, write_files
from ..core.volume import Array, Volume
from ..engine.runner import NO_AGREEMENT, Fused
from ..imaging.nifti_out import encode_nifti, is_foreign, nifti_image
from ..imaging.prepare import Prepared
from ..imaging.read import scan_name
from ..imaging.resample import resample
from ..imaging.scan import Scan
from ..report import quality
from ..report.colours import colour_tables
from ..report.document import render_report
from ..report.pictures import take_slices
from ..report.volumes import region_volumes, volume_table
from .layouts import Outputs, outputs
from .records import Provenance, encode_json, read_record

NO_VOTES = "this model has no overlapping votes, so there is no agreement map"
NOT_DICOM = "--dicom-seg needs DICOM input, whose images it refers to"


class Result:
    """What `Segmenter.segment` returns.

    Attributes:
        labels: Label values on the input's grid, indexed as ``affine`` says. For a SimpleITK
            image that is (x, y, z), the reverse of ``GetArrayFromImage``.
        affine: From those indices to RAS millimetres.
        volumes: Cubic millimetres by label value.
        names: Region names by label value.
        passed: False if a quality check failed.
        warnings: Every repair and doubt, failed checks included, in plain words.
    """

    def __init__(
        self,
        scan: Scan,
        seen_affine: Array,
        labels: Array,
        prepared: Prepared,
        fused: Fused,
        provenance: Provenance,
        seconds: dict[str, float],
    ) -> None:
        self._table = table = provenance.bundle.manifest.labels
        self.labels, self.affine = labels, scan.volume.affine
        self.volumes = region_volumes(Volume(labels, self.affine), table)
        self.names = {label.value: label.name for label in table.regions}

        on_grid = table.values[prepared.cropped(fused.classes)]
        self._agreement, self._agreement_by_region = None, {}
        if fused.agreement is not None:
            self._agreement = prepared.image.with_data(prepared.cropped(fused.agreement))
            self._agreement_by_region = quality.agreement_by_region(on_grid, self._agreement.data)
        alignment = prepared.alignment
        self._checks = [
            *quality.check_scan(alignment),
            quality.check_resolution(scan.volume.spacing),
            *quality.check_labels(self.volumes, table, prepared.labelled_share(on_grid)),
            *quality.check_agreement(self._agreement_by_region, table),
        ]
        self._repairs = [*scan.warnings, *prepared.warnings, *provenance.warnings()]
        self.passed = all(check.status != "fail" for check in self._checks)
        self.warnings = self._repairs + [c.message for c in self._checks if c.status != "pass"]

        native = Volume(labels, seen_affine)
        self._slices = take_slices(prepared.image, native, self._agreement, alignment.to_scan)
        self._header, self._dicom, self._seen_affine = scan.nifti_header, scan.dicom, seen_affine
        self._origin = provenance.as_record() | {"template_to_scan": alignment.to_scan.tolist()}
        self._seconds = seconds

    @property
    def record(self) -> dict[str, Any]:
        """The contents of NAME_run.json. docs/outputs.md describes its keys."""
        return self._origin | {
            "warnings": list(self.warnings),
            "qc": {
                "passed": self.passed,
                "checks": [asdict(check) for check in self._checks],
                "agreement_by_region": {str(k): v for k, v in self._agreement_by_region.items()},
            },
            "volumes": {str(value): round(volume, 2) for value, volume in self.volumes.items()},
            "seconds": {stage: round(spent, 3) for stage, spent in self._seconds.items()},
        }

    def to_nibabel(self) -> nib.Nifti1Image:
        """The labels, with the input's own geometry."""
        return nifti_image(Volume(self.labels, self.affine), self._header)

    def save(
        self,
        folder: str | os.PathLike[str],
        name: str | None = None,
        *,
        layout: str = "default",
        agreement_map: bool = False,
        dicom_seg: bool = False,
        overwrite: bool = False,
    ) -> list[Path]:
        """Write the labels, volumes, report, record and colour tables: all of them, or none.

        An earlier result of the same scan is replaced; that of another only with ``overwrite``.
        """
        path = self._origin["input"]["path"]
        name = name or (scan_name(Path(path)) if path else "scan")
        ensure_writable(Path(folder))
        return self._write(
            outputs(Path(folder), name, layout), name, agreement_map, dicom_seg, overwrite
        )

    def _write(
        self, to: Outputs, name: str, agreement_map: bool, dicom_seg: bool, overwrite: bool
    ) -> list[Path]:
        began, record = time.perf_counter(), self.record
        if not overwrite:
            _refuse_to_replace(to, record["input"])
        made_by = "slantrt {versions[slantrt]}, model {model}, {backend} on {device} in {precision}"
        summary = self._slices, self._checks, self._repairs, self.volumes, self._table
        files = {
            to.labels: encode_nifti(Volume(self.labels, self.affine), self._header),
            to.volumes: volume_table(self.volumes, self._table),
            to.report: render_report(name, made_by.format(**record), *summary),
        }
        if agreement_map:
            files[to.agreement] = encode_nifti(self._agreement_map(), self._header)
        if dicom_seg:
            files[to.dicom_seg], files[to.dicom_sr] = self._dicom_files()
        record["files"] = {os.path.relpath(p, to.record.parent): len(c) for p, c in files.items()}
        files |= {
            to.colours / file: content for file, content in colour_tables(self._table).items()
        }
        spent, seconds = round(time.perf_counter() - began, 3), record["seconds"]
        seconds |= {"report": spent, "total": round(seconds.pop("total") + spent, 3)}
        files[to.record] = encode_json(record)  # last, so that it vouches for the others
        write_files(files)
        return list(files)

    def _agreement_map(self) -> Volume:
        """Percent by voxel. Zero where there is no label, or only one tile."""
        if not self._agreement_by_region or self._agreement is None:
            raise InputError(NO_VOTES)
        percent = np.where(self._agreement.data == NO_AGREEMENT, 0, self._agreement.data)
        shape = Volume(self.labels, self.affine).shape
        native = resample(self._agreement.with_data(percent), shape, self._seen_affine, order=0)
        return Volume(native.data, self.affine)

    def _dicom_files(self) -> tuple[bytes, bytes]:
        if self._dicom is None:
            raise InputError(NOT_DICOM)
        from ..report.dicom_out import dicom_results

        findings = self._table, self.volumes, self._checks
        return dicom_results(self.labels, self._dicom, *findings, __version__)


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
