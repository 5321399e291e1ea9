"""Writing files so that a kill or a full disk never leaves half of one."""

from __future__ import annotations

import contextlib
import hashlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from .errors import InputError, SlantError


def cache_folder() -> Path:
    """Where slantrt keeps what it can make again, such as compiled engines."""
    if chosen := os.environ.get("SLANTRT_CACHE"):
        return Path(chosen)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or Path.home() / ".cache") / "slantrt"


def sha256(path: Path) -> str:
    """The SHA-256 of a file's bytes, in hexadecimal."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def holds(path: Path, content: bytes) -> bool:
    """Whether the file exists and has exactly this content."""
    try:
        return path.stat().st_size == len(content) and path.read_bytes() == content
    except OSError:
        return False


def ensure_writable(folder: Path) -> None:
    """Fail now if files could not be written into ``folder`` later. Nothing is left behind."""
    try:
        existing = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there ({error.strerror}); choose another folder"
        ) from error


def _hidden_name(folder: Path) -> Path:
    return folder / f".slantrt-{secrets.token_hex(6)}.partial"


class _Pending:
    """A file that has no name until it is whole, or a hidden one where the system needs a name."""

    def __init__(self, folder: Path) -> None:
        self.hidden = _hidden_name(folder)
        try:
            handle = os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
            self._file, self._named = os.fdopen(handle, "r+b"), False
        except (AttributeError, OSError):
            self._file, self._named = self.hidden.open("x+b"), True

    def write(self, content: bytes) -> None:
        self._file.write(content)
        self._file.flush()
        os.fsync(self._file.fileno())

    def name(self) -> None:
        """Give the file its hidden name, if it has none yet, and close it."""
        if not self._named:
            handle = self._file.fileno()
            try:
                # Passing a descriptor makes Python call linkat, which follows the link.
                os.link(f"/proc/self/fd/{handle}", self.hidden, src_dir_fd=handle)
            except OSError:
                self._file.seek(0)
                self.hidden.write_bytes(self._file.read())
        self._file.close()

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
        self.hidden.unlink(missing_ok=True)


def write_files(contents: Mapping[Path, bytes], remove: Iterable[Path] = ()) -> None:
    """Write all the files, or none. They take their names, in order, once all are on disk.

    Args:
        contents: The bytes of each file. Missing folders are created.
        remove: Files that the new ones make obsolete. They are deleted just before the new ones
            take their names, so a failed write leaves them in place.

    Raises:
        SlantError: A file could not be written. The message starts with its path.
    """
    pending: dict[Path, _Pending] = {}
    try:
        for path, content in contents.items():
            if path.is_dir():
                raise InputError(f"{path}: a folder is in the way; move it or choose another")
            path.parent.mkdir(parents=True, exist_ok=True)
            pending[path] = _Pending(path.parent)
            pending[path].write(content)
        for path in pending:
            pending[path].name()
        for path in remove:
            path.unlink(missing_ok=True)
        for path, file in pending.items():
            file.hidden.replace(path)
    except OSError as error:
        raise SlantError(f"{path}: could not be written ({error.strerror})") from error
    finally:
        for file in pending.values():
            file.discard()


@contextlib.contextmanager
def replacing_folder(target: Path) -> Iterator[Path]:
    """Yield an empty folder that becomes ``target`` if the block succeeds."""
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    fresh, old = _hidden_name(target.parent), _hidden_name(target.parent)
    fresh.mkdir()
    try:
        yield fresh
        if target.exists():
            target.rename(old)
        fresh.rename(target)
    except OSError as error:
        raise SlantError(f"{target}: could not be written ({error})") from error
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(fresh, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
