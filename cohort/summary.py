"""Writing the cohort's table and page."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from ..core.files import holds, sha256, write_files
from ..core.labels import LabelTable
from .batch import Cohort
from .jobs import Outcome
from .page import encode_page
from .rows import cohort_rows, mixture_warning
from .table import encode_table

TABLE = "cohort.csv"
PAGE = "cohort.html"
_TABLE_HASH = ".cohort.sha256"


def write_summary(
    cohort: Cohort,
    outcomes: Sequence[Outcome],
    known: Mapping[str, LabelTable],
    say: Callable[[str], None],
) -> None:
    """Write cohort.csv and cohort.html into the output folder.

    Args:
        cohort: The scans.
        outcomes: What became of each.
        known: Label tables by the hash of their model, where they are at hand.
        say: Called with anything that the user should know about the table.
    """
    rows, folder = cohort_rows(cohort.root, outcomes, known), cohort.folder
    tables = {id(row.table): row.table for row in rows if row.table}.values() or known.values()
    table = encode_table(rows, tables)
    copy = _copy_if_edited(folder, table)
    checksum = hashlib.sha256(table).hexdigest().encode()
    write_files(copy | {folder / TABLE: table, folder / _TABLE_HASH: checksum})
    for path in copy:
        say(f"the earlier {TABLE} may have been edited, so it is kept as {path.name}")
    if warning := mixture_warning(rows):
        say(f"warning: {warning} The column model_hash of {TABLE} tells them apart")
    write_files({folder / PAGE: encode_page(rows, cohort.root.name, folder)})


def _copy_if_edited(folder: Path, table: bytes) -> dict[Path, bytes]:
    """A copy of the table that is there, unless it is known to be as slantrt wrote it."""
    path = folder / TABLE
    if not path.is_file() or holds(path, table):
        return {}
    checksum = sha256(path)
    if holds(folder / _TABLE_HASH, checksum.encode()):
        return {}
    return {folder / f"cohort-earlier-{checksum[:8]}.csv": path.read_bytes()}
