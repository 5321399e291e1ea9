"""Everything that is known about one segmented scan."""

from __future__ import annotations

import hashlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.labels import LabelTable
from ..core.threads import both
from ..core.volume import Array, Volume
from ..engine.runner import NO_AGREEMENT, Fused
from ..imaging.prepare import Prepared
from ..imaging.resample import filled, resample
from ..imaging.scan import Scan
from ..report.document import Content, render_report
from ..report.intracranial import UNKNOWN, Intracranial, measure_intracranial
from ..report.pictures import Slices, take_slices
from ..report.quality import Assessment, assess, gather
from ..report.summary import SummaryVolume, summary_volumes
from ..report.tissues import is_braincolor
from ..report.volumes import region_volumes
from .records import Provenance

NO_VOTES = "this model has no overlapping votes, so there is no agreement map"
_SULCUS_MM = 3.0


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The data behind a `Result`, from which every output file is made."""

    labels: Volume  # label values on the scan's grid, with the affine of its file
    seen_affine: Array  # that affine after --orientation, as the pipeline used it
    nifti_header: Any  # the scan's, if it had one, so that the labels repeat its geometry
    dicom: Any  # the scan's formats.dicom.Series, if it was one
    table: LabelTable
    volumes: dict[int, float]  # cubic millimetres by label value
    quality: Assessment
    repairs: list[str]  # what was changed or doubted before the quality checks
    warnings: list[str]  # the repairs, and the message of each check that did not pass
    slices: Slices  # for the report's pictures
    agreement: Volume | None  # `Fused.agreement`, on the networks' grid
    intracranial: Intracranial
    template_to_scan: Array | None  # 4x4, from template RAS to scan RAS, if the model aligns
    provenance: dict[str, Any]  # from `Provenance.as_record`
    seconds: dict[str, float]  # by stage

    @property
    def intracranial_mm3(self) -> float | None:
        return self.intracranial.mm3

    @property
    def summary(self) -> dict[str, SummaryVolume]:
        """The volumes of lobes and tissues, if the labels are BrainCOLOR's."""
        return summary_volumes(self.volumes) if is_braincolor(self.table) else {}

    def record(self) -> dict[str, Any]:
        """The run record, without the list of files. docs/outputs.md describes its keys."""
        quality, pose = self.quality, self.template_to_scan
        return self.provenance | {
            "template_to_scan": None if pose is None else pose.tolist(),
            "warnings": self.warnings,
            "qc": {
                "passed": quality.passed,
                "confidence": quality.confidence,
                "checks": [asdict(check) for check in quality.checks],
                "agreement_by_region": {str(k): v for k, v in quality.agreement_by_region.items()},
                "confidence_by_region": {
                    str(k): v for k, v in quality.confidence_by_region.items()
                },
            },
            "intracranial_mm3": self.intracranial.mm3,
            "intracranial_reason": self.intracranial.reason,
            "summary_volumes": {name: asdict(volume) for name, volume in self.summary.items()},
            "volumes": {str(value): round(volume, 2) for value, volume in self.volumes.items()},
            "seconds": {stage: round(spent, 3) for stage, spent in self.seconds.items()},
        }

    def report(self, name: str) -> bytes:
        """The PDF report, with ``name`` as its title."""
        made_by = "slantrt {versions[slantrt]}, model {model}, {backend} on {device} in {precision}"
        content = Content(
            self.slices, self.quality, self.repairs, self.volumes, self.summary, self.intracranial
        )
        return render_report(name, made_by.format(**self.provenance), content, self.table)

    def agreement_map(self) -> Volume:
        """Percent by voxel on the scan's grid. Zero where there is no label, or only one tile."""
        if not self.quality.agreement_by_region or self.agreement is None:
            raise InputError(NO_VOTES)
        percent = np.where(self.agreement.data == NO_AGREEMENT, 0, self.agreement.data)
        grid = self.labels.shape, self.seen_affine
        return self.labels.with_data(
            resample(self.agreement.with_data(percent), *grid, order=0).data
        )

    def brain_mask(self) -> Volume:
        """One in the labelled regions and the narrow sulci between them, as uint8."""
        return filled(self.labels.with_data(self.labels.data != 0), _SULCUS_MM)


def describe(
    scan: Scan,
    labels: Volume,
    prepared: Prepared,
    fused: Fused,
    provenance: Provenance,
    seconds: dict[str, float],
    threads: int | None,
) -> Segmentation:
    """Measure and check a scan's labels. Their affine is the one that the pipeline used."""
    manifest, alignment, image = provenance.bundle.manifest, prepared.alignment, prepared.image
    agreement = (
        None if fused.agreement is None else image.with_data(prepared.cropped(fused.agreement))
    )

    def measured() -> tuple[dict[int, float], Slices, Intracranial, str]:
        volumes = region_volumes(scan.volume.with_data(labels.data), manifest.labels)
        intracranial = UNKNOWN
        if alignment and manifest.intracranial is not None:
            cavity = prepared.cropped(fused.classes) != 0
            intracranial = measure_intracranial(image, cavity, alignment.coverage)
        slices = take_slices(image, labels, agreement, prepared.view)
        return volumes, slices, intracranial, _fingerprint(scan.volume)

    evidence, measures = both(lambda: gather(prepared, fused, manifest.labels), measured, threads)
    volumes, slices, intracranial, digest = measures
    quality = assess(prepared, evidence, scan.volume.spacing, volumes, manifest.labels)
    provenance.input["sha256"] = digest
    repairs = [*scan.warnings, *prepared.warnings, *provenance.warnings()]
    return Segmentation(
        labels=scan.volume.with_data(labels.data),
        seen_affine=labels.affine,
        nifti_header=scan.nifti_header,
        dicom=scan.dicom,
        table=manifest.labels,
        volumes=volumes,
        quality=quality,
        repairs=repairs,
        warnings=repairs + quality.doubts,
        slices=slices,
        agreement=agreement,
        intracranial=intracranial,
        template_to_scan=alignment.to_scan if alignment else None,
        provenance=provenance.as_record(),
        seconds=seconds,
    )


def _fingerprint(volume: Volume) -> str:
    digest = hashlib.sha256(volume.affine.round(4).tobytes())
    digest.update(np.ascontiguousarray(volume.data.T).data)
    return digest.hexdigest()
