"""Timing a function or a command in a process of its own, with its peak memory."""

from __future__ import annotations

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float


def _peak(status: str) -> float:
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def cpu_ticks() -> tuple[int, int]:
    """Since boot: the ticks that a virtual machine's host gave to others, and all ticks."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def _timed(setup: Callable[..., Callable[[], object]], *arguments: Any) -> Measured:
    work = setup(*arguments)
    began = time.perf_counter()
    work()
    return Measured(time.perf_counter() - began, _peak(Path("/proc/self/status").read_text()))


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def measure(setup: Callable[..., Callable[[], object]], *arguments: Any) -> Measured:
    """Time the function that ``setup(*arguments)`` returns."""
    measured: Measured = apart(_timed, setup, *arguments)
    return measured


def measure_command(*arguments: object, **environment: str) -> Measured:
    """A whole slantrt process, from start to exit. It may fail its quality checks."""
    script = (
        "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))\n"
        "import slantrt.__main__"
    )
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stderr)
    return Measured(time.perf_counter() - began, _peak(done.stdout))
