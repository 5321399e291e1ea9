"""Cohorts on Dask distributed. Workers must see the scans, the model and the output folder.

A job always writes the same files, each of them whole, so Dask may run one again after a
worker dies without anything being lost or doubled.
"""

from __future__ import annotations

import itertools
import socket
import threading
from collections.abc import Generator, Sequence
from typing import IO, Any

from ..api.segmenter import Segmenter
from ..core.errors import InputError, SlantError, require
from ..core.files import cache_folder
from .jobs import Job, Options, Outcome, process

_lock = threading.Lock()
_warm: dict[str, Segmenter] = {}
_claims: list[IO[bytes]] = []


def process_on_cluster(
    address: str, jobs: Sequence[Job], options: Options, model: dict[str, Any], model_hash: str
) -> Generator[Outcome, None, None]:
    distributed = require("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: no Dask scheduler answers there ({error})") from error
    with client:
        submitted = {
            client.submit(_work, job, options, model, model_hash, pure=False): job for job in jobs
        }
        for future in distributed.as_completed(list(submitted), loop=client.loop):
            job = submitted.pop(future)
            try:
                yield future.result()
            except Exception as error:  # such as a scan that killed every worker that tried it
                yield Outcome(job, error=SlantError(f"{job.scan}: failed on the cluster: {error}"))


def _work(job: Job, options: Options, model: dict[str, Any], model_hash: str) -> Outcome:
    key = repr((model, model_hash))
    with _lock:
        if key not in _warm:
            while _warm:
                _warm.popitem()[1].close()
            placed: dict[str, Any] = model | {"device": _own_device(model["device"])}
            _warm[key] = Segmenter(**placed)
        segmenter = _warm[key]
    return process(segmenter, job, options)


def _own_device(device: str) -> str:
    """Spread a host's workers over its GPUs, unless each already sees only one."""
    if device not in ("auto", "cuda"):
        return device
    try:
        from ..engine.gpu.bindings_driver import device_count

        count = device_count()
    except SlantError:
        return device
    return f"cuda:{claim_slot() % count}" if count > 1 else device


def claim_slot() -> int:
    """The lowest number that no other live worker on this host holds."""
    import fcntl

    folder = cache_folder() / "workers"
    folder.mkdir(parents=True, exist_ok=True)
    while _claims:
        _claims.pop().close()
    for slot in itertools.count():
        file = (folder / f"{socket.gethostname()}-{slot}.lock").open("ab")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
        else:
            _claims.append(file)
            break
    return slot
