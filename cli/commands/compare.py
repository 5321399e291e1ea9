"""Print Dice and surface distances by region, as CSV."""

from __future__ import annotations

import argparse
import sys
from argparse import Namespace
from pathlib import Path

from ..display import Display


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", type=Path, metavar="LABELS")
    parser.add_argument("reference", type=Path, metavar="REFERENCE")
    parser.add_argument("--labels", type=Path, metavar="TABLE", help="the regions to compare")


def execute(args: Namespace, display: Display) -> int:
    from ...report.comparing import compare

    sys.stdout.write(compare(args.image, args.reference, args.labels).decode())
    return 0
