"""What a result tells its reader, for the DICOM results and the console's report pages."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..core.labels import LabelTable
from .quality import Check

RESEARCH_USE = "For research use; not a medical device."
QC_FAILED = "QUALITY CHECK FAILED."


@dataclass(frozen=True)
class VolumeRow:
    """A structure's volume in cubic millimetres. One that has no sides has only a total."""

    name: str
    total: float
    left: float | None = None
    right: float | None = None

    @property
    def asymmetry(self) -> float | None:
        """Left minus right, as a fraction of their mean."""
        if self.left is None or self.right is None or not self.left + self.right:
            return None
        return 2 * (self.left - self.right) / (self.left + self.right)


@dataclass(frozen=True)
class Findings:
    """The part of a run record that is shown to people, with the names of its labels."""

    table: LabelTable
    volumes: Mapping[int, float]  # cubic millimetres by label value
    summary: list[VolumeRow]  # groups of regions, such as the ventricles
    intracranial: float | None  # cubic millimetres
    passed: bool
    checks: list[Check]
    warnings: list[str]  # every repair, and the message of each check that did not pass
    confidence: float | None  # from 0 to 1
    confidence_by_region: Mapping[int, float]
    version: str  # of slantrt
    model: str
    model_version: str

    @classmethod
    def of(cls, record: Mapping[str, Any], table: LabelTable) -> Findings:
        """Read a run record, as `Result.record` gives it, whose model has the labels ``table``."""
        qc = record["qc"]
        return cls(
            table=table,
            volumes=_by_label(record["volumes"]),
            summary=[
                VolumeRow(name.replace("_", " "), row["total"], row.get("left"), row.get("right"))
                for name, row in (record.get("summary_volumes") or {}).items()
                if row and row["total"] is not None
            ],
            intracranial=record.get("intracranial_mm3"),
            passed=qc["passed"],
            checks=[Check(**check) for check in qc["checks"]],
            warnings=list(record["warnings"]),
            confidence=qc.get("confidence"),
            confidence_by_region=_by_label(qc.get("confidence_by_region") or {}),
            version=record["versions"]["slantrt"],
            model=record["model"],
            model_version=str(record.get("model_version") or record["model_hash"][:12]),
        )

    @property
    def made_by(self) -> str:
        """The program and the model, with their versions."""
        return f"slantrt {self.version}, model {self.model} (version {self.model_version})"

    @property
    def remarks(self) -> list[str]:
        """The sentences that go with every image. A failed check comes first."""
        failure = [] if self.passed else [QC_FAILED]
        warnings = [as_sentence(warning) for warning in self.warnings]
        return [*failure, *warnings, f"Made by {self.made_by}.", RESEARCH_USE]


def as_sentence(message: str) -> str:
    """A message with a capital and a full stop."""
    return f"{message[:1].upper()}{message[1:].removesuffix('.')}."


def _by_label(values: Mapping[str, float | None]) -> dict[int, float]:
    return {int(label): value for label, value in values.items() if value is not None}
