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

    table = compare(args.image, args.reference, args.labels)
    if hasattr(sys.stdout, "buffer"):  # UTF-8 like every other table, whatever the locale
        sys.stdout.flush()
        sys.stdout.buffer.write(table)
    else:
        sys.stdout.write(table.decode())
    sys.stdout.flush()
    return 0
