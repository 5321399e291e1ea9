"""Splitting the text of a label table into rows of fields, whatever its encoding and separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

from .errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Spreadsheets write 17 as 17.0 or 17,00, and R writes 100000 as 1e+05.
INTEGER = re.compile(r"[+-]?\d{1,18}([.,]0{1,2})?|\d[eE]\+0\d")
NUMERIC = re.compile(r"[+-]?\d[\d.,' ]*([eE][+-]?\d+)?")
# What a spreadsheet writes for a formula that failed, such as #DIV/0!, #WERT! or #N/A.
_FAILED_FORMULA = r"#(?:[^\s#a-z]{2,15}[!?]|N/[ABD]|NV)(?!\S)|Err:\d{3}"
_COMMENT_START = re.compile(rf"\s(?!{_FAILED_FORMULA})#")
_QUOTED_OR_WORD = re.compile(r'"([^"]*)"|(\S+)')


class Row(NamedTuple):
    """The fields of one row, and the number of the line on which it ends."""

    line: int
    fields: list[str]

    @property
    def is_comment(self) -> bool:
        first = self.fields[0]
        hashes_alone = not first.strip("#") and not any(self.fields[1:])
        return first.startswith("#") and (hashes_alone or not is_spreadsheet_error(first))

    @property
    def is_label(self) -> bool:
        """Whether it has both a whole number and something else, as a label's row does."""
        filled = [field for field in self.fields if field]
        numbers = sum(bool(INTEGER.fullmatch(field)) for field in filled)
        return 0 < numbers < len(filled) and not self.is_comment


def is_spreadsheet_error(field: str) -> bool:
    """Whether it is a failed formula, or the hashes that stand for a number too wide to show."""
    return bool(re.match(rf"{_FAILED_FORMULA}|#{{3,}}$", field))


def read_rows(raw: bytes) -> list[Row]:
    """The rows that are not blank, split at whichever separator gives the most label rows."""
    text = re.sub(r"\r\n?", "\n", _decode(raw))
    text = text.replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text[: text.index("\0")].count("\n") + 1
        raise InputError(f"line {line} holds a zero byte, so this is not text; save it as CSV")
    splits, words = [_split_at(text, separator) for separator in "\t;,|"], _split_at_spaces(text)
    delimited = max(splits, key=_fit)
    # A FreeSurfer table may mix tabs with spaces, and then only spaces separate all its colours.
    mixed = (
        delimited is splits[0]
        and _fit(words)[1] > _fit(delimited)[1]
        and all(len(row.fields) >= 5 for row in words if row.is_label)
    )
    rows = words if _fit(words)[0] > _fit(delimited)[0] or mixed else delimited
    return [row for row in rows if any(row.fields)]


def _decode(raw: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else Windows-1252 if the text looks Western."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("is a spreadsheet or an archive; save the table as CSV")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:64].count(0) > len(raw[:64]) // 8:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", "replace")
        # Western text has its accents one or two at a time; other code pages do not.
        partly_utf8 = not raw.decode("utf-8", "ignore").isascii()
        if encoding != "utf-8-sig" or partly_utf8 or re.search(r"\ufffd|[^\0-\x7f]{3}", text):
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(f"line {line} is in an unknown encoding; save it as UTF-8") from error
        return text


def _fit(rows: Sequence[Row]) -> tuple[int, int]:
    """How many label rows there are, and how many sets of a number and three colours they hold."""
    labels = [row for row in rows if row.is_label]
    numbers = sum(bool(INTEGER.fullmatch(field)) for row in labels for field in row.fields)
    return len(labels), numbers // 4


def _split_at(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [field.strip() for field in fields]) for fields in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not part of a table ({error})") from error


def _split_at_spaces(text: str) -> list[Row]:
    lines = [
        [quoted or word for quoted, word in _QUOTED_OR_WORD.findall(_COMMENT_START.split(line)[0])]
        for line in text.split("\n")
    ]
    # If every name would begin with a number, that number is a column of its own.
    numbered = [words for words in lines if words and NUMERIC.fullmatch(words[0])]
    two_numbers = len(numbered) > 1 and all(
        len(words) > 2 and INTEGER.fullmatch(words[1]) and not NUMERIC.fullmatch(words[2])
        for words in numbered
    )
    return [Row(line, _join_name(words, 1 + two_numbers)) for line, words in enumerate(lines, 1)]


def _join_name(words: list[str], numbers: int) -> list[str]:
    """Make one field of a name that follows so many numbers, as in ``17 Left Pons 9 21 20 0``."""
    if len(words) == 8 and all(map(NUMERIC.fullmatch, words[:7])):  # ITK-SNAP: the name is last
        return [words[0], words[7], *words[1:4]]
    if not words or not NUMERIC.fullmatch(words[0]):
        if numbers > 1:  # the headings are needed to tell the two columns apart
            return ["#" + words[1], *words[2:]] if words[:1] == ["#"] and words[1:] else words
        return [" ".join(words)]
    colours = next(
        (n for n in (4, 3) if len(words) > n + numbers and all(map(str.isdigit, words[-n:]))), 0
    )
    end = len(words) - colours
    return [*words[:numbers], " ".join(words[numbers:end]), *words[end:]]
