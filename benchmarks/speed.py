"""The CPU figures of docs/performance.md, against their targets. Run it on a quiet machine."""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path

from benchmarks import contenders
from benchmarks.chart import stage_chart
from benchmarks.measuring import Measured, apart, cpu_ticks, measure, measure_command
from benchmarks.seeded import make_slant27, seeded_bundle
from slantrt.core.volume import grid_affine, triple
from slantrt.engine.cpu.backends import cpu_precisions, precisions_for
from slantrt.engine.native.library import INSTRUCTION_SETS, SETTING, load_kernels
from slantrt.imaging.nifti_out import encode_nifti
from slantrt.imaging.read import read_volume, scan_name
from slantrt.imaging.resample import resample

PARTS = ("tile", "slant", "voxhrnet", "process")


class Table:
    """Prints Markdown rows as they are measured."""

    def __init__(self) -> None:
        self.missed, self._ticks = 0, cpu_ticks()
        print("| Work | Seconds | Peak GB | Ratio | Required | Aim | |\n" + "|---" * 7 + "|")

    def row(
        self, work: str, found: Measured, ratio: str, *targets: tuple[str, bool], most_gb: float = 0
    ) -> None:
        """``targets`` are what is required and then the aim, each with whether it is met."""
        names, met = [name for name, _ in targets], [reached for _, reached in targets]
        if most_gb:
            names[0] += f", {most_gb} GB"
            met[0] &= found.gigabytes < most_gb
        self.missed += not all(met[:1])
        verdict = "MISSED" if not all(met[:1]) else "met" if all(met) else "met, but not the aim"
        cells = work, f"{found.seconds:.1f}", f"{found.gigabytes:.2f}", ratio, *[*names, "", ""][:2]
        notes = [verdict] * bool(targets) + self._disturbance()
        print("|", " | ".join(cells), "|", "; ".join(notes), "|", flush=True)

    def _disturbance(self) -> list[str]:
        """A note, if the machine was not quiet since the last row."""
        before, self._ticks = self._ticks, cpu_ticks()
        stolen, total = (now - then for now, then in zip(self._ticks, before, strict=True))
        return [f"the host took {stolen / total:.0%} of the time"] if stolen > 0.03 * total else []

    def faster(
        self, work: str, found: Measured, baseline: float, *least: float, most_gb: float = 0
    ) -> None:
        factor = baseline / found.seconds
        targets = [(f"{each}x", factor >= each) for each in least]
        self.row(work, found, f"{factor:.1f}x", *targets, most_gb=most_gb)

    def share(self, work: str, found: Measured, t: float, *most: float, most_gb: float = 0) -> None:
        targets = [(f"{each:.2f} T", found.seconds <= each * t) for each in most]
        self.row(work, found, f"{found.seconds / t:.2f} T", *targets, most_gb=most_gb)


def processes(table: Table, shared: Path, work: Path, t: float) -> dict[str, dict[str, float]]:
    """Whole processes on a 256^3 head. Returns their seconds by stage."""
    head, stages = shared / "data/heads/aomic-0001_t1.mgz", {}

    def run(title: str, scan: Path, *options: str, kernels: str = "auto") -> Measured:
        arguments, runs = ("run", scan, "-o", work, "--device", "cpu", *options), []
        for _ in range(3):
            found = measure_command(*arguments, **{SETTING: kernels})
            record = json.loads((work / f"{scan_name(scan)}_run.json").read_text())
            runs.append((found, record["seconds"]))
        found, seconds = sorted(runs, key=lambda each: each[0].seconds)[1]
        stages[title] = {"start-up": max(0, found.seconds - seconds.pop("total")), **seconds}
        return found

    def without_network(title: str, found: Measured) -> None:
        rest = Measured(found.seconds - stages[title]["network"], found.gigabytes)
        table.share("The same without its network stage", rest, t, 0.20, 0.10)

    tiled = run("lite-27", head)
    table.share("Whole process, `lite-27`", tiled, t, 0.65, 0.30, most_gb=2)
    without_network("lite-27", tiled)
    lite = run("lite", head, "--model", "lite")
    table.share("Whole process, `lite`", lite, t, 0.30, 0.15, most_gb=1.5)
    without_network("lite", lite)
    table.share(
        "`lite-27` with `--skip-outside`", run("lite-27, skip outside", head, "--skip-outside"), t
    )
    for kernels in _other_kernels():
        found = run(f"lite-27, kernels {kernels}", head, kernels=kernels)
        table.share(f"`lite-27` with `{SETTING}={kernels}`", found, t)

    volume, fine = read_volume(head), work / "fine.nii.gz"
    grid = triple(2 * side for side in volume.shape), volume.affine @ grid_affine(0.5, -0.25)
    fine.write_bytes(encode_nifti(resample(volume, *grid)))
    large = run("lite, 0.5 mm", fine, "--model", "lite")
    growth = large.seconds / lite.seconds, large.gigabytes / lite.gigabytes
    ratio = "{:.1f}x time, {:.1f}x memory".format(*growth)
    table.row("`lite` at 0.5 mm", large, ratio, ("8x at most", max(growth) <= 8))
    return stages


def _other_kernels() -> list[str]:
    """What lesser machines would run: the slower builds that work here, and none."""
    usable = [name for name in INSTRUCTION_SETS if load_kernels(name)]
    return [*usable, "off"][1:]


def baseline(table: Table, shared: Path, slant: Path) -> float:
    """Measured afresh before each group of rows, because a shared machine's speed drifts."""
    found = measure(contenders.pytorch_tile, shared, slant)
    table.faster("One SLANT tile, PyTorch FP32: **T**", found, found.seconds)
    return found.seconds


def single_tiles(table: Table, shared: Path, slant: Path) -> None:
    t, default = baseline(table, shared, slant), _default_precision()
    table.faster("One tile, MONAI sliding window", measure(contenders.monai_tile, shared, slant), t)
    for library, precision in (("onnxruntime", "fp32"), ("openvino", _openvinos_best())):
        found = measure(contenders.whole_graph_tile, slant, library, precision)
        table.faster(f"One tile, plain {library} {precision}", found, t)
    found = measure(contenders.slantrt_tile, slant, default)
    table.faster(f"One tile, slantrt {default}", found, t, 2.8)
    for kernels in _other_kernels():
        precision = _openvinos_best() if kernels == "off" else default
        found = measure(contenders.slantrt_tile, slant, precision, kernels)
        table.faster(f"One tile, slantrt {precision}, `{SETTING}={kernels}`", found, t)


def all_tiles(table: Table, shared: Path, slant: Path) -> None:
    for precision, targets in ((_default_precision(), (3.5, 5)), ("int8", (6, 10))):
        t = baseline(table, shared, slant)
        for whose, votes in (("own", None), ("real", shared / "reference/slant-run/tiles")):
            found = measure(contenders.slantrt_27, slant, precision, votes)
            title = f"SLANT-27 network stage, {precision}, {whose} votes"
            table.faster(title, found, 27 * t, *targets, most_gb=3)


def _default_precision() -> str:
    return "bf16" if "bf16" in precisions_for("slant") else "fp32"


def _openvinos_best() -> str:
    return "bf16" if "bf16" in cpu_precisions() else "fp32"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the reference data")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--chart", type=Path, help="write the time by stage here, as SVG")
    args, table = parser.parse_args(), Table()
    fast = _openvinos_best()
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        apart(make_slant27, args.shared, slant := work / "slant", "slant" in args.only)
        if "tile" in args.only:
            single_tiles(table, args.shared, slant)
        if "slant" in args.only:
            all_tiles(table, args.shared, slant)
        if "voxhrnet" in args.only:
            apart(seeded_bundle, args.shared, "voxhrnet-lpba", work / "vox")
            source = measure(contenders.pytorch_voxhrnet, args.shared)
            table.faster("VoxHRNet at 181x217x181, PyTorch FP32", source, source.seconds)
            found = measure(contenders.slantrt_voxhrnet, work / "vox", fast)
            table.faster(f"VoxHRNet, slantrt {fast}", found, source.seconds, 2, most_gb=3)
        if "process" in args.only:
            stages = processes(table, args.shared, work, baseline(table, args.shared, slant))
            if args.chart:
                args.chart.write_text(stage_chart(stages))
    raise SystemExit(table.missed > 0)


if __name__ == "__main__":
    main()
