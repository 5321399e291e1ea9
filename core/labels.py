"""What a network's classes mean."""

from __future__ import annotations

import colorsys
import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from .errors import InputError
from .volume import Array, Triple, triple

MAX_LABEL = 2**31 - 1
_NO_LETTER_BEFORE, _NO_LETTER_AFTER = r"(?<![^\W\d_])", r"(?![^\W\d_])"
_WORD_START = rf"(?:{_NO_LETTER_BEFORE}|(?<=[a-z])(?=[A-Z]))"
_WORD_END = rf"(?:{_NO_LETTER_AFTER}|(?<=[a-z])(?=[A-Z]))"
# The ways to write a side. The more certain come first, because atlases also use these letters
# for "lateral" or "rostral": LH_R is the right lateral hypothalamus.
_SIDE_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        rf"(?:{_WORD_START}(?i:left|right)|(?<=[A-Z])(?:Left|Right)){_WORD_END}",  # LeftPutamen
        rf"{_NO_LETTER_BEFORE}[lr]h{_WORD_END}",  # lh.putamen, ctx-lh-insula
        rf"^[LR](?![^\W_])|{_NO_LETTER_BEFORE}[LR](?=\W*$)",  # L_putamen, Putamen (L)
        rf"{_WORD_START}(?i:[lr]h){_WORD_END}",  # 7Networks_LH_Vis
        r"(?<![^\W_])[LRlr](?![^\W_])",  # putamen_l
        r"(?<=[a-z]{3})[LR]$|^[LRlr](?=[A-Z][a-z]{2})",  # PutamenL, lPutamen
    )
]


@cache
def _split_side(name: str) -> tuple[str | None, str]:
    """The side that a name states, if any, and the name without it."""
    match = next(filter(None, (pattern.search(name) for pattern in _SIDE_PATTERNS)), None)
    if match is None:
        return None, name.strip("-_. ") or name
    before, after = name[: match.start()], name[match.end() :]
    if before.endswith(("(", "[")) and after.startswith((")", "]")):
        before, after = before[:-1], after[1:]
    region = (before + after.lstrip("-_. ")).strip("-_., ")
    return "left" if match[0][0] in "Ll" else "right", region or name


@dataclass(frozen=True)
class Label:
    """A value in a label image, with its name and its colour as red, green and blue up to 255.

    The value zero is the background.
    """

    value: int
    name: str
    colour: Triple

    @property
    def side(self) -> str | None:
        """``"left"``, ``"right"`` or None, as the name tells."""
        return _split_side(self.name)[0]

    @property
    def region(self) -> str:
        """The name without its side."""
        return _split_side(self.name)[1]


@dataclass(frozen=True)
class LabelTable:
    """The label of each of a network's classes, in their order. Classes may share a label."""

    classes: tuple[Label, ...]

    def __post_init__(self) -> None:
        for label in self.classes:
            if not 0 <= label.value <= MAX_LABEL:
                raise InputError(f"label value {label.value} is outside 0..{MAX_LABEL}")

    def __len__(self) -> int:
        return len(self.classes)

    @property
    def values(self) -> Array:
        """Each class's label value, in the smallest integer type that every viewer reads."""
        values = np.array([label.value for label in self.classes])
        top = values.max()
        return values.astype(np.uint8 if top < 2**8 else np.int16 if top < 2**15 else np.int32)

    @property
    def regions(self) -> list[Label]:
        """Each label but the background once, by ascending value."""
        unique = {label.value: label for label in reversed(self.classes) if label.value}
        return [unique[value] for value in sorted(unique)]

    def by_side(self) -> list[tuple[str, dict[str | None, Label]]]:
        """Each region's name without its side, and its labels by side (None for no side)."""
        groups: dict[object, tuple[str, dict[str | None, Label]]] = {}
        for label in self.regions:
            key: object = label.region if label.side else label
            if key in groups and label.side in groups[key][1]:
                key = label
            groups.setdefault(key, (label.region, {}))[1][label.side] = label
        return list(groups.values())

    def to_classes(self, labels: Array) -> Array:
        """Class indices of a label image. Values that the table lacks become class 0."""
        values = self.values
        order = np.argsort(values, kind="stable").astype(np.min_scalar_type(len(self) - 1))
        found = order[np.minimum(np.searchsorted(values[order], labels), len(self) - 1)]
        return np.where(values[found] == labels, found, 0)


def default_colour(value: int) -> Triple:
    """A colour that differs clearly from those of nearby values."""
    if value == 0:
        return 0, 0, 0
    hue, saturation, brightness = value * 0.381966 % 1, 0.85 - value % 3 * 0.2, 1 - value % 5 * 0.07
    return triple(round(255 * part) for part in colorsys.hsv_to_rgb(hue, saturation, brightness))


def numbered(values: Iterable[int]) -> LabelTable:
    """A table for labels that have no names."""
    return LabelTable(
        tuple(Label(v, f"Label {v}" if v else "Background", default_colour(v)) for v in values)
    )


@cache
def braincolor() -> LabelTable:
    """The background and the 132 BrainCOLOR regions that SLANT labels, in class order."""
    labels = [Label(0, "Background", default_colour(0))]
    with Path(__file__).with_name("braincolor.tsv").open(encoding="ascii") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            for column, prefix in (("left", "Left "), ("right", "Right "), ("midline", "")):
                if row[column] != "-":
                    value = int(row[column])
                    labels.append(Label(value, prefix + row["region"], default_colour(value)))
    return LabelTable(tuple(sorted(labels, key=lambda label: label.value)))
