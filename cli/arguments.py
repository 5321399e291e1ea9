"""The command line's grammar."""

from __future__ import annotations

import argparse
from pathlib import Path

import slantrt

MODEL_OPTIONS = (
    "model", "device", "backend", "precision", "threads", "streams", "memory_limit_mb",
    "skip_outside",
)  # fmt: skip
BUILD_CHOICES = (
    "arch", "tiles", "template", "mask", "atlas_model", "labels", "fusion", "axes", "space",
    "intensity", "bias_correction", "spacing",
)  # fmt: skip
_MODEL_HELP = "lite-27 (default), lite, or a bundle's folder"


def _positive(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model and device").add_argument
    add("--model", default="lite-27", metavar="NAME|BUNDLE", help=_MODEL_HELP)
    add("--device", default="auto", metavar="auto|cpu|cuda[:N]", help="cuda never falls back")
    add("--backend", default="auto", choices=("auto", "tensorrt", "onnxruntime", "openvino"))
    add("--precision", default="auto", choices=("auto", "fp32", "fp16", "bf16", "int8"),
        help="auto takes the fastest that the model accepts")  # fmt: skip
    add("--threads", type=_positive, metavar="N", help="CPU threads (default: all)")
    add("--streams", type=_positive, metavar="N", help="most CUDA streams (default: what fits)")
    add("--memory-limit", type=_positive, dest="memory_limit_mb", metavar="MB",
        help="caps GPU memory, loaded networks and a scan's size")  # fmt: skip
    add("--skip-outside", action="store_true", help="on a CPU, skip what is far from the brain")


def _scan_options(parser: argparse.ArgumentParser) -> None:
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
    _model_options(parser)


def _build_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="*", metavar="SOURCE",
        help="a checkpoint, a folder of tiles, an ONNX file or a bundle; several form an "
        "ensemble, and none means the built-in models")  # fmt: skip
    add("-o", "--output", type=Path, metavar="BUNDLE", help="default: SOURCE-bundle")
    add("--arch", choices=("slant", "highres3dnet", "voxhrnet", "self-ensemble", "mfcn", "onnx"),
        help="default: told from the checkpoint")  # fmt: skip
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


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        "slantrt",
        description="Whole-brain MRI segmentation in seconds. For research use.",
        epilog="Exit codes: 0 done, 2 bad input or usage, 3 a quality check failed, 1 other.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"slantrt {slantrt.__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    run = command("run", "segment T1-weighted scans")
    run.add_argument("scans", nargs="*", type=Path, metavar="SCAN", help="a file, or DICOM folder")
    run.add_argument("--example", action="store_true", help="segment the sample head")
    run.add_argument(
        "-o", "--output", type=Path, default=Path(), metavar="DIR", help="default: here"
    )
    _scan_options(run)

    batch = command("batch", "segment a folder or a BIDS dataset, resuming where it left off")
    batch.add_argument("folder", type=Path, metavar="DIR")
    batch.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    batch.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask distributed cluster")
    _scan_options(batch)

    _build_options(command("build", "make a bundle from checkpoints, and compile it for TensorRT"))

    calibrate = command(
        "calibrate", "fit a precision on half of the scans, and judge it on the rest"
    )
    calibrate.add_argument("bundle", metavar="BUNDLE")
    calibrate.add_argument("scans", nargs="+", type=Path, metavar="SCAN")
    calibrate.add_argument("--precision", default="fp16", choices=("fp16", "bf16", "int8"))
    calibrate.add_argument("-o", "--output", type=Path, metavar="BUNDLE", help="default: in place")

    compare = command("compare", "print Dice and surface distances by region, as CSV")
    compare.add_argument("image", type=Path, metavar="LABELS")
    compare.add_argument("reference", type=Path, metavar="REFERENCE")
    compare.add_argument("--labels", type=Path, metavar="TABLE", help="the regions to compare")

    doctor = command("doctor", "list what is installed and usable, and test each device")
    doctor.add_argument("--model", default="lite-27", metavar="NAME|BUNDLE", help=_MODEL_HELP)

    serve = command("serve", "segment images that a scanner console sends over MRD")
    serve.add_argument("--host", default="127.0.0.1", help="default: this machine only")
    serve.add_argument("--port", type=int, default=9002)
    serve.add_argument("--max-connections", type=_positive, default=4, metavar="N")
    serve.add_argument(
        "--max-size", type=_positive, default=1024, metavar="MB", help="a connection"
    )
    serve.add_argument("--idle-timeout", type=_positive, default=900, metavar="SECONDS")
    _model_options(serve)
    return top
