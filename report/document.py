"""The report's layout: pictures and checks on the first page, then the volumes."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence

from ..core.labels import Label, LabelTable
from ..core.volume import Array
from .pdf import HEIGHT, WIDTH, Document
from .pictures import SIDES, Slices, disagreements, overlays
from .quality import Check

_MARGIN = 40
_INNER = WIDTH - 2 * _MARGIN
_GREY, _WHITE, _STRIPE = (105, 105, 105), (255, 255, 255), (242, 242, 242)
_STATUS = {"pass": (30, 125, 60), "warn": (190, 115, 0), "fail": (195, 30, 30)}
_COLUMNS = {"Left": 370, "Right": 425, "Total": 485, "L-R": WIDTH - _MARGIN - 6}


class _Report:
    def __init__(self, name: str) -> None:
        self.pdf, self._name, self.y = Document(), name, 0.0
        self.new_page()

    def new_page(self) -> None:
        self.pdf.new_page()
        footer = f"{_shortened(self._name, 60)}. For research use; not a medical device."
        self.pdf.text(_MARGIN, HEIGHT - 22, footer, 7, colour=_GREY)
        self.y = _MARGIN

    def advance(self, height: float) -> None:
        if self.y + height > HEIGHT - 36:
            self.new_page()
        self.y += height

    def heading(self, text: str, note: str = "") -> None:
        self.advance(22)
        self.pdf.text(_MARGIN, self.y, text, 11, bold=True)
        self.pdf.text(_MARGIN + 110, self.y, note, 8, colour=_GREY)
        self.y += 5

    def pictures(self, planes: Mapping[str, Array]) -> None:
        side = (_INNER - 8) / 3
        for column, (plane, pixels) in enumerate(planes.items()):
            x = _MARGIN + column * (side + 4)
            self.pdf.picture(x, self.y, side, pixels)
            for letter, at in zip(SIDES[plane], (x + 3, x + side - 10), strict=True):
                self.pdf.text(at, self.y + 11, letter, 9, bold=True, colour=_WHITE)
        self.y += side

    def finding(self, status: str, message: str) -> None:
        for number, line in enumerate(textwrap.wrap(message, 108)):
            self.advance(12.5)
            if not number:
                self.pdf.text(
                    _MARGIN, self.y, status.upper(), 8.5, bold=True, colour=_STATUS[status]
                )
            self.pdf.text(_MARGIN + 38, self.y, line, 8.5)

    def volume_header(self) -> None:
        self.new_page()
        self.heading(
            "Volumes", "in cubic millimetres; L-R is the difference as a share of their mean"
        )
        self.y += 11
        for title, right in _COLUMNS.items():
            self.pdf.text(right - 4.1 * len(title), self.y, title, 8, bold=True)
        self.y += 2

    def volume_row(
        self,
        name: str,
        sides: Mapping[str | None, Label],
        volumes: Mapping[int, float],
        shade: bool,
    ) -> None:
        if self.y > HEIGHT - 48:
            self.volume_header()
        self.y += 10.2
        if shade:
            self.pdf.box(_MARGIN, self.y - 7.8, _INNER, 10.2, _STRIPE)
        for label in sides.values():
            self.pdf.box(
                _MARGIN + (10 if label.side == "right" else 2), self.y - 6.2, 7, 7, label.colour
            )
        self.pdf.text(_MARGIN + 22, self.y, _shortened(name, 64), 8)
        found = {side: volumes[label.value] for side, label in sides.items()}
        cells = {side.title(): f"{volume:,.0f}" for side, volume in found.items() if side}
        cells["Total"] = f"{sum(found.values()):,.0f}"
        if len(found) == 2 and any(found.values()):
            cells["L-R"] = f"{2 * (found['left'] - found['right']) / sum(found.values()):+.0%}"
        for title, text in cells.items():
            self.pdf.number(_COLUMNS[title], self.y, text, 8)


def _shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 3] + "..."


def render_report(
    name: str,
    subtitle: str,
    slices: Slices,
    checks: Sequence[Check],
    warnings: Sequence[str],
    volumes: Mapping[int, float],
    table: LabelTable,
) -> bytes:
    report = _Report(name)
    pdf = report.pdf
    pdf.text(_MARGIN, 52, _shortened(name, 56), 16, bold=True)
    pdf.text(_MARGIN, 67, _shortened(subtitle, 125), 8.5, colour=_GREY)
    statuses = {check.status for check in checks} | ({"warn"} if warnings else set())
    status, verdict = next(
        (status, verdict)
        for status, verdict in (
            ("fail", "Quality check FAILED. Do not use these labels without reviewing them."),
            ("warn", "Quality checks passed, with warnings."),
            ("pass", "Quality checks passed."),
        )
        if status in statuses
    )
    pdf.box(_MARGIN, 76, _INNER, 20, _STATUS[status])
    pdf.text(_MARGIN + 8, 90, verdict, 10.5, bold=True, colour=_WHITE)
    report.y = 96
    report.heading("Labels", "the head is shown upright, with its left on the left")
    report.pictures(overlays(slices, table))
    if any(check.name == "tile_agreement" for check in checks):
        report.heading(
            "Tile agreement", "red where overlapping tiles disagree, as they often do at boundaries"
        )
        report.pictures(disagreements(slices))
    else:
        report.heading("Tile agreement", "does not apply: this model has no overlapping votes")
    report.heading("Quality checks")
    for check in checks:
        report.finding(check.status, check.message)
    for warning in warnings:
        report.finding("warn", f"{warning[0].upper()}{warning[1:]}.")
    report.volume_header()
    for row, (region, sides) in enumerate(table.by_side()):
        report.volume_row(region, sides, volumes, shade=row % 2 == 0)
    return pdf.encode()
