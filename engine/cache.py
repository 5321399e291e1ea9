"""Files that can be made again: TensorRT plans, compiled kernels, marks of a passed self-test.

A file is NAME.KEY.DIGEST.SUFFIX. KEY covers all that it was made from, so a stale file is never
found, and DIGEST covers its bytes, so a damaged one is never returned. Processes may share a
folder, because each file appears whole.
"""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..core.errors import SlantError
from ..core.files import write_files


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@dataclass(frozen=True)
class Entry:
    """One cached file, named by ``name`` and by a digest of all that it is ``made_from``."""

    name: str
    made_from: tuple[object, ...]
    suffix: str

    @property
    def stem(self) -> str:
        return f"{self.name}.{_digest(repr(self.made_from).encode())}"

    def _candidates(self, folder: Path) -> list[Path]:
        return sorted(folder.glob(f"{self.stem}.*.{self.suffix}"))

    def read(self, folders: Sequence[Path]) -> tuple[Path, bytes] | None:
        """The path and content of the first sound copy in these folders, if there is one."""
        for folder in folders:
            for path in self._candidates(folder):
                with contextlib.suppress(OSError):
                    content = path.read_bytes()
                    if path.name.split(".")[-2] == _digest(content):
                        return path, content
        return None

    def write(self, folder: Path, content: bytes) -> Path:
        """Store the content in place of any earlier one, and return its path."""
        path = folder / f"{self.stem}.{_digest(content)}.{self.suffix}"
        earlier = set(self._candidates(folder)) - {path}
        write_files({path: content})
        for other in earlier:
            other.unlink(missing_ok=True)
        return path

    def offer(self, folder: Path, content: bytes) -> None:
        """Write if possible. A cache that cannot be written only costs time."""
        with contextlib.suppress(SlantError, OSError):
            self.write(folder, content)


class CachedFile:
    """An entry that grows while it is used, such as TensorRT's timings.

    The latest content is also held in memory, so it still serves if the folder is read-only.
    """

    def __init__(self, entry: Entry, folder: Path) -> None:
        self._entry, self._folder = entry, folder
        self._content = b""

    def load(self) -> bytes:
        """The latest content, which is empty at first."""
        if not self._content and (found := self._entry.read([self._folder])):
            self._content = found[1]
        return self._content

    def save(self, content: bytes) -> None:
        if content != self._content:
            self._content = content
            self._entry.offer(self._folder, content)
