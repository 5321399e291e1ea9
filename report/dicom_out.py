"""A DICOM Segmentation and a TID 1500 measurement report, which refer to the source images."""

from __future__ import annotations

import copy
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.errors import InputError, require
from ..core.labels import Label, LabelTable
from ..core.volume import Array
from ..imaging.formats.dicom import Series
from .quality import Check

# They must be present though they may be empty, and anonymisers often remove them.
_MAY_BE_EMPTY = (
    "PatientID", "PatientName", "PatientBirthDate", "PatientSex", "AccessionNumber", "StudyID",
    "StudyDate", "StudyTime", "ReferringPhysicianName",
)  # fmt: skip
_SCHEME = "99SLANTRT"


def dicom_results(
    labels: Array,
    series: Series,
    table: LabelTable,
    volumes: Mapping[int, float],
    checks: Sequence[Check],
    version: str,
) -> tuple[bytes, bytes]:
    """The two files' contents. ``labels`` is (column, row, slice), as the series was read."""
    hd = require("highdicom", "dicom", "--dicom-seg")
    present = [label for label in table.regions if volumes[label.value]]
    if not present:
        raise InputError("no region was found, so there is no DICOM segmentation to write")
    sources = [copy.copy(header) for header in series.headers]
    for source in sources:
        for keyword in _MAY_BE_EMPTY:
            source.setdefault(keyword, None)
    failed = [check.message for check in checks if check.status == "fail"]
    title = "slantrt QC FAILED" if failed else "slantrt"
    number = 9000 + int(sources[0].get("SeriesNumber") or 0) % 500 * 2
    try:
        segmentation = _segmentation(hd, labels, series, sources, present, version, title, number)
        report = _measurements(
            hd, segmentation, sources, present, volumes, failed, title, number + 1
        )
    except (ValueError, AttributeError) as error:
        raise InputError(
            f"the source images cannot be referred to from a DICOM SEG: {error}"
        ) from error
    return _encode(segmentation), _encode(report)


def _identity(hd: Any, description: str, number: int) -> dict[str, Any]:
    return {
        "series_instance_uid": hd.UID(),
        "sop_instance_uid": hd.UID(),
        "series_number": number,
        "instance_number": 1,
        "series_description": description,
        "manufacturer": "slantrt",
        "specific_character_set": "ISO_IR 192",
    }


def _name(label: Label) -> str:
    """As a DICOM long string allows: 64 bytes, and no backslash, which separates values."""
    return label.name.replace("\\", "/").encode()[:64].decode(errors="ignore")


def _concept(hd: Any, label: Label) -> Any:
    return hd.sr.CodedConcept(str(label.value), _SCHEME, _name(label))


def _segmentation(
    hd: Any,
    labels: Array,
    series: Series,
    sources: list[Any],
    present: list[Label],
    version: str,
    title: str,
    number: int,
) -> Any:
    family = hd.sr.CodedConcept("123110", "DCM", "Artificial Intelligence")
    algorithm = hd.AlgorithmIdentificationSequence("slantrt", family, version)
    descriptions = [
        hd.seg.SegmentDescription(
            segment_number=segment,
            segment_label=_name(label),
            segmented_property_category=hd.sr.CodedConcept(
                "123037004", "SCT", "Anatomical Structure"
            ),
            segmented_property_type=_concept(hd, label),
            algorithm_type="AUTOMATIC",
            algorithm_identification=algorithm,
            tracking_uid=hd.UID(),
            tracking_id=_name(label),
            display_color=hd.color.CIELabColor.from_rgb(*label.colour),
        )
        for segment, label in enumerate(present, 1)
    ]
    segments = LabelTable((Label(0, "", (0, 0, 0)), *present)).to_classes(labels)
    return hd.seg.Segmentation(
        sources,
        np.ascontiguousarray(segments.T[series.slices]),
        "BINARY",
        descriptions,
        manufacturer_model_name="slantrt",
        software_versions=version,
        device_serial_number="0",
        content_label="SLANTRT",
        **_identity(hd, f"{title} labels", number),
    )


def _measurements(
    hd: Any,
    segmentation: Any,
    sources: list[Any],
    present: list[Label],
    volumes: Mapping[int, float],
    failed: list[str],
    title: str,
    number: int,
) -> Any:
    sr, code = hd.sr, hd.sr.CodedConcept
    quality = code("failed" if failed else "passed", _SCHEME, "Failed" if failed else "Passed")
    groups = [
        sr.VolumetricROIMeasurementsAndQualitativeEvaluations(
            tracking_identifier=sr.TrackingIdentifier(segment.TrackingUID, segment.TrackingID),
            referenced_segment=sr.ReferencedSegment(
                segmentation.SOPClassUID,
                segmentation.SOPInstanceUID,
                int(segment.SegmentNumber),
                source_series=sr.SourceSeriesForSegmentation(sources[0].SeriesInstanceUID),
            ),
            finding_type=_concept(hd, label),
            measurements=[
                sr.Measurement(
                    code("118565006", "SCT", "Volume"),
                    round(volumes[label.value], 2),
                    code("mm3", "UCUM", "cubic millimeter"),
                )
            ],
            qualitative_evaluations=[
                sr.QualitativeEvaluation(code("qc", _SCHEME, "Automatic quality checks"), quality)
            ],
        )
        for label, segment in zip(present, segmentation.SegmentSequence, strict=True)
    ]
    device = sr.DeviceObserverIdentifyingAttributes(uid=hd.UID(), name="slantrt")
    observer = sr.ObserverContext(code("121007", "DCM", "Device"), device)
    content = sr.MeasurementReport(
        sr.ObservationContext(observer_device_context=observer),
        procedure_reported=code("24590-2", "LN", "MR Brain"),
        imaging_measurements=groups,
    )
    return sr.ComprehensiveSR(
        evidence=[*sources, segmentation],
        content=content,
        is_complete=True,
        **_identity(hd, f"{title} volumes", number),
    )


def _encode(dataset: Any) -> bytes:
    buffer = io.BytesIO()
    dataset.save_as(buffer, enforce_file_format=True)
    return buffer.getvalue()
