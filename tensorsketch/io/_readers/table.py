"""Find how a file of coordinate text is laid out: its header, its titles and its locale."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Self

from tensorsketch._base.errors import warn
from tensorsketch._base.locations import Location

from .text import Dialect, batches, decimal_mark, is_number, uncommented

_MOST_AXES, _SAMPLE = 32, 200
_VALUE = ("value", "values", "val", "vals")


@dataclasses.dataclass(frozen=True)
class Table:
    """The layout of the entries.

    Attributes
    ----------
    first : int
        The line of the first.
    width : int
        The fields on each line.
    columns : tuple
        Those of the indices, and then that of the value.
    shape, count
        What a header declares, or None.
    """

    dialect: Dialect
    first: int
    width: int
    columns: tuple[int, ...]
    shape: tuple[int, ...] | None
    count: int | None

    @property
    def order(self) -> int:
        """The number of indices."""
        return len(self.columns) - 1

    def fields(self, line: str) -> list[str]:
        """Return a line's fields: none if it is blank, and no blank ones past the last column."""
        words = self.dialect.fields(uncommented(line))
        while len(words) > self.width and not words[-1]:
            words.pop()
        return words if any(words) else []

    @classmethod
    def of(cls, path: Location) -> Self:
        """Look at a file's first lines, and at all its values if the decimal mark is in doubt."""
        lines, comment = _first_lines(path)
        dialect = Dialect.of([line for _, line in lines])
        rows = [(number, words) for number, line in lines if any(words := dialect.fields(line))]
        titles = dialect.fields(comment)
        while rows and _is_titles(rows, dialect, path):
            titles = rows.pop(0)[1]
        loose = [Dialect().fields(line) for number, line in lines if rows and number >= rows[0][0]]
        shape, count, used = _header(loose)
        if not (rows := rows[used:]):
            raise ValueError(f"{path} is text with no entries, and in no known format")
        width = len(shape) + 1 if shape else _usual_width([words for _, words in rows], titles)
        columns = _columns(titles if not shape else [], width)
        if not 2 <= len(columns) - 1 <= _MOST_AXES:
            raise ValueError(
                f"{path}, line {rows[0][0]}: an entry has 2 to 32 indices and a value, "
                f"but this has {len(columns)} fields"
            )
        table = cls(dialect, rows[0][0], width, columns, shape, count)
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


def _columns(titles: Sequence[str], width: int) -> tuple[int, ...]:
    """Leave out an untitled first column, which numbers the rows. Put the value last."""
    titles = list(itertools.dropwhile(lambda title: not title, reversed(titles)))[::-1]
    names = [title.lower() for title in titles] if len(titles) == width else [""] * width
    numbered = names[0] in ("", "unnamed: 0") and all(names[1:])
    columns = list(range(numbered, width))
    value = next((column for column in columns if names[column] in _VALUE), width - 1)
    return (*(column for column in columns if column != value), value)
