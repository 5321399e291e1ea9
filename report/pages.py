"""The report as grey pictures, for a console that can show nothing but images.

They are grey because some converters from MRD to DICOM drop colour images.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..core.volume import Array
from .findings import QC_FAILED, RESEARCH_USE, Findings, as_sentence
from .summary import SummaryVolume, asymmetry

SIDE = 1024  # pixels
_MARGIN, _LINE, _TEXT = 32, 24, 19
_TOP, _BOTTOM = 84, SIDE - 48
_WHITE, _GREY, _STRIPE, _BLACK = 255, 175, 36, 0
_COLUMNS = {"Left": 630, "Right": 715, "Total": 805, "L-R": 875, "Confidence": SIDE - _MARGIN}
_NAME_WIDTH = 520

_Row = tuple[str, SummaryVolume, float | None]  # a name, its volumes and their confidence


def report_pages(findings: Findings) -> list[Array]:
    """The checks, the warnings and the volumes, as uint8 pictures (row, column), white on black."""
    pages = _Pages(findings)
    pages.heading("Quality checks")
    if findings.confidence is not None:
        pages.paragraph("", f"Confidence in the whole segmentation: {findings.confidence:.2f}")
    for check in sorted(findings.checks, key=lambda c: ("fail", "warn", "pass").index(c.status)):
        pages.paragraph(check.status.upper(), check.message)
    checked = {check.message for check in findings.checks}
    for warning in findings.warnings:
        if warning not in checked:
            pages.paragraph("WARN", as_sentence(warning))
    summary: list[_Row] = [(name, volume, None) for name, volume in findings.summary.items()]
    if findings.intracranial is not None:
        summary.insert(0, ("Intracranial volume", SummaryVolume(findings.intracranial), None))
    pages.table("Summary, in mL", summary)
    pages.table("Regions, in mL", list(_region_rows(findings)))
    return pages.finish()


def _region_rows(findings: Findings) -> Iterator[_Row]:
    """Each region with its two sides together, and the lower of their confidences."""
    for name, sides in findings.table.by_side():
        found = {side: findings.volumes[label.value] for side, label in sides.items()}
        known = [findings.confidence_by_region.get(label.value) for label in sides.values()]
        left, right = found.get("left"), found.get("right")
        difference = None if left is None or right is None else asymmetry(left, right)
        volume = SummaryVolume(sum(found.values()), left, right, difference)
        yield name, volume, min((value for value in known if value is not None), default=None)


class _Pages:
    """Writes lines from the top down, and starts a new page where one is full."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._font = ImageFont.load_default(_TEXT)
        self._pictures: list[Image.Image] = []
        self._new_page()

    def heading(self, text: str) -> None:
        self._y += _LINE // 2
        self._make_room(4)
        self._text(_MARGIN, text, size=23)
        self._y += _LINE + 8

    def paragraph(self, tag: str, text: str) -> None:
        shade = _GREY if tag == "PASS" else _WHITE
        for number, line in enumerate(self._wrapped(text, SIDE - 2 * _MARGIN - 76)):
            self._make_room(1)
            if not number:
                self._text(_MARGIN, tag, shade)
            self._text(_MARGIN + 76, line, shade)
            self._y += _LINE

    def table(self, title: str, rows: Sequence[_Row]) -> None:
        columns = list(_COLUMNS)[: 5 if any(sure is not None for *_, sure in rows) else 4]
        for number, (name, row, confidence) in enumerate(rows):
            if self._make_room(1) or not number:
                self.heading(title)
                self._y -= _LINE + 4
                self._cells(columns, _GREY)
                self._y += 4
            if number % 2 == 0:
                box = _MARGIN - 6, self._y, SIDE - _MARGIN + 6, self._y + _LINE - 1
                self._draw.rectangle(box, _STRIPE)
            start, *rest = self._wrapped(name, _NAME_WIDTH)
            self._text(_MARGIN, start + "..." * bool(rest))
            volumes = [
                "" if v is None else f"{v / 1000:.2f}" for v in (row.left, row.right, row.total)
            ]
            share = "" if row.asymmetry is None else f"{round(100 * row.asymmetry):+d}%"
            self._cells([*volumes, share, "" if confidence is None else f"{confidence:.2f}"])

    def finish(self) -> list[Array]:
        footer = self._wrapped(f"{RESEARCH_USE} Made by {self._findings.made_by}.", 1000)[0]
        self._y = SIDE - 34
        for number, picture in enumerate(self._pictures, 1):
            self._draw = ImageDraw.Draw(picture)
            self._text(_MARGIN, footer, _GREY, size=16)
            self._text(SIDE - _MARGIN, f"{number} / {len(self._pictures)}", _GREY, 16, right=True)
        return [np.asarray(picture) for picture in self._pictures]

    def _new_page(self) -> None:
        self._pictures.append(Image.new("L", (SIDE, SIDE), _BLACK))
        self._draw, self._y = ImageDraw.Draw(self._pictures[-1]), 20
        if self._findings.passed:
            outcome = "passed, with warnings" if self._findings.warnings else "passed"
            self._text(_MARGIN, f"slantrt: quality checks {outcome}", size=30)
            self._draw.line((_MARGIN, 68, SIDE - _MARGIN, 68), _GREY)
        else:
            self._draw.rectangle((0, 0, SIDE, 74), _WHITE)
            self._text(_MARGIN, f"slantrt: {QC_FAILED} Review the labels first.", _BLACK, 30)
        self._y = _TOP

    def _make_room(self, lines: int) -> bool:
        """Start a new page if so many lines do not fit on this one. Returns whether it did."""
        full = self._y + lines * _LINE > _BOTTOM
        if full:
            self._new_page()
        return full

    def _cells(self, texts: Sequence[str], shade: int = _WHITE) -> None:
        for text, edge in zip(texts, _COLUMNS.values(), strict=False):
            self._text(edge, text, shade, right=True)
        self._y += _LINE

    def _text(
        self, x: int, text: str, shade: int = _WHITE, size: int | None = None, right: bool = False
    ) -> None:
        font = ImageFont.load_default(size) if size else self._font
        self._draw.text((x, self._y), text, shade, font, anchor="ra" if right else "la")

    def _wrapped(self, text: str, width: int) -> list[str]:
        """Lines of at most ``width`` pixels. A word that is longer than a line is cut up."""
        lines = [""]
        for word in _ascii(text).split():
            longer = f"{lines[-1]} {word}".strip()
            if self._font.getlength(longer) <= width:
                lines[-1] = longer
                continue
            if lines[-1]:
                lines.append("")
            for letter in word:
                if self._font.getlength(lines[-1] + letter) > width:
                    lines.append("")
                lines[-1] += letter
        return lines


def _ascii(text: str) -> str:
    """Pillow's built-in font has only ASCII: accents are dropped, and the rest is escaped."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(letters).encode("ascii", "backslashreplace").decode()
