"""Quality checks. docs/inputs.md gives the thresholds and how they were set."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..core.labels import LabelTable, braincolor
from ..core.volume import Array
from ..engine.runner import NO_AGREEMENT, Fused
from ..imaging.prepare import Prepared
from ..imaging.register import Alignment

Status = Literal["pass", "warn", "fail"]
_WHITE_MATTER = (44, 45)
_HEADER = "check the orientation in the header, or state it with --orientation"


@dataclass(frozen=True)
class Check:
    name: str
    status: Status
    value: float
    message: str


@dataclass(frozen=True)
class Assessment:
    """What the quality checks found in one scan."""

    checks: list[Check]
    agreement_by_region: dict[int, float]  # by label value, from 0 to 1; empty without votes

    @property
    def passed(self) -> bool:
        return all(check.status != "fail" for check in self.checks)

    @property
    def doubts(self) -> list[str]:
        """The message of each check that warned or failed."""
        return [check.message for check in self.checks if check.status != "pass"]


def assess(
    prepared: Prepared,
    fused: Fused,
    spacing: Array,
    volumes: Mapping[int, float],
    table: LabelTable,
) -> Assessment:
    """Run every check. ``spacing`` is the scan's own voxel size in mm."""
    on_grid, by_region = table.values[prepared.cropped(fused.classes)], {}
    if fused.agreement is not None:
        by_region = agreement_by_region(on_grid, prepared.cropped(fused.agreement))
    checks = [
        *check_scan(prepared.alignment),
        check_resolution(spacing),
        *check_labels(volumes, table, prepared.labelled_share(on_grid)),
        *check_agreement(by_region, table),
    ]
    return Assessment(checks, by_region)


def _judge(name: str, value: float, fail: bool, warn: bool, fine: str, doubt: str) -> Check:
    status: Status = "fail" if fail else "warn" if warn else "pass"
    return Check(name, status, round(float(value), 4), fine if status == "pass" else doubt)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def check_scan(alignment: Alignment) -> list[Check]:
    """What the registration alone tells about a scan."""
    similarity, scales, contrast = alignment.similarity, alignment.scales, alignment.contrast
    size, stretch, unseen = scales.prod() ** (1 / 3), scales[0] / scales[2], 1 - alignment.coverage
    tilt = alignment.tilt
    return [
        _judge(
            "registration", similarity, not similarity >= 0.68, similarity < 0.75,
            f"The scan fits the template (similarity {similarity:.2f}).",
            f"The scan fits the template poorly (similarity {similarity:.2f}); check that it "
            "shows a whole brain.",
        ),
        _judge(
            "orientation", tilt, alignment.rival > 0 or tilt > 65, tilt > 50,
            f"The head lies as the header says (tilted by {tilt:.0f} degrees).",
            f"The head does not seem to lie as the header says; {_HEADER}.",
        ),
        _judge(
            "scale", size, not 0.6 <= size <= 1.2 or stretch > 1.45,
            not 0.75 <= size <= 1.1 or stretch > 1.3,
            f"The brain's size is plausible ({size:.2f} of the template's).",
            f"The brain's size or shape is unusual ({scales[2]:.2f} to {scales[0]:.2f} of the "
            "template's); check the voxel size in the header.",
        ),
        _judge(
            "field_of_view", alignment.coverage, unseen > 0.1, unseen > 0.002,
            "The whole brain is in the field of view.",
            f"The field of view cuts off about {unseen:.1%} of the brain, so volumes there are "
            "too small.",
        ),
        _judge(
            "contrast", contrast, not contrast >= 0.22, contrast < 0.27,
            "The contrast is T1-weighted.",
            "The contrast does not look T1-weighted: white matter should be brighter than grey, "
            "where the template has it.",
        ),
    ]  # fmt: skip


def check_resolution(spacing: Array) -> Check:
    coarsest = float(spacing.max())
    return _judge(
        "resolution", coarsest, False, coarsest > 1.6,
        f"The voxels are fine enough ({coarsest:.1f} mm at most).",
        f"The voxels are up to {coarsest:.1f} mm thick, so small regions and the cortex are "
        "imprecise.",
    )  # fmt: skip


def check_labels(
    volumes: Mapping[int, float], table: LabelTable, labelled_share: float
) -> list[Check]:
    missing = [label.name for label in table.regions if not volumes[label.value]]
    checks = [
        _judge(
            "missing_regions", len(missing), len(missing) > 0.1 * len(volumes), bool(missing),
            f"All {len(volumes)} regions were found.",
            f"Not found: {_listed(missing)}.",
        ),
        *_symmetry(volumes, table),
    ]  # fmt: skip
    if volumes.keys() == {label.value for label in braincolor().regions}:
        total = sum(volumes.values()) / 1000
        white = sum(volumes[value] for value in _WHITE_MATTER) / 1000 / max(total, 1e-9)
        fail = not (500 <= total <= 2200 and 0.18 <= white <= 0.55)
        checks += [
            _judge(
                "volumes", total, fail, not (850 <= total <= 1850 and 0.26 <= white <= 0.46),
                f"The volumes are plausible (brain {total:.0f} mL, {white:.0%} white matter).",
                f"The volumes are unusual for an adult (brain {total:.0f} mL, {white:.0%} white "
                "matter).",
            ),
            _judge(
                "holes", labelled_share, labelled_share < 0.8, labelled_share < 0.92,
                "The labels fill the brain.",
                f"Only {labelled_share:.0%} of the brain's tissue has a label; look for holes.",
            ),
        ]  # fmt: skip
    return checks


def _symmetry(volumes: Mapping[int, float], table: LabelTable) -> list[Check]:
    pairs = {
        name: (volumes[sides["left"].value], volumes[sides["right"].value])
        for name, sides in table.by_side()
        if len(sides) == 2
    }
    if not pairs:
        return []
    left, right = np.sum(list(pairs.values()), axis=0)
    difference = 2 * abs(left - right) / max(left + right, 1e-9)
    lopsided = [name for name, pair in pairs.items() if max(pair) > max(3 * min(pair), 2000)]
    # A few ventricles can differ far more between the sides than whole hemispheres do.
    slack = 1 if left + right > 500_000 else 3
    return [
        _judge(
            "symmetry", difference, difference > 0.2 * slack,
            difference > 0.08 * slack or bool(lopsided),
            f"Left and right are alike (they differ by {difference:.1%}).",
            f"Left and right differ by {difference:.1%}"
            + (f", and over threefold in: {_listed(lopsided)}." if lopsided else "."),
        )
    ]  # fmt: skip


def agreement_by_region(labels: Array, agreement: Array) -> dict[int, float]:
    """The mean share of the tiles that voted for each region's voxels."""
    shared = (agreement != NO_AGREEMENT) & (labels != 0)
    values, inverse = np.unique(labels[shared], return_inverse=True)
    means = np.bincount(inverse, agreement[shared]) / np.bincount(inverse) / 100
    return dict(zip(values.tolist(), means.round(4).tolist(), strict=True))


def check_agreement(by_region: Mapping[int, float], table: LabelTable) -> list[Check]:
    if not by_region:
        return []
    mean = float(np.mean(list(by_region.values())))
    disputed = [label.name for label in table.regions if by_region.get(label.value, 1) < 0.7]
    return [
        _judge(
            "tile_agreement", mean, mean < 0.7, mean < 0.85 or bool(disputed),
            f"Overlapping tiles agree ({mean:.0%} on average).",
            f"Overlapping tiles agree by {mean:.0%} on average"
            + (f", and poorly on: {_listed(disputed)}." if disputed else "."),
        )
    ]  # fmt: skip
