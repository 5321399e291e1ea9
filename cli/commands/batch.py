"""Segment a folder or a BIDS dataset, resuming where it left off."""

from __future__ import annotations

import argparse
import contextlib
from argparse import Namespace
from pathlib import Path

from ..display import Display
from ..options import (
    add_scan_options,
    model_options,
    scan_options,
)
from ..outcomes import announce, exit_code


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask distributed cluster")
    add_scan_options(parser)


def execute(args: Namespace, display: Display) -> int:
    from ...cohort.batch import TABLE, find_cohort, run_cohort
    from ...cohort.jobs import Outcome

    cohort, outcomes = find_cohort(args.folder, args.output, args.layout), list[Outcome]()
    if cohort.ignored:
        display.say(
            f"{len(cohort.ignored)} files are left out as not scans, such as {cohort.ignored[0]}"
        )
    with contextlib.closing(
        run_cohort(cohort, scan_options(args), model_options(args), args.scheduler)
    ) as running:
        for outcome in running:
            if not outcome.resumed:
                announce(outcome, display, not any(o.record and not o.resumed for o in outcomes))
            outcomes.append(outcome)
            display.progress("scans", len(outcomes) / len(cohort.jobs))
    records = [outcome.record for outcome in outcomes if outcome.record]
    display.say(
        f"{len(records)} of {len(outcomes)} scans segmented ({sum(o.resumed for o in outcomes)} "
        f"earlier), {sum(not r['qc']['passed'] for r in records)} failed a quality check; "
        f"see {args.output / TABLE}"
    )
    return exit_code(outcomes)
