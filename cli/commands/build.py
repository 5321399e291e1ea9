"""Make a bundle from checkpoints, and compile it for TensorRT."""

from __future__ import annotations

import argparse
from argparse import Namespace
from pathlib import Path

from ...core.progress import Monitor
from ..display import Display

BUILD_CHOICES = (
    "arch", "tiles", "template", "mask", "atlas_model", "labels", "fusion", "axes", "space",
    "intensity", "bias_correction", "spacing",
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="*", metavar="SOURCE",
        help="a checkpoint, a folder of tiles, an ONNX file or a bundle; several form an "
        "ensemble, and none means the built-in models")  # fmt: skip
    add("-o", "--output", type=Path, metavar="BUNDLE", help="default: SOURCE-bundle")
    add("--arch", metavar="FAMILY", help="the network family (default: told from the source)")
    add("--tiles", type=int, choices=(1, 8, 27))
    add("--target", default="auto", choices=("auto", "cpu", "cuda"),
        help="auto builds TensorRT engines where it can")  # fmt: skip
    add(
        "--precision",
        default="auto",
        choices=("auto", "fp16", "fp32", "int8"),
        help="of the engines",
    )
    add("--template", type=Path, help="a T1 template in MNI space (default: the built-in one)")
    add("--mask", type=Path, help="its brain mask")
    add("--atlas-model", type=Path, metavar="MAT", help="SLANT's atlas_model.mat")
    add("--labels", type=Path, metavar="TABLE", help="a CSV, FreeSurfer LUT or Slicer colour table")
    add("--fusion", choices=("vote", "mean"), help="default: vote for tiles, mean for views")
    add("--axes", type=lambda text: tuple(text.split(",")), metavar="xyz,yzx,...",
        help="the axis order of each view")  # fmt: skip
    add("--space", choices=("native", "template"))
    add("--spacing", type=float, metavar="MM", help="voxel size in native space (default: 1)")
    add("--intensity", choices=("none", "minmax", "zscore", "zscore-mask", "white"))
    add("--bias-correction", action=argparse.BooleanOptionalAction, help="N4")
    add("--no-precision-check", dest="check_precision", action="store_false",
        help="do not try FP16 and BF16 on the sample head; runs then default to FP32")  # fmt: skip


def execute(args: Namespace, display: Display) -> int:
    from ...api.building import run_build

    choices = {name: value for name in BUILD_CHOICES if (value := getattr(args, name)) is not None}
    how = args.target, args.precision, args.check_precision, Monitor(display.progress)
    folder, notes = run_build(args.sources, args.output, choices, *how)
    for note in notes:
        display.say(note)
    display.say("ready: slantrt run SCAN" + (f" --model {folder}" if args.sources else ""))
    return 0
