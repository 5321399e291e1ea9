"""The CPU figures of docs/performance.md, against their targets. Run it on a quiet machine."""

from __future__ import annotations

import argparse
import json
import math
import tempfile
from pathlib import Path

from benchmarks import contenders
from benchmarks.chart import stage_chart
from benchmarks.measuring import Measured, apart, measure, measure_command
from benchmarks.seeded import make_slant27, seeded_bundle
from slantrt.core.volume import grid_affine, triple
from slantrt.engine.cpu.backends import cpu_precisions
from slantrt.imaging.nifti_out import encode_nifti
from slantrt.imaging.read import read_volume, scan_name
from slantrt.imaging.resample import resample

PARTS = ("peers", "slant", "voxhrnet", "process")


class Table:
    """Prints Markdown rows as they are measured."""

    def __init__(self) -> None:
        self.missed = 0
        print("| Work | Seconds | Peak GB | Ratio | Required | |\n|---|---|---|---|---|---|")

    def row(
        self, work: str, found: Measured, ratio: str, target: str = "", met: bool = True
    ) -> None:
        self.missed += not met
        verdict = target and ("met" if met else "MISSED")
        cells = work, f"{found.seconds:.1f}", f"{found.gigabytes:.2f}", ratio, target, verdict
        print("|", " | ".join(cells), "|", flush=True)

    def faster(
        self,
        work: str,
        found: Measured,
        baseline: float,
        least: float = 0,
        gigabytes: float = math.inf,
    ) -> None:
        factor = baseline / found.seconds
        target = f"{least}x" * bool(least) + f", {gigabytes} GB" * (gigabytes < math.inf)
        self.row(
            work, found, f"{factor:.1f}x", target, factor >= least and found.gigabytes < gigabytes
        )

    def share(
        self,
        work: str,
        found: Measured,
        t: float,
        most: float = math.inf,
        gigabytes: float = math.inf,
    ) -> None:
        target = f"{most:.2f} T" * (most < math.inf) + f", {gigabytes} GB" * (gigabytes < math.inf)
        met = found.seconds <= most * t and found.gigabytes < gigabytes
        self.row(work, found, f"{found.seconds / t:.2f} T", target, met)


def processes(table: Table, shared: Path, work: Path, t: float) -> dict[str, dict[str, float]]:
    """Whole processes on a 256^3 head. Returns their seconds by stage."""
    head, stages = shared / "data/heads/aomic-0001_t1.mgz", {}

    def run(title: str, scan: Path, *options: str) -> Measured:
        arguments = "run", scan, "-o", work, "--device", "cpu", *options
        found = sorted((measure_command(*arguments) for _ in range(3)), key=lambda m: m.seconds)[1]
        seconds = json.loads((work / f"{scan_name(scan)}_run.json").read_text())["seconds"]
        stages[title] = {"start-up": max(0, found.seconds - seconds.pop("total")), **seconds}
        return found

    table.share("Whole process, `lite-27`", run("lite-27", head), t, 0.65, 2)
    lite = run("lite", head, "--model", "lite")
    table.share("Whole process, `lite`", lite, t, 0.30, 1.5)
    rest = Measured(lite.seconds - stages["lite"]["network"], lite.gigabytes)
    table.share("The same without its network stage", rest, t, 0.20)
    table.share(
        "`lite-27` with `--skip-outside`", run("lite-27, skip outside", head, "--skip-outside"), t
    )

    volume, fine = read_volume(head), work / "fine.nii.gz"
    grid = triple(2 * side for side in volume.shape), volume.affine @ grid_affine(0.5, -0.25)
    fine.write_bytes(encode_nifti(resample(volume, *grid)))
    large = run("lite, 0.5 mm", fine, "--model", "lite")
    growth = large.seconds / lite.seconds, large.gigabytes / lite.gigabytes
    table.row(
        "`lite` at 0.5 mm",
        large,
        "{:.1f}x time, {:.1f}x memory".format(*growth),
        "8x at most",
        max(growth) <= 8,
    )
    return stages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the reference data")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--chart", type=Path, help="write the time by stage here, as SVG")
    args, table = parser.parse_args(), Table()
    fast = "bf16" if "bf16" in cpu_precisions() else "fp32"
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        apart(make_slant27, args.shared, slant := work / "slant", "slant" in args.only)
        baseline = measure(contenders.pytorch_tile, args.shared, slant)
        table.faster("One SLANT tile, PyTorch FP32: **T**", baseline, t := baseline.seconds)
        if "peers" in args.only:
            table.faster(
                "One tile, MONAI sliding window",
                measure(contenders.monai_tile, args.shared, slant),
                t,
            )
            for library, precision in (("onnxruntime", "fp32"), ("openvino", fast)):
                found = measure(contenders.whole_graph_tile, slant, library, precision)
                table.faster(f"One tile, plain {library} {precision}", found, t)
        if "slant" in args.only:
            table.faster(
                f"One tile, slantrt {fast}", measure(contenders.slantrt_tile, slant, fast), t, 2.8
            )
            real = args.shared / "reference/slant-run/tiles"
            for precision, votes, least in (
                (fast, None, 3.5),
                (fast, real, 3.5),
                ("int8", real, 6),
            ):
                found = measure(contenders.slantrt_27, slant, precision, votes)
                title = f"SLANT-27 network stage, {precision}, {'real' if votes else 'own'} votes"
                table.faster(title, found, 27 * t, least, 3)
        if "voxhrnet" in args.only:
            apart(seeded_bundle, args.shared, "voxhrnet-lpba", work / "vox")
            source = measure(contenders.pytorch_voxhrnet, args.shared)
            table.faster("VoxHRNet at 181x217x181, PyTorch FP32", source, source.seconds)
            found = measure(contenders.slantrt_voxhrnet, work / "vox", fast)
            table.faster(f"VoxHRNet, slantrt {fast}", found, source.seconds, 2, 3)
        if "process" in args.only:
            stages = processes(table, args.shared, work, t)
            if args.chart:
                args.chart.write_text(stage_chart(stages))
    raise SystemExit(table.missed > 0)


if __name__ == "__main__":
    main()
