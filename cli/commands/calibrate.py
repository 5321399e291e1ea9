"""Fit a precision on half of the scans, and judge it on the rest."""

from __future__ import annotations

import argparse
from argparse import Namespace
from pathlib import Path

from ... import models
from ...core.errors import require
from ...core.progress import Monitor
from ..display import Display
from ..outcomes import QUALITY_FAILED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bundle", metavar="BUNDLE")
    parser.add_argument("scans", nargs="+", type=Path, metavar="SCAN")
    parser.add_argument("--precision", default="fp16", choices=("fp16", "bf16", "int8"))
    parser.add_argument("-o", "--output", type=Path, metavar="BUNDLE", help="default: in place")


def execute(args: Namespace, display: Display) -> int:
    require("onnx", "export", "Calibration")
    from ...calibration import acceptance
    from ...calibration.calibrate import calibrate
    from ...core.bundle import Bundle

    bundle = Bundle(models.locate(args.bundle))
    bundle = calibrate(bundle, args.scans, args.precision, args.output, Monitor(display.progress))
    for line in acceptance.describe(bundle.manifest):
        display.say(line)
    return 0 if bundle.manifest.accepts(args.precision) else QUALITY_FAILED
