"""A segmentation with its volumes and quality checks."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib

from ..core.files import ensure_writable
from ..core.volume import Array, Volume
from ..imaging.nifti_out import nifti_image
from ..imaging.read import scan_name
from .layouts import outputs
from .saving import write_outputs
from .segmentation import Segmentation


@dataclass(eq=False, repr=False)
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

    labels: Array
    affine: Array
    volumes: dict[int, float]
    names: dict[int, str]
    passed: bool
    warnings: list[str]
    _segmentation: Segmentation

    @property
    def record(self) -> dict[str, Any]:
        """The contents of NAME_run.json. docs/outputs.md describes its keys."""
        return self._current().record()

    def to_nibabel(self) -> nib.Nifti1Image:
        """The labels, with the input's own geometry."""
        return nifti_image(Volume(self.labels, self.affine), self._segmentation.nifti_header)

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
        path = self._segmentation.provenance["input"]["path"]
        name = name or (scan_name(Path(path)) if path else "scan")
        ensure_writable(Path(folder))
        to = outputs(Path(folder), name, layout)
        return write_outputs(self._current(), to, name, agreement_map, dicom_seg, overwrite)

    def _current(self) -> Segmentation:
        """The segmentation, with whatever the caller has assigned to the attributes since."""
        return replace(
            self._segmentation,
            labels=Volume(self.labels, self.affine),
            volumes=self.volumes,
            warnings=list(self.warnings),
        )


def result_of(made: Segmentation) -> Result:
    """The public view of a segmentation."""
    return Result(
        labels=made.labels.data,
        affine=made.labels.affine,
        volumes=made.volumes,
        names={label.value: label.name for label in made.table.regions},
        passed=made.quality.passed,
        warnings=made.warnings,
        _segmentation=made,
    )
