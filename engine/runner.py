"""The one interface that every back end offers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ..core.plan import Plan
from ..core.progress import Monitor
from ..core.threads import cores
from ..core.volume import Array, Candidates

NO_AGREEMENT = 255


@dataclass(frozen=True, eq=False)
class Fused:
    classes: Array
    # Percent of the votes that went to the winner, counted over the first half-plus-one of a
    # voxel's tiles: the votes that are never skipped. NO_AGREEMENT marks background and voxels
    # with one tile. None if the plan does not vote.
    agreement: Array | None = None
    candidates: Candidates | None = None  # if the plan takes a weighted mean


@dataclass(frozen=True)
class Limits:
    threads: int | None = None
    streams: int | None = None
    memory: int | None = None  # bytes
    keep_loaded: bool = True  # False: a CPU lets go of each network once it has run

    @property
    def cores(self) -> int:
        return cores(self.threads)


class Runner(Protocol):
    """Runs one bundle on one device. One call at a time, from any thread."""

    device: str
    backend: str
    precision: str
    kernels: str | None  # the instruction set of our own CPU kernels, if they run any layer

    def prepare(self, plan: Plan) -> None:
        """Load what `run` will need. `run` does it if this was not called."""

    def run(
        self, volume: Array, plan: Plan, monitor: Monitor, region: Array | None = None
    ) -> Fused:
        """Label ``volume`` (channels, x, y, z). Work outside ``region`` may be skipped."""

    def close(self) -> None: ...
