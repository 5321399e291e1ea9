"""Sharing work among threads, for code that lets go of Python's lock."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

Item = TypeVar("Item")
Other = TypeVar("Other")
_SETTINGS = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cores(limit: int | None = None) -> int:
    """The number of threads to use: ``limit``, or else all that this process is allowed.

    That is the least of its CPU affinity, its container's quota, ``OMP_NUM_THREADS`` and SLURM's
    ``SLURM_CPUS_PER_TASK``.
    """
    if limit:
        return limit
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # OpenMP allows a list, with one number for each level of nesting.
    stated = (os.environ.get(name, "").partition(",")[0].strip() for name in _SETTINGS)
    counts = [int(count) for count in stated if count.isdecimal()]
    return min(filter(None, [usable or 1, _quota(), *counts]))


@cache
def _quota() -> int | None:
    """The cores' worth of time that this process's control groups allow, rounded up."""
    pairs = [text.split() for text in cgroup_files("cpu.max")]
    old = (cgroup_files(f"cpu.cfs_{name}_us", "cpu") for name in ("quota", "period"))
    pairs += map(list, zip(*old, strict=False))
    shares = (-(-int(quota) // int(period)) for quota, period in pairs if quota.isdecimal())
    return min(shares, default=None)


def cgroup_files(name: str, controller: str = "") -> list[str]:
    """A setting of this process's Linux control group and of each group above it.

    Version 1 of control groups has a tree for each ``controller``. Version 2 has one, unnamed.
    """
    texts = []
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                own = PurePosixPath(group.lstrip("/"))
                files = (_CGROUPS / controller / folder / name for folder in (own, *own.parents))
                texts += [file.read_text().strip() for file in files if file.exists()]
    return texts


def share_out(items: Iterable[Item], workers: Sequence[Callable[[Item], None]]) -> None:
    """Let each worker, in a thread of its own, take items until none is left or one fails."""
    source, lock, stop = iter(items), threading.Lock(), threading.Event()

    def drain(worker: Callable[[Item], None]) -> None:
        try:
            while not stop.is_set():
                with lock:
                    item = next(source, None)
                if item is None:
                    return
                worker(item)
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(max(1, len(workers) - 1)) as pool:
        others = [pool.submit(drain, worker) for worker in workers[1:]]
        drain(workers[0])
        for other in others:
            other.result()


def each(work: Callable[[Item], Other], items: Iterable[Item], threads: int | None) -> list[Other]:
    """The results in order. More than four threads would mostly wait for Python's lock."""
    listed, results = list(items), dict[int, Other]()

    def one(index: int) -> None:
        results[index] = work(listed[index])

    share_out(range(len(listed)), [one] * max(1, min(cores(threads), len(listed), 4)))
    return [results[index] for index in range(len(listed))]


def both(
    first: Callable[[], Item], second: Callable[[], Other], threads: int | None
) -> tuple[Item, Other]:
    calls: list[Callable[[], Any]] = [first, second]
    one, other = each(lambda call: call(), calls, threads)
    return one, other
