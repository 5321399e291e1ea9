"""The options that several commands share."""

from __future__ import annotations

import argparse
import dataclasses
from argparse import Namespace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..cohort.jobs import Options

MODEL_OPTIONS = (
    "model", "device", "backend", "precision", "threads", "streams", "memory_limit_mb",
    "skip_outside",
)  # fmt: skip
MODEL_HELP = "lite-27 (default), lite, or a bundle's folder"


def positive(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model and device").add_argument
    add("--model", default="lite-27", metavar="NAME|BUNDLE", help=MODEL_HELP)
    add("--device", default="auto", metavar="auto|cpu|cuda[:N]", help="cuda never falls back")
    add("--backend", default="auto", choices=("auto", "tensorrt", "onnxruntime", "openvino"))
    add("--precision", default="auto", choices=("auto", "fp32", "fp16", "bf16", "int8"),
        help="auto takes the fastest that the model accepts")  # fmt: skip
    add("--threads", type=positive, metavar="N", help="CPU threads (default: all)")
    add("--streams", type=positive, metavar="N", help="most CUDA streams (default: what fits)")
    add("--memory-limit", type=positive, dest="memory_limit_mb", metavar="MB",
        help="caps GPU memory, loaded networks and a scan's size")  # fmt: skip
    add("--skip-outside", action="store_true", help="on a CPU, skip what is far from the brain")


def add_scan_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("--series", help="a DICOM series, by number, UID or description")
    add("--frame", type=int, metavar="N", help="a volume of a 4D series, from 0")
    add("--orientation", help="qform, sform, or where the voxel axes point, such as RAS")
    add = parser.add_argument_group("output").add_argument
    add("--layout", default="default", choices=("default", "slant"),
        help="slant writes FinalResult, FinalPDF and FinalVolTxt")  # fmt: skip
    add("--agreement-map", action="store_true", help="also write the tiles' agreement by voxel")
    add("--dicom-seg", action="store_true", help="also write a DICOM SEG and measurement report")
    add("--overwrite", action="store_true", help="replace whatever results are there")
    add_model_options(parser)


def model_options(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in MODEL_OPTIONS}


def scan_options(args: Namespace) -> Options:
    from ..cohort.jobs import Options

    return Options(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(Options)}
    )
