"""Everything that is known about one segmented scan."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.labels import LabelTable
from ..core.volume import Array, Volume
from ..engine.runner import NO_AGREEMENT
from ..imaging.resample import resample
from ..report.document import render_report
from ..report.pictures import Slices
from ..report.quality import Assessment

NO_VOTES = "this model has no overlapping votes, so there is no agreement map"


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
    template_to_scan: Array  # 4x4, from template RAS to scan RAS, in mm
    provenance: dict[str, Any]  # from `Provenance.as_record`
    seconds: dict[str, float]  # by stage

    def record(self) -> dict[str, Any]:
        """The run record, without the list of files. docs/outputs.md describes its keys."""
        quality = self.quality
        return self.provenance | {
            "template_to_scan": self.template_to_scan.tolist(),
            "warnings": self.warnings,
            "qc": {
                "passed": quality.passed,
                "checks": [asdict(check) for check in quality.checks],
                "agreement_by_region": {str(k): v for k, v in quality.agreement_by_region.items()},
            },
            "volumes": {str(value): round(volume, 2) for value, volume in self.volumes.items()},
            "seconds": {stage: round(spent, 3) for stage, spent in self.seconds.items()},
        }

    def report(self, name: str) -> bytes:
        """The PDF report, with ``name`` as its title."""
        made_by = "slantrt {versions[slantrt]}, model {model}, {backend} on {device} in {precision}"
        findings = self.slices, self.quality.checks, self.repairs, self.volumes, self.table
        return render_report(name, made_by.format(**self.provenance), *findings)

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
        """One in the brain and zero elsewhere, as uint8 on the scan's grid."""
        return self.labels.with_data((self.labels.data != 0).view(np.uint8))
