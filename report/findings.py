"""What a result tells its reader, for the DICOM results and the console's report pages."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..core.labels import LabelTable
from .quality import Check
from .summary import SummaryVolume

RESEARCH_USE = "For research use; not a medical device."
QC_FAILED = "QUALITY CHECK FAILED."


@dataclass(frozen=True)
class Findings:
    """The part of a run record that is shown to people, with the names of its labels."""

    table: LabelTable
    volumes: Mapping[int, float]  # cubic millimetres by label value
    summary: Mapping[str, SummaryVolume]  # groups of regions, such as the ventricles
    intracranial: float | None  # cubic millimetres
    passed: bool
    checks: list[Check]
    warnings: list[str]  # every repair, and the message of each check that did not pass
    confidence: float | None  # from 0 to 1
    confidence_by_region: Mapping[int, float]
    version: str  # of slantrt
    model: str
    model_version: str  # or the start of its checksum, if it has no version

    @classmethod
    def of(cls, record: Mapping[str, Any], table: LabelTable) -> Findings:
        """Read a run record, as `Result.record` gives it, whose model has the labels ``table``."""
        qc = record["qc"]
        return cls(
            table=table,
            volumes=_by_label(record["volumes"]),
            summary={
                name.capitalize(): SummaryVolume(**volume)
                for name, volume in record["summary_volumes"].items()
            },
            intracranial=record["intracranial_mm3"],
            passed=qc["passed"],
            checks=[Check(**check) for check in qc["checks"]],
            warnings=list(record["warnings"]),
            confidence=qc["confidence"],
            confidence_by_region=_by_label(qc["confidence_by_region"]),
            version=record["versions"]["slantrt"],
            model=record["model"],
            model_version=record["model_version"] or record["model_hash"][:12],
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


def _by_label(values: Mapping[str, float]) -> dict[int, float]:
    return {int(label): value for label, value in values.items()}
