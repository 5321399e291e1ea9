"""The files of a folder, a zip or a tar archive. Archives are read in place, never extracted."""

from __future__ import annotations

import io
import os
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from ...core.errors import InputError
from .. import limits
from .names import is_archive, is_dicom
from .streams import damaged, open_unpacked, parsing, read_start

_ZIP_METHODS = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA


@dataclass(frozen=True, eq=False)
class Member:
    """A file, by its path inside the folder or archive, with a function that opens it.

    ``number`` counts the members in stored order. A compressed tar archive can only be unpacked
    from its start, so members should be opened in that order.
    """

    number: int
    name: str
    open: Callable[[], IO[bytes]]


def members(path: Path, stack: ExitStack) -> Iterator[Member]:
    """The files in a folder or archive, or else the file itself. ``stack`` closes the archive."""
    if path.is_dir():
        files = _folder_files(path)
    elif is_dicom(start := read_start(path, 262)) or not is_archive(start):
        limits.check_unpacked(path.stat().st_size)
        files = iter([(path.name, partial(open_unpacked, path))])
    else:
        files = (_zip_files if start.startswith(b"PK") else _tar_files)(path, stack)
    for number, (name, opener) in enumerate(files):
        yield Member(number, name, opener)


_Files = Iterator[tuple[str, Callable[[], IO[bytes]]]]


def _folder_files(root: Path) -> _Files:
    def fail(error: OSError) -> None:
        raise error

    files: list[Path] = []
    for folder, _, names in os.walk(root, onerror=fail):
        files += (Path(folder, name) for name in names)
        limits.check_file_count(len(files))
    for file in sorted(files):
        if file.is_file() or not file.exists():  # a broken link may stand for a slice
            yield file.relative_to(root).as_posix(), partial(open_unpacked, file)


def _zip_files(path: Path, stack: ExitStack) -> _Files:
    with parsing():
        archive = stack.enter_context(zipfile.ZipFile(path))
    entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
    limits.check_file_count(len(entries))
    limits.check_unpacked(sum(entry.file_size for entry in entries))
    for entry in entries:
        if entry.flag_bits & 1 or entry.compress_type not in _ZIP_METHODS:
            cause = "needs a password" if entry.flag_bits & 1 else "has an unusual compression"
            raise InputError(f"the zip {cause}; unpack it, and give the folder")
        yield _inside(entry.filename, "zip"), partial(archive.open, entry)


def _tar_files(path: Path, stack: ExitStack) -> _Files:
    def content(entry: tarfile.TarInfo) -> IO[bytes]:
        with parsing():  # damage to the archive is not this member's alone
            # In memory, because each backward seek would unpack the archive from its start.
            file = archive.extractfile(entry)
            return io.BytesIO(file.read() if file else b"")

    with parsing():
        stream = stack.enter_context(open_unpacked(path))
        archive = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))  # noqa: SIM115
        for count, entry in enumerate(archive, 1):
            limits.check_file_count(count)
            limits.check_unpacked(entry.offset_data + entry.size)
            if entry.isfile():
                yield _inside(entry.name, "archive"), partial(content, entry)
        # tarfile stops without a word at a header that is cut short or garbled.
        whole = stream.tell() >= archive.offset + tarfile.BLOCKSIZE
        while whole and (padding := stream.read(1 << 20)):
            limits.check_unpacked(stream.tell())
            whole = not padding.strip(b"\0")
    if not whole:
        raise damaged("the archive does not end properly")


def _inside(stored: str, container: str) -> str:
    name = PurePosixPath(stored.replace("\\", "/"))
    if name.is_absolute() or ".." in name.parts:
        raise InputError(f"the path {stored!r} leads outside the {container}")
    return str(name)
