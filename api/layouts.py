"""Where a result's files go."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from ..core.errors import InputError
from ..imaging.read import scan_name

LAYOUTS = ("default", "slant")
_LONGEST_NAME = 255 - len("_label_volumes.csv")


@dataclass(frozen=True)
class Outputs:
    labels: Path
    volumes: Path
    report: Path
    record: Path
    agreement: Path
    dicom_seg: Path
    dicom_sr: Path
    colours: Path  # a folder


def outputs(folder: Path, name: str, layout: str = "default") -> Outputs:
    if layout not in LAYOUTS:
        raise InputError(f"unknown layout {layout!r}; use {' or '.join(LAYOUTS)}")
    if not name or Path(name).name != name or len(name.encode(errors="replace")) > _LONGEST_NAME:
        raise InputError(f"{name!r} cannot name the output files: it is a path, empty or too long")
    endings = "seg.nii.gz", "label_volumes.csv", "report.pdf", "run.json", "agreement.nii.gz"
    own = folder / "slantrt" if layout == "slant" else folder
    files = [own / f"{name}_{ending}" for ending in (*endings, "seg.dcm", "sr.dcm")]
    plain = Outputs(*files, colours=own)  # type: ignore[misc]
    if layout == "default":
        return plain
    return replace(
        plain,
        labels=folder / "FinalResult" / f"{name}_seg.nii.gz",
        report=folder / "FinalPDF" / f"{name}_result.pdf",
        volumes=folder / "FinalVolTxt" / f"{name}_label_volumes.txt",
    )


def distinct_names(paths: list[Path]) -> list[str]:
    """Each scan's own name, lengthened by its suffix or its folders where two would clash."""
    options = []
    for path in map(Path.absolute, paths):
        parents = [part for part in path.parent.parts[1:] if part != ".."]
        tails = [["_".join([*parents[-n:], last]) for n in range(1, len(parents) + 1)]
                 for last in (scan_name(path), path.name)]  # fmt: skip
        shares_folder = (
            sum(
                p.absolute().parent == path.parent and scan_name(p) == scan_name(path)
                for p in paths
            )
            > 1
        )
        options.append([path.name, *tails[1]] if shares_folder else [scan_name(path), *tails[0]])
    while True:
        counts = Counter(choices[0].casefold() for choices in options)
        clashing = [choices for choices in options if counts[choices[0].casefold()] > 1]
        if not clashing:
            return [choices[0] for choices in options]
        if all(len(choices) == 1 for choices in clashing):
            path = paths[options.index(clashing[0])]
            raise InputError(
                f"{path}: given twice, or in names that differ only by case; rename one"
            )
        for choices in clashing:
            del choices[: len(choices) > 1]
