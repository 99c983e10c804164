"""Lines of text in any encoding, and the fields and numbers on them in any locale."""

import codecs
import csv
import dataclasses
import gzip
import io
import math
import re
from collections.abc import Iterator, Sequence
from typing import Self, TypeAlias

from tensorsketch._base.locations import Location

from .volumes import GZIP

Lines: TypeAlias = tuple[int, list[str]]  # with the number of the first

_LONGEST_LINE = 1 << 16
_PLAIN = str.maketrans(
    dict.fromkeys("\x1a\ufeff\u200b\xa0\u202f\u2009", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | {"\u2212": "-", "\u2019": "'", "\u066b": ".", "\u066c": "'"}
)
_MISSING = {"", "nan", "na", "n/a", "<na>", "null", "none", "-nan", "missing"}
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"  # thousands, as in 1,234,567
_IN_LAKHS = r"[-+]?\d\d?(,\d\d)+,\d{3}"  # as in 12,34,567
_TWO_NUMBERS = r"\d\s+(\d{1,2}|\d{4,})\b"  # a space between digits, which marks no thousands


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head[:1] == b"\0":  # with no mark, UTF-16 shows by the zero byte of an ASCII character
        return "utf-16-be"
    return "utf-16-le" if head[1:2] == b"\0" else "utf-8"


def looks_like_text(head: bytes) -> bool:
    """Say whether a file's first bytes are lines of text."""
    text = head.decode(_encoding(head), "replace")
    return not re.search(r"[\0-\x08\x0e-\x19]", text) and bool(re.search(r"[\w#%]", text, re.ASCII))


def batches(path: Location) -> Iterator[Lines]:
    """Yield the lines of a file, which may be gzipped, with odd spaces and signs made plain."""
    with path.open("rb") as file:
        plain = io.BufferedReader(file)  # type: ignore[type-var]
        raw = gzip.GzipFile(fileobj=plain) if plain.peek(2)[:2] == GZIP else plain
        text, number = io.TextIOWrapper(raw, _encoding(raw.peek(4)), "replace"), 1
        while batch := text.read(1 << 20):
            batch += text.readline(_LONGEST_LINE + 1)
            lines = batch.removesuffix("\n").translate(_PLAIN).split("\n")
            if max(map(len, lines)) > _LONGEST_LINE:
                long = next(n for n, line in enumerate(lines, number) if len(line) > _LONGEST_LINE)
                raise ValueError(f"{path}, line {long}: it is longer than the limit of 64 KiB")
            yield number, lines
            number += len(lines)


def uncommented(line: str) -> str:
    """Return a line without its comment. A spreadsheet's #N/A is a value, and so is 5%."""
    return re.sub(r"(#|(?<![\d.])%).*", "", line.replace("#N/A", "NA"))


def is_number(word: str) -> bool:
    """Say whether a field is a number in some locale."""
    return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,' ]*([eEdD][-+]?\d+)?", word))


def is_remark(word: str) -> bool:
    """Say whether a field is words, and no number, gap or infinity."""
    is_special = word.lower().lstrip("+-") in (*_MISSING, "inf", "infinity")
    return not is_special and bool(re.match(r"\W*[^\W\d]", word))


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What parts the fields, and what marks a decimal. With no delimiter, any of them does."""

    delimiter: str | None = None
    decimal: str = "."

    @classmethod
    def of(cls, lines: Sequence[str]) -> Self:
        """Find the delimiter that cuts most lines into three or more fields, indices first."""
        for delimiter in ";|\t,":
            rows = [cls(delimiter).fields(line) for line in lines]
            parted = sum(
                len(row) > 2 and not re.search(_TWO_NUMBERS, "/".join(row)) for row in rows
            )
            # Tabs that line columns up come in runs, and would give blank fields.
            aligned = delimiter == "\t" and all(
                "\t\t" in line or line[0] == "\t" for line in lines[-2:]
            )
            if parted and 2 * parted >= len(rows) and not aligned:
                return cls(delimiter)
        return cls()

    def fields(self, line: str) -> list[str]:
        """Cut a line that has no comment."""
        if self.delimiter is None:
            # A comma parts fields, unless it is within the last of three or more.
            words = re.sub(r"[;|\"]|,(?!\d)", " ", line).split()
            if len(words) < 3 or "," in words[0]:
                words = " ".join(words).replace(",", " ").split()
        elif '"' in line:
            rows = csv.reader([line.strip(" ")], delimiter=self.delimiter, skipinitialspace=True)
            words = next(rows)
        else:
            words = line.split(self.delimiter)
        return [word.strip().strip("'") for word in words]

    def number(self, word: str) -> float | int:
        """Return a field's number, or NaN if it is missing. Raise a ValueError if it is neither."""
        if word.isdecimal():
            return int(word)
        if word.lower() in _MISSING:
            return math.nan
        whole, mark, rest = word.partition(self.decimal)
        if re.fullmatch(_GROUPED.format(marks=".,' "), whole) or re.fullmatch(_IN_LAKHS, whole):
            whole = re.sub(r"[.,' ]", "", whole)
        if "_" in word or "." in whole:
            raise ValueError(word)
        plain = f"{whole}.{rest}" if mark else whole
        return float(re.sub(r"(?<=\d)[dD]", "e", plain))  # Fortran writes 1d-3


def decimal_mark(word: str) -> str | None:
    """Return the mark that a number shows its locale to have, or None if it could be either.

    >>> [decimal_mark(word) for word in ("1,5", "1,234.5", "1.234,5", "1,234,567", "1,234", "7")]
    [',', '.', ',', '.', None, None]
    """
    marks = re.findall(r"[.,]", word)
    if len(set(marks)) > 1:
        return marks[-1]
    if len(marks) > 1:  # a mark that repeats is of thousands
        return "." if marks[0] == "," else ","
    return marks[0] if marks and not re.fullmatch(_GROUPED.format(marks=".,"), word) else None
