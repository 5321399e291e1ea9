"""Describe a bundle: its recipe, plan, labels, precisions, engines and memory."""

from __future__ import annotations

import argparse
from argparse import Namespace

from ... import models
from ..display import Display


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "bundle",
        nargs="?",
        default=models.DEFAULT,
        metavar="BUNDLE",
        help="a bundle's folder, or the name of a built-in model (default: %(default)s)",
    )
    parser.add_argument("--labels", action="store_true", help="list every label, not the first few")


def execute(args: Namespace, display: Display) -> int:
    from ...core.bundle import Bundle
    from ...diagnostics.inspection import inspect_bundle

    for heading, lines in inspect_bundle(Bundle(models.locate(args.bundle)), args.labels):
        display.print(heading)
        for line in lines:
            display.print(f"  {line}")
    return 0
