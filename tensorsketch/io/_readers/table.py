"""Find how a file of coordinate text is laid out: its header, its titles and its locale."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Self

from tensorsketch._base.errors import warn
from tensorsketch._base.locations import Location
from tensorsketch._data.labels import distinct

from .text import Dialect, batches, decimal_mark, is_number, is_remark, uncommented

_MOST_AXES, _SAMPLE = 32, 200
_VALUE = ("value", "values", "val", "vals")
_REMARKS = re.compile("(remark|comment|note|description|memo)s?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Table:
    """The layout of the entries.

    Attributes
    ----------
    first : int
        The line of the first.
    width : int
        The fields on each line, without any remarks at its end.
    columns : tuple
        Those of the indices, and then that of the value.
    shape, count
        What a header declares, or None.
    dims : tuple or None
        The titles of the indices.
    ends_in_remarks : bool
    """

    dialect: Dialect
    first: int
    width: int
    columns: tuple[int, ...]
    shape: tuple[int, ...] | None
    count: int | None
    dims: tuple[str, ...] | None = None
    ends_in_remarks: bool = False

    @property
    def order(self) -> int:
        """The number of indices."""
        return len(self.columns) - 1

    def fields(self, line: str) -> list[str]:
        """Return a line's fields: none if it is blank, and no blank ones past the last column."""
        words = self.dialect.fields(uncommented(line))
        if self.ends_in_remarks and words[self.width :]:
            is_apart = self.dialect.delimiter or is_remark(words[self.width])
            words = words[: self.width] if is_apart else words
        while len(words) > self.width and not words[-1]:
            words.pop()
        return words if any(words) else []

    @classmethod
    def of(cls, path: Location) -> Self:
        """Look at a file's first lines, and at all its values if the decimal mark is in doubt."""
        lines, comment = _first_lines(path)
        dialect = Dialect.of([line for _, line in lines])
        rows = [(number, words) for number, line in lines if any(words := dialect.fields(line))]
        titles, are_titles = dialect.fields(comment), bool(dialect.delimiter)
        headings: list[list[str]] = []
        while rows and _is_titles(rows, dialect, path):
            headings.append(rows.pop(0)[1])
        if headings:  # a title may stand above the names, and a row of units below them
            titles, are_titles = max(headings, key=_as_names), True
        loose = [Dialect().fields(line) for number, line in lines if rows and number >= rows[0][0]]
        shape, count, used = _header(loose)
        if not (rows := rows[used:]):
            raise ValueError(f"{path} is text with no entries, and in no known format")
        entries, titles = [words for _, words in rows], [] if shape else titles
        start = _start_of_remarks(entries, titles if are_titles else [])
        remarks = (
            [] if start is None else [*filter(None, titles[start:])] or [f"number {start + 1}"]
        )
        entries, titles = [words[:start] for words in entries], titles[:start]
        width = len(shape) + 1 if shape else _usual_width(entries, titles)
        titles = list(itertools.dropwhile(lambda title: not title, reversed(titles)))[::-1]
        titles = titles if len(titles) == width else [""] * width
        are_titles = are_titles or any(title.lower() in _VALUE for title in titles)
        within = [n for n, title in enumerate(titles) if are_titles and _REMARKS.fullmatch(title)]
        within = [n for n in within if not all(map(is_number, (e[n] for e in entries if e[n:])))]
        columns = _columns(titles, within)
        if not 2 <= len(columns) - 1 <= _MOST_AXES:
            raise ValueError(
                f"{path}, line {rows[0][0]}: an entry has 2 to 32 indices and a value, "
                f"but this has {len(columns)} fields"
            )
        if remarks := [titles[column] for column in within] + remarks:
            warn(
                f"{path}: the column {', '.join(remarks)} has remarks, and is left out", UserWarning
            )
        names = [titles[column] for column in columns[:-1]]
        dims = distinct(names) if are_titles and all(map(is_remark, names)) else None
        table = cls(dialect, rows[0][0], width, columns, shape, count, dims, start is not None)
        return dataclasses.replace(table, dialect=Dialect(dialect.delimiter, table._decimal(path)))

    def _values(self, path: Location) -> Iterator[tuple[int, str]]:
        for start, lines in batches(path):
            for number, line in enumerate(lines, start):
                if number >= self.first and len(words := self.fields(line)) == self.width:
                    yield number, words[self.columns[-1]]

    def _decimal(self, path: Location) -> str:
        """Return the decimal mark. A number such as 1,234 is read by what the others show."""
        sign = '"' if self.dialect.delimiter == "," else ","
        if not any(sign in "".join(lines) for _, lines in batches(path)):
            return "."
        doubtful, plain = None, False
        for number, word in self._values(path):
            if is_number(word) and (mark := decimal_mark(word)):
                return mark
            doubtful = doubtful or ((number, word) if "," in word else None)
            plain = plain or (is_number(word) and "," not in word)
        if doubtful and self.dialect.delimiter != ";" and (plain or self.dialect.delimiter == ","):
            raise ValueError(
                f"{path}, line {doubtful[0]}: the comma in {doubtful[1]!r} may mark thousands or "
                "decimals: write the values with no separator of thousands, and a decimal point"
            )
        return "," if doubtful else "."


def _first_lines(path: Location) -> tuple[list[tuple[int, str]], str]:
    """Return the first lines that say something, and any comment just before: savetxt's titles."""
    numbered = (pair for start, lines in batches(path) for pair in enumerate(lines, start))
    found, comment = list[tuple[int, str]](), ""
    for number, line in numbered:
        if (text := uncommented(line)).strip():
            found.append((number, text))
        elif not found and line.strip():
            comment = line.strip().lstrip("#% ")
        if len(found) == _SAMPLE:
            break
    return found, comment


def _is_titles(rows: Sequence[tuple[int, list[str]]], dialect: Dialect, path: Location) -> bool:
    (number, words), others = rows[0], [row for _, row in rows[1:]]
    numbers = [is_number(word) for word in words if word]
    if len(words) < 3 and words[0][:1].isdigit():  # a header, or what is left of an entry
        return False
    starts_with_word = not numbers[0] and words[0].lower() not in ("nan", "na")
    if not any(numbers) or (starts_with_word and 2 * sum(numbers) <= len(numbers)):
        return True
    if not any(words[:-1]):  # pandas titles a Series 0, and leaves an unnamed index blank
        return words[-1] == "0"
    named = words if words[0] else words[1:]
    if named != list(map(str, range(len(named)))) or len(named) < 3 or not others:
        return False
    # These are the titles that pandas gives to unnamed columns, but could be an entry.
    floats = all(not row[-1].isdecimal() for row in others)
    from_one = not any("0" in row[:-1] for row in others)
    if not words[0] or (dialect.delimiter and (floats or from_one)) or (floats and from_one):
        return True
    if dialect.delimiter:
        warn(f"{path}, line {number} is read as an entry: if it is titles, remove it", UserWarning)
    return False


def _as_names(words: Sequence[str]) -> tuple[bool, int, int]:
    """Return how much a line of words is like the columns' names."""
    has_value = len(words) > 2 and any(word.lower() in _VALUE for word in words)
    return has_value, sum(map(str.isidentifier, words)) * (len(words) > 2), len(words)


def _header(rows: Sequence[list[str]]) -> tuple[tuple[int, ...] | None, int | None, int]:
    """Return the shape and count that follow a line with the order, and the lines they take."""
    sizes = [
        list(map(int, words)) if all(w.isdecimal() and len(w) < 19 for w in words) else []
        for words in rows[:3]
    ]
    if len(sizes) < 3 or len(sizes[0]) not in (1, 2) or not len(sizes[1]) == sizes[0][0] > 1:
        return None, None, 0
    counts = sizes[0][1:] or (sizes[2] if len(sizes[2]) == 1 else [])
    return tuple(sizes[1]), next(iter(counts), None), 2 + (len(sizes[2]) == 1)


def _usual_width(rows: Sequence[list[str]], titles: Sequence[str]) -> int:
    """Return the count of fields that most lines have, so that an odd first line is blamed."""
    width = collections.Counter(map(len, rows)).most_common(1)[0][0]
    if len(titles) > 2 and 2 * sum(len(row) == len(titles) for row in rows) >= len(rows):
        width = len(titles)
    while not any(row[width - 1 : width] not in ([], [""]) for row in [*rows, list(titles)]):
        width -= 1  # each line ends in a delimiter
    return width


def _start_of_remarks(rows: Sequence[list[str]], titles: Sequence[str]) -> int | None:
    """Return the column from which on the lines have remarks, if they end in those.

    Words in an earlier column may be labels of an axis, so they are refused when they are read.
    """
    firsts = (next((n for n, word in enumerate(row) if is_remark(word)), None) for row in rows)
    starts = {n for n in firsts if n} | {n for n, t in enumerate(titles) if _REMARKS.fullmatch(t)}
    for start in sorted(starts):
        # A remark may have numbers in it, but a later column of numbers is no remark.
        numbers = any(
            any(map(is_number, row[start:])) and not is_remark(row[start]) for row in rows
        )
        later = titles[start:]
        is_titled = bool(later) and all(map(_REMARKS.fullmatch, filter(None, later)))
        has_numbers = any(
            2 * sum(is_number(row[n]) for row in rows if row[n:]) > len(rows)
            for n in range(start + 1, len(titles))
        )
        has_value = any(title.lower() in _VALUE for title in later)
        if start > 2 and (is_titled or not (numbers or has_numbers or has_value)):
            return start
    return None


def _columns(titles: Sequence[str], remarks: Sequence[int]) -> tuple[int, ...]:
    """Put the value last. Leave out remarks, and an untitled first column: it numbers the rows."""
    names = [title.lower() for title in titles]
    numbered = names[0] in ("", "unnamed: 0") and all(names[1:])
    columns = [column for column in range(numbered, len(names)) if column not in remarks]
    value = next((column for column in columns if names[column] in _VALUE), max(columns, default=0))
    return (*(column for column in columns if column != value), value)
