"""Telling the user what became of each scan, in words and in the exit code."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..core.errors import InputError
from .display import Display

if TYPE_CHECKING:
    from ..cohort.jobs import Outcome

QUALITY_FAILED = 3


def announce(outcome: Outcome, display: Display, first: bool) -> None:
    record, job = outcome.record, outcome.job
    if record is None:
        display.say(f"slantrt: error: {outcome.error}")
        return
    if first:
        display.say(
            "{model} on {device} with {backend} in {precision} ({device_reason})".format(**record)
        )
    failures = [c["message"] for c in record["qc"]["checks"] if c["status"] == "fail"]
    for warning in record["warnings"]:
        display.say(
            f"{job.name}: {'QUALITY CHECK FAILED' if warning in failures else 'warning'}: {warning}"
        )
    display.say(f"{job.name}: wrote {job.outputs.labels} in {record['seconds']['total']:.1f} s")


def exit_code(outcomes: Iterable[Outcome]) -> int:
    codes = {
        (2 if isinstance(o.error, InputError) else 1) if o.record is None
        else 0 if o.record["qc"]["passed"] else QUALITY_FAILED
        for o in outcomes
    }  # fmt: skip
    return min(codes - {0}, default=0)
