"""Progress, timing and cancellation for one piece of work."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .errors import Cancelled

ProgressCallback = Callable[[str, float], None]


class Monitor:
    """Calls ``progress(stage, fraction of that stage)`` and stops when ``cancel`` is set."""

    def __init__(
        self, progress: ProgressCallback | None = None, cancel: threading.Event | None = None
    ) -> None:
        self.seconds: dict[str, float] = {}
        self._progress, self._cancel, self._stage = progress, cancel, ""
        self._abandoned = False

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        began, self._stage = time.perf_counter(), name
        self.advance(0.0)
        yield
        self.advance(1.0)
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began

    def advance(self, fraction: float) -> None:
        if self._progress:
            self._progress(self._stage, fraction)
        self.check()

    def abandon(self) -> None:
        """Stop whatever still works for a caller that has gone."""
        self._abandoned = True

    def check(self) -> None:
        if self._abandoned or (self._cancel is not None and self._cancel.is_set()):
            raise Cancelled("cancelled")
