"""The table of docs/performance.md. Run it on a quiet Linux machine.

    python -m benchmarks.speed SHARED [--only GROUP ...] [--nnunet RESULTS --nnunet-python PYTHON]

Every slantrt row comes from `slantrt build` and `slantrt run`, with no options but those that the
row names. The table goes to stdout. Progress, and whether each target is met, go to stderr.
"""

from __future__ import annotations

import argparse
import json
import math
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from benchmarks import contenders, nnunet
from benchmarks.measuring import Measured, apart, cpu_ticks, measure, measure_command
from benchmarks.seeded import write_slant_folder

HEAD = "data/heads/aomic-0001_t1.mgz"  # 256x256x256
STRIPPED = "data/miccai2012/validation/1004_t1.nii.gz"  # like those that the nnU-Net learnt from
COLIN = "data/heads/colin27_t1.nii.gz"  # 181x217x181, on which HighRes3DNet's answer is known


@dataclass(frozen=True)
class Target:
    ratio: float
    gigabytes: float = math.inf


@dataclass(frozen=True)
class Run:
    """One `slantrt run`. ``network`` is its network stage, with any wait for loading."""

    whole: Measured
    network: Measured
    precision: str


class Table:
    def __init__(self) -> None:
        self.lines = ["| Work | Seconds | Peak GB | Ratio |", "|---|---|---|---|"]
        self.outcomes: list[str] = []
        self.missed = False

    def row(self, work: str, found: Measured, ratio: str = "") -> None:
        self.lines.append(f"| {work} | {found.seconds:.1f} | {found.gigabytes:.2f} | {ratio} |")
        print(self.lines[-1], file=sys.stderr, flush=True)

    def faster(self, work: str, found: Measured, baseline: float, *targets: Target) -> None:
        """``targets`` are what is required and then the aim, as the least speed-up."""
        factor = baseline / found.seconds
        self.row(work, found, f"{factor:.1f}x")
        self._judge(work, found, "x", targets, lambda ratio: factor >= ratio)

    def share(self, work: str, found: Measured, targets: list[Target], t: float) -> None:
        """The same, for targets that are the largest share of T."""
        self.row(work, found, f"{found.seconds / t:.3f} T")
        self._judge(work, found, " T", targets, lambda ratio: found.seconds <= ratio * t)

    def _judge(
        self,
        work: str,
        found: Measured,
        unit: str,
        targets: Sequence[Target],
        reaches: Callable[[float], bool],
    ) -> None:
        for name, target in zip(("required", "aim"), targets, strict=False):
            met = reaches(target.ratio) and found.gigabytes <= target.gigabytes
            memory = f" in {target.gigabytes} GB" if math.isfinite(target.gigabytes) else ""
            outcome = "met" if met else "MISSED"
            self.outcomes.append(f"{outcome:6} {name} {target.ratio}{unit}{memory}: {work}")
            self.missed |= name == "required" and not met


# Rows that are measured, and that go into the table once T is known.
Pending = Iterator[Callable[[float], None]]


class Benchmark:
    """Each method that `GROUPS` names measures one group of rows."""

    def __init__(self, arguments: argparse.Namespace, work: Path) -> None:
        self.table, self._arguments = Table(), arguments
        self._shared, self._work = arguments.shared, work

    def against_t(self, groups: list[str]) -> None:
        """Measure groups of `AGAINST_T`, with a PyTorch tile before, between and after them.

        T is the quickest of those, so that a slow spell of the machine cannot flatter the ratios.
        """
        if groups != ["process"]:
            _ = self._slant27  # which takes minutes, and so is built first
        tiles, rows = [measure(contenders.pytorch_tile, self._shared)], []
        for group in groups:
            rows += getattr(self, group)()
            tiles.append(measure(contenders.pytorch_tile, self._shared))
        print("T took", *(f"{tile.seconds:.1f}" for tile in tiles), "s", file=sys.stderr)
        tile = min(tiles, key=lambda tile: tile.seconds)
        self.table.row("One SLANT tile, PyTorch FP32: **T**", tile)
        for add_row in rows:
            add_row(tile.seconds)

    def process(self) -> Pending:
        for model, shares in {"lite-27": (0.27, 0.20), "lite": (0.14, 0.10)}.items():
            runs = [self._run(HEAD, model) for _ in range(3)]
            run = sorted(runs, key=lambda run: run.whole.seconds)[1]
            limits = [Target(share, 1) for share in shares]
            yield partial(self.table.share, f"`{model}`, whole process", run.whole, limits)
            if model == "lite-27":
                rest = Measured(run.whole.seconds - run.network.seconds, run.whole.gigabytes)
                work = "`lite-27`, whole process without its network stage"
                yield partial(self.table.share, work, rest, [Target(0.07), Target(0.04)])

    def slant(self) -> Pending:
        run = self._run(HEAD, self._slant27)
        work = f"SLANT-27, network stage ({run.precision} by default), against 27 T"
        targets = [Target(10, 2.2), Target(15, 1.5)]
        yield partial(self._against_27, work, run.network, targets)
        run = self._run(HEAD, self._slant27, "--precision", "fp32")
        work = "SLANT-27, network stage with `--precision fp32`, against 27 T"
        yield partial(self._against_27, work, run.network, [Target(3.5), Target(5)])

    def peers(self) -> Pending:
        for name, peer, source in (
            ("MONAI's sliding window, FP32", contenders.monai_tile, self._shared),
            ("ONNX Runtime, FP32", contenders.onnxruntime_tile, self._slant27),
            ("OpenVINO alone, with its defaults", contenders.openvino_tile, self._slant27),
        ):
            yield partial(self.table.faster, f"One SLANT tile, {name}", measure(peer, source))

    def meshnet(self) -> None:
        apart(_save_meshnet, self._shared, source := self._work / "meshnet.onnx")
        recipe = "--orientation", "LIA", "--shape", "256", "--intensity", "percentile"
        bundle, targets = self._build(source, *recipe), (Target(4, 3), Target(8, 2))
        self._against_pytorch("MeshNet", bundle, HEAD, contenders.pytorch_meshnet, *targets)

    def highres(self) -> None:
        bundle = self._build(self._shared / "data/highres3dnet/weights.pth", "--tiles", "1")
        peer, targets = contenders.pytorch_highres3dnet, (Target(4, 3), Target(8, 3))
        self._against_pytorch("HighRes3DNet", bundle, COLIN, peer, *targets)

    def nnunet(self) -> None:
        results, python = self._arguments.nnunet, self._arguments.nnunet_python
        found = nnunet.compare(results, python, self._shared / STRIPPED, self._work)
        self.table.row("nnU-Net, whole process of its own predictor", found.peer)
        work = f"nnU-Net, whole process of slantrt (mean Dice {found.dice:.3f} against that)"
        self.table.faster(work, found.ours, found.peer.seconds, Target(4))

    def _against_27(self, work: str, found: Measured, targets: list[Target], t: float) -> None:
        self.table.faster(work, found, 27 * t, *targets)

    @cached_property
    def _slant27(self) -> Path:
        apart(write_slant_folder, self._shared, source := self._work / "extra")
        return self._build(source)

    def _against_pytorch(
        self, name: str, bundle: Path, scan: str, peer: Callable, *targets: Target
    ) -> None:
        baseline = measure(peer, self._shared, bundle, self._shared / scan)
        self.table.row(f"{name}, PyTorch FP32", baseline)
        run = self._run(scan, bundle)
        work = f"{name}, network stage ({run.precision} by default)"
        self.table.faster(work, run.network, baseline.seconds, *targets)

    def _build(self, source: Path, *options: str) -> Path:
        bundle = self._work / f"{source.stem}-bundle"
        found = measure_command("build", source, "-o", bundle, *options)
        cost = f"{found.seconds:.0f} s and {found.gigabytes:.2f} GB"
        print(f"built {source.name} in {cost}", file=sys.stderr)
        return bundle

    def _run(self, scan: str, model: Path | str, *options: str) -> Run:
        output = Path(tempfile.mkdtemp(dir=self._work))
        whole = measure_command(
            "run", self._shared / scan, "--model", model, "-o", output, *options
        )
        record = json.loads(next(output.glob("*_run.json")).read_text())
        if record["device"] != "cpu":
            raise SystemExit("a GPU was used; hide it with CUDA_VISIBLE_DEVICES=")
        seconds = record["seconds"]["load"] + record["seconds"]["network"]
        return Run(whole, Measured(seconds, whole.gigabytes), record["precision"])


def _save_meshnet(shared: Path, path: Path) -> None:
    import torch

    free = {name: {2: "x", 3: "y", 4: "z"} for name in ("t1", "logits")}
    example = (torch.zeros(1, 1, 32, 32, 32),)
    names = {"input_names": ["t1"], "output_names": ["logits"], "dynamic_axes": free}
    torch.onnx.export(contenders.meshnet(shared), example, path, dynamo=False, **names)


AGAINST_T = ("process", "slant", "peers")
GROUPS = (*AGAINST_T, "meshnet", "highres", "nnunet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the reference data")
    parser.add_argument("--only", nargs="+", choices=GROUPS, metavar="GROUP", help=str(GROUPS))
    parser.add_argument("--nnunet", type=Path, metavar="RESULTS", help="a trained nnU-Net")
    parser.add_argument("--nnunet-python", type=Path, default=sys.executable, metavar="PYTHON")
    arguments = parser.parse_args()
    groups = arguments.only or [name for name in GROUPS if name != "nnunet" or arguments.nnunet]
    if "nnunet" in groups and not arguments.nnunet:
        parser.error("the group nnunet needs --nnunet")
    before = cpu_ticks()
    with tempfile.TemporaryDirectory() as work:
        benchmark = Benchmark(arguments, Path(work))
        jobs = [getattr(benchmark, group) for group in groups if group not in AGAINST_T]
        if by_t := [group for group in AGAINST_T if group in groups]:
            jobs.insert(0, partial(benchmark.against_t, by_t))
        for job in jobs:
            try:
                job()
            except Exception:  # one group's failure should not cost the others' long measurements
                traceback.print_exc()
                benchmark.table.missed = True
        print(*benchmark.table.lines, sep="\n")
    stolen, total = (now - then for now, then in zip(cpu_ticks(), before, strict=True))
    host = f"the machine's host took {stolen / total:.1%} of the time"
    print(*benchmark.table.outcomes, host, sep="\n", file=sys.stderr)
    raise SystemExit(benchmark.table.missed)


if __name__ == "__main__":
    main()
