"""One function for each command. Each imports what it needs, so that start-up stays short."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from slantrt import models
from slantrt.cli.arguments import BUILD_CHOICES, MODEL_OPTIONS
from slantrt.cli.display import Display
from slantrt.core.bundle import Bundle
from slantrt.core.errors import InputError, require
from slantrt.core.progress import Monitor

if TYPE_CHECKING:
    from slantrt.jobs import Options, Outcome

QUALITY_FAILED = 3


def _model(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in MODEL_OPTIONS}


def _options(args: Namespace) -> Options:
    from slantrt.jobs import Options

    return Options(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(Options)}
    )


def _announce(outcome: Outcome, display: Display, first: bool) -> None:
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


def _exit_code(outcomes: Iterable[Outcome]) -> int:
    codes = {
        (2 if isinstance(o.error, InputError) else 1) if o.record is None
        else 0 if o.record["qc"]["passed"] else QUALITY_FAILED
        for o in outcomes
    }  # fmt: skip
    return min(codes - {0}, default=0)


def run(args: Namespace, display: Display) -> int:
    from slantrt.jobs import Job, check_before_work, process_all
    from slantrt.layouts import distinct_names, outputs
    from slantrt.segmenter import Segmenter

    scans = args.scans + [models.EXAMPLE] * args.example
    if not scans:
        raise InputError("give a scan, or --example for the sample head")
    names, options, outcomes = distinct_names(scans), _options(args), list["Outcome"]()
    jobs = [
        Job(s, n, outputs(args.output, n, args.layout)) for s, n in zip(scans, names, strict=True)
    ]
    check_before_work(jobs, options, Bundle(models.locate(args.model)))
    progress = display.progress if len(jobs) == 1 else None
    with (
        Segmenter(**_model(args), keep_loaded=len(jobs) > 1) as segmenter,
        contextlib.closing(process_all(segmenter, jobs, options, progress)) as running,
    ):
        for outcome in running:
            _announce(outcome, display, not any(o.record for o in outcomes))
            outcomes.append(outcome)
            if progress is None:
                display.progress("scans", len(outcomes) / len(jobs))
    return _exit_code(outcomes)


def batch(args: Namespace, display: Display) -> int:
    from slantrt.cohort import TABLE, find_cohort, run_cohort

    cohort, outcomes = find_cohort(args.folder, args.output, args.layout), list["Outcome"]()
    if cohort.ignored:
        display.say(
            f"{len(cohort.ignored)} files are left out as not scans, such as {cohort.ignored[0]}"
        )
    with contextlib.closing(
        run_cohort(cohort, _options(args), _model(args), args.scheduler)
    ) as running:
        for outcome in running:
            if not outcome.resumed:
                _announce(outcome, display, not any(o.record and not o.resumed for o in outcomes))
            outcomes.append(outcome)
            display.progress("scans", len(outcomes) / len(cohort.jobs))
    records = [outcome.record for outcome in outcomes if outcome.record]
    display.say(
        f"{len(records)} of {len(outcomes)} scans segmented ({sum(o.resumed for o in outcomes)} "
        f"earlier), {sum(not r['qc']['passed'] for r in records)} failed a quality check; "
        f"see {args.output / TABLE}"
    )
    return _exit_code(outcomes)


def build(args: Namespace, display: Display) -> int:
    from slantrt.building import run_build

    choices = {name: value for name in BUILD_CHOICES if (value := getattr(args, name)) is not None}
    how = args.target, args.precision, args.check_precision, Monitor(display.progress)
    folder, notes = run_build(args.sources, args.output, choices, *how)
    for note in notes:
        display.say(note)
    display.say("ready: slantrt run SCAN" + (f" --model {folder}" if args.sources else ""))
    return 0


def calibrate(args: Namespace, display: Display) -> int:
    require("onnx", "export", "Calibration")
    from slantrt.calibration import acceptance
    from slantrt.calibration.calibrate import calibrate

    bundle = Bundle(models.locate(args.bundle))
    bundle = calibrate(bundle, args.scans, args.precision, args.output, Monitor(display.progress))
    for line in acceptance.describe(bundle.manifest):
        display.say(line)
    return 0 if bundle.manifest.accepts(args.precision) else QUALITY_FAILED


def compare(args: Namespace, display: Display) -> int:
    from slantrt.comparing import compare

    sys.stdout.write(compare(args.image, args.reference, args.labels).decode())
    return 0


def doctor(args: Namespace, display: Display) -> int:
    from slantrt.doctor import examine

    faults = 0
    for finding in examine(Bundle(models.locate(args.model))):
        print(f"{finding.status:<7}{finding.subject:<22}{finding.detail}", flush=True)
        faults += finding.status == "FAULT"
    return int(faults > 0)


def serve(args: Namespace, display: Display) -> int:
    require("ismrmrd", "console", "slantrt serve")
    from slantrt.segmenter import Segmenter
    from slantrt.server import MrdServer

    limits = {
        "max_connections": args.max_connections,
        "max_bytes": args.max_size << 20,
        "idle_seconds": args.idle_timeout,
    }
    with (
        Segmenter(**_model(args)) as segmenter,
        MrdServer(segmenter, args.host, args.port, **limits, log=display.say) as server,
    ):
        segmenter.warm_up()
        display.say(f"listening on {args.host}:{server.server_address[1]}")
        with contextlib.suppress(KeyboardInterrupt):
            server.serve_forever()
    return 0
