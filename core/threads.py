"""Sharing work among threads, for code that lets go of Python's lock."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Other = TypeVar("Other")


def cores(limit: int | None = None) -> int:
    """The limit, or else all that this process may use."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return limit or usable or os.cpu_count() or 1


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
