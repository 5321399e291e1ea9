"""List what is installed and usable, and test each device."""

from __future__ import annotations

import argparse
from argparse import Namespace

from ... import models
from ..display import Display
from ..options import (
    MODEL_HELP,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="lite-27", metavar="NAME|BUNDLE", help=MODEL_HELP)


def execute(args: Namespace, display: Display) -> int:
    from ...core.bundle import Bundle
    from ...diagnostics.doctor import examine

    faults = 0
    for finding in examine(Bundle(models.locate(args.model))):
        print(f"{finding.status:<7}{finding.subject:<22}{finding.detail}", flush=True)
        faults += finding.status == "FAULT"
    return int(faults > 0)
