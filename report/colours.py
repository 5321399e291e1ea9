"""Colour tables for Freeview, 3D Slicer, ITK-SNAP and BIDS, which share no format."""

from __future__ import annotations

import hashlib
import re

from ..core.labels import LabelTable, braincolor
from .volumes import as_text, encode_csv


def colour_tables(table: LabelTable) -> dict[str, bytes]:
    """Each viewer's file, by name. Scans with the same labels share these files."""
    freeview, slicer = ["0 Background 0 0 0 0"], ["0 Background 0 0 0 0"]
    snap = ['0 0 0 0 0 0 0 "Clear Label"']
    for label in table.regions:
        word, colour = re.sub(r"[\s#]+", "_", label.name), " ".join(map(str, label.colour))
        freeview.append(f"{label.value} {word} {colour} 0")  # its last column is transparency
        slicer.append(f"{label.value} {word} {colour} 255")  # and here opacity
        quoted = " ".join(label.name.replace('"', "'").split())
        snap.append(f'{label.value} {colour} 1 1 1 "{quoted}"')
    stem = "braincolor"
    if table.regions != braincolor().regions:
        stem = f"labels-{hashlib.sha256(repr(table.regions).encode()).hexdigest()[:8]}"
    files = {"freeview.txt": freeview, "slicer.ctbl": slicer, "itksnap.label": snap}
    return {f"{stem}_{name}": "\n".join([*lines, ""]).encode() for name, lines in files.items()}


def bids_table(table: LabelTable) -> bytes:
    """The dseg.tsv of a BIDS dataset, in which "index" means the label value."""
    rows = [(one.value, as_text(one.name), f"#{bytes(one.colour).hex()}") for one in table.regions]
    return encode_csv([("index", "name", "color"), *rows], "\t")
