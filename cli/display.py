"""What a command shows: messages and progress on stderr, and results on stdout."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any, TextIO

_LOG_SECONDS = 10


class Display:
    """Shows progress as a bar on a terminal, and elsewhere as a line every ten seconds."""

    def __init__(self) -> None:
        self._lock, self._last = threading.Lock(), time.monotonic()
        self._bar: Any = None

    def say(self, message: object) -> None:
        """Write one line of a message to stderr."""
        self._write(message, sys.stderr)

    def print(self, line: object) -> None:
        """Write one line of a command's result to stdout."""
        self._write(line, sys.stdout)

    def progress(self, stage: str, fraction: float) -> None:
        with self._lock:
            if sys.stderr.isatty():
                self._draw(stage, fraction)
            elif time.monotonic() - self._last > _LOG_SECONDS:
                self._last = time.monotonic()
                print(f"{stage}: {fraction:.0%}", file=sys.stderr, flush=True)

    def close(self) -> None:
        with self._lock:
            self._clear()

    def _write(self, line: object, stream: TextIO) -> None:
        """Escape control characters, which a name may hold, and what the stream cannot encode."""
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(line))
        encoding = stream.encoding or "utf-8"
        with self._lock:
            self._clear()
            print(
                text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True
            )

    def _draw(self, stage: str, fraction: float) -> None:
        from tqdm import tqdm

        if self._bar is None or self._bar.desc != stage or fraction < self._bar.n:
            self._clear()
            layout = "{desc:<12} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(desc=stage, total=1.0, leave=False, bar_format=layout)
        self._bar.n = fraction
        self._bar.refresh()

    def _clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
