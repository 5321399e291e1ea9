"""Label tables as people save them: CSV or TSV, a FreeSurfer LUT or a Slicer colour table."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from pathlib import Path

from .errors import InputError
from .labels import MAX_LABEL, Label, LabelTable, default_colour
from .volume import Triple, triple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INTEGER = re.compile(r"[+-]?\d+([.,]0{1,2})?")
_NUMERIC = re.compile(r"[+-]?\d[\d.,' ]*([eE][+-]?\d+)?")
_QUOTED_OR_WORD = re.compile(r'"([^"]*)"|(\S+)')
_HEADINGS = {
    "value": r"(label|region|roi|structure)? ?(value|number|no|nr|num|id|code)|index|label|#",
    "name": r"(label|region|roi|structure)? ?name|region|structure|description|label",
    "r": r"(colou?r )?(r|red)",
    "g": r"(colou?r )?(g|green)",
    "b": r"(colou?r )?(b|blue)",
    "hex": r"colou?r|hex",
}
Row = tuple[int, list[str]]


def read_label_table(path: Path, classes: int | None = None) -> LabelTable:
    """Class i is the i-th label by ascending value; a missing background row is implied.

    A table with another number of rows than ``classes`` must name every class by its index.
    """
    try:
        labels = _labels(_rows(_decode(path.read_bytes())))
    except OSError as error:
        raise InputError(f"{path}: cannot read the label table ({error.strerror})") from error
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from error
    if len(labels) != classes:
        labels.setdefault(0, Label(0, "Background", default_colour(0)))
    if classes is not None and len(labels) != classes:
        if not all(index in labels for index in range(classes)):
            raise InputError(
                f"{path}: has {len(labels)} labels with the background, "
                f"but the network has {classes} classes"
            )
        labels = {index: labels[index] for index in range(classes)}
    return LabelTable(tuple(labels[value] for value in sorted(labels)))


def _decode(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("is a spreadsheet or an archive; save the table as CSV")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:64]:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", "replace")
        # Western text has its accents one or two at a time; other code pages do not.
        partly_utf8 = not raw.decode("utf-8", "ignore").isascii()
        if encoding != "utf-8-sig" or partly_utf8 or re.search(r"\ufffd|[^\0-\x7f]{3}", text):
            line = raw[: error.start].count(b"\n") + 1
            raise ValueError(f"line {line} is in an unknown encoding; save it as UTF-8") from error
        return text


def _rows(text: str) -> list[Row]:
    """Cells by line number, split at whichever separator gives the most label rows."""
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a\0")
    splits = []
    for separator in "\t;,|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        splits.append([(reader.line_num, [cell.strip() for cell in row]) for row in reader])
    words = [
        (number, [a or b for a, b in _QUOTED_OR_WORD.findall(line.split(" #")[0])])
        for number, line in enumerate(text.split("\n"), 1)
    ]
    words = [(number, _join_name(cells)) for number, cells in words if cells[:1] != ["#"]]

    def fit(rows: list[Row]) -> tuple[int, int]:
        found = [cells for _, cells in rows if _is_label(cells)]
        return len(found), sum(bool(_INTEGER.fullmatch(c)) for cells in found for c in cells) // 4

    spaced, delimited = fit(words), max(splits, key=fit)
    tabbed = delimited is splits[0] and spaced[1] > fit(delimited)[1] and _is_lut(words)
    rows = words if spaced[0] > fit(delimited)[0] or tabbed else delimited
    return [(number, cells) for number, cells in rows if any(cells)]


def _is_lut(rows: list[Row]) -> bool:
    return all(len(cells) >= 5 for _, cells in rows if _is_label(cells))


def _join_name(words: list[str]) -> list[str]:
    """``17 Left Hippocampus 220 216 20 0`` has one name."""
    if len(words) == 8 and all(map(_NUMERIC.fullmatch, words[:7])):  # ITK-SNAP: the name is last
        return [words[0], words[7], *words[1:4]]
    if not words or not _NUMERIC.fullmatch(words[0]):
        return words if len(words) < 2 else [" ".join(words)]
    colour = next(
        (n for n in (4, 3) if len(words) > n + 1 and all(map(str.isdigit, words[-n:]))), 0
    )
    end = len(words) - colour
    return [words[0], " ".join(words[1:end]), *words[end:]]


def _is_label(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    numbers = sum(bool(_INTEGER.fullmatch(cell)) for cell in filled)
    return 0 < numbers < len(filled) and not filled[0].startswith("#")


def _columns(headers: list[Row], body: list[list[str]]) -> dict[str, int]:
    """By the headings, or else by what most of a column's cells are."""
    leaning = [
        sum(1 if _NUMERIC.fullmatch(cell) else -1 for cell in column if cell)
        for column in itertools.zip_longest(*body, fillvalue="")
    ]
    numbers = [i for i, lean in enumerate(leaning) if lean > 0]
    texts = [i for i, lean in enumerate(leaning) if lean < 0]
    if not numbers or not texts:
        raise ValueError("cannot tell its columns; give one of label numbers and one of names")
    columns = {"value": numbers[0], "name": texts[0]}
    for _, cells in reversed(headers):
        titles = [re.sub(r"\(.*\)|[\s_.:-]+", " ", c.lower()).strip() for c in cells]
        named = {}
        for role, pattern in _HEADINGS.items():
            fitting = texts if role in ("name", "hex") else numbers
            matches = [i for i in fitting if i < len(titles) and re.fullmatch(pattern, titles[i])]
            if matches:
                named[role] = min(matches, key=lambda i: titles[i] == "index")
        if named:
            return columns | named
    if len(numbers) in (4, 5):
        columns |= dict(zip("rgb", numbers[1:], strict=False))
    return columns


def _labels(rows: list[Row]) -> dict[int, Label]:
    start = next((i for i, (_, cells) in enumerate(rows) if _is_label(cells)), None)
    if start is None:
        raise ValueError("found no rows with a label number and a name")
    columns = _columns(rows[:start], [cells for _, cells in rows if _is_label(cells)])
    labels: dict[int, Label] = {}
    for position, (line, cells) in enumerate(rows):
        field = {role: cells[i] if i < len(cells) else "" for role, i in columns.items()}
        is_header = position < start and not _NUMERIC.fullmatch(field["value"])
        if is_header or cells[0].startswith("#") or cells in (c for _, c in rows[:start][-1:]):
            continue
        if not _INTEGER.fullmatch(field["value"]) or not field["name"]:
            raise ValueError(f"line {line}: expected a whole number and a name, found {cells}")
        value = _integer(field["value"])
        if value in labels or not 0 <= value <= MAX_LABEL:
            raise ValueError(f"line {line}: label {value} is repeated or outside 0..{MAX_LABEL}")
        labels[value] = Label(value, " ".join(field["name"].split()), _colour(field, value, line))
    return labels


def _integer(text: str) -> int:
    return int(re.split(r"[.,]", text)[0])


def _colour(field: dict[str, str], value: int, line: int) -> Triple:
    if re.fullmatch(r"#?[0-9a-fA-F]{6}", field.get("hex", "")):
        return triple(bytes.fromhex(field["hex"].lstrip("#")))
    parts = [field.get(channel, "") for channel in "rgb"]
    if not all(parts):
        return default_colour(value)
    if not all(_INTEGER.fullmatch(part) and 0 <= _integer(part) < 256 for part in parts):
        raise ValueError(f"line {line}: the colour {parts} is not three numbers in 0..255")
    return triple(map(_integer, parts))
