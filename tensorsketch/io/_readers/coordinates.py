"""Sparse coordinate text, such as FROSTT's `.tns`: on each line, indices and then a value."""

import codecs
import gzip
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU
from tensorsketch._data.field import Entries, EntryField, Field
from tensorsketch_backends import Array

from .request import Request

_LONGEST_LINE = 1 << 16
_MOST_AXES = 32
_SEPARATORS = str.maketrans(
    dict.fromkeys(",;|\"'\x1a\ufeff\u200b\xa0", " ") | {"%": "#", "\u2212": "-"}
)
_DECIMAL_COMMA = re.compile(r"^([ \t]*\d+(?:[ \t;]+\d+)+[ \t;]+[-+]?\d*),(?=\d)", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?\.?\d")

Lines = tuple[int, list[str]]  # the number of the first, and the lines with plain separators


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-16-be" if head[:1] == b"\0" else "utf-16-le" if head[1:2] == b"\0" else "utf-8"


def looks_like_text(head: bytes) -> bool:
    """Say whether a file's first bytes are lines of text."""
    text = head.decode(_encoding(head), "replace")
    return not re.search(r"[\0-\x08\x0e-\x19]", text) and bool(re.search(r"[\w#%]", text, re.ASCII))


def _batches(path: Path) -> Iterator[Lines]:
    with path.open("rb") as plain:
        raw = gzip.GzipFile(fileobj=plain) if plain.peek(2)[:2] == b"\x1f\x8b" else plain
        text = io.TextIOWrapper(raw, _encoding(raw.peek(4)), "replace")
        number = 1
        while batch := text.read(1 << 20):
            batch += (end := text.readline(_LONGEST_LINE))
            if len(end) == _LONGEST_LINE:
                line = number + batch.count("\n")
                raise ValueError(f"{path}, line {line}: it is longer than the limit of 64 KiB")
            if batch.startswith("%%MatrixMarket"):
                raise ValueError(f"{path} is a Matrix Market file: pass what scipy.io.mmread gives")
            batch = _DECIMAL_COMMA.sub(r"\1.", batch) if "," in batch else batch
            lines = batch.removesuffix("\n").translate(_SEPARATORS).split("\n")
            yield number, lines
            number += len(lines)


def _filled(lines: Lines) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines[1], lines[0]):
        if words := line.partition("#")[0].split():
            yield number, words


class _Text(EntryField):
    """The file is scanned once for its shape. If it is large, it is then parsed again."""

    dtype = np.dtype("float64")

    def __init__(self, request: Request) -> None:
        super().__init__()
        self._path = request.path
        shape, count = self._read_header()
        shape = (
            shape if request.shape is None else checks.per_mode("shape", request.shape, self._order)
        )
        if request.index_base not in (None, 0, 1):
            raise ValueError(f"index_base must be 0 or 1, not {request.index_base!r}")
        self._kept: list[tuple[Array, Array]] | None = []
        lowest, highest, seen = 1, np.zeros(self._order, np.int64), 0
        for indices, values in self._parsed(request.index_base or 0):
            lowest, highest = min(lowest, indices.min()), np.maximum(highest, indices.max(axis=0))
            seen += len(values)
            fits = self._kept is not None and seen * 8 * (self._order + 1) < 2 * CPU.block_bytes
            self._kept = [*(self._kept or []), (indices, values)] if fits else None
        self._base = int(lowest) if request.index_base is None else request.index_base
        if count not in (None, seen):
            raise ValueError(f"{self._path} has {seen} entries, but its header says {count}")
        self.shape = shape or tuple((highest + 1 - self._base).tolist())
        if (highest - self._base >= self.shape).any():
            list(
                map(len, self._parsed(self._base, np.add(self.shape, self._base)))
            )  # names the line
        self.count = seen
        self.notes = {"entries": seen, "index_base": self._base}

    def _read_header(self) -> tuple[tuple[int, ...] | None, int | None]:
        """Pass any titles, and a header of the order, the lengths and the number of entries."""
        lines = list(
            itertools.islice(itertools.chain.from_iterable(map(_filled, _batches(self._path))), 9)
        )
        while lines and not any(_NUMBER.match(word) for word in lines[0][1]):
            del lines[0]
        shape, counts = None, []
        sizes = [
            list(map(int, w)) if all(x.isdecimal() and len(x) < 19 for x in w) else []
            for _, w in lines
        ]
        if len(lines) > 2 and len(sizes[0]) in (1, 2) and len(sizes[1]) == sizes[0][0] > 1:
            shape, counts = (
                tuple(sizes[1]),
                sizes[0][1:] or (sizes[2] if len(sizes[2]) == 1 else []),
            )
            del lines[: 2 + (len(sizes[2]) == 1)]
        if not lines:
            raise ValueError(f"{self._path} is text with no entries, and in no known format")
        self._first, self._order = lines[0][0], len(shape or lines[0][1][1:])
        if not 2 <= self._order <= _MOST_AXES:
            raise ValueError(
                f"{self._path}, line {self._first}: an entry has 2 to 32 indices and a value, "
                f"but this has {len(lines[0][1])} fields"
            )
        return shape, counts[0] if counts else None

    def _parse(self, lines: list[str], low: int, high: Array) -> tuple[Array, Array] | None:
        layout = np.dtype([("at", np.int64, (self._order,)), ("value", float)])
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # about no lines
                warnings.simplefilter("error", DeprecationWarning)  # NumPy before 2.3 cuts 2.5 to 2
                table = np.loadtxt(lines, layout, ndmin=1)
        except (ValueError, DeprecationWarning):
            return None
        good = (table["at"] >= low).all() and (table["at"] < high).all()
        return (table["at"], table["value"]) if good and np.isfinite(table["value"]).all() else None

    def _parsed(self, low: int, high: Array = checks.MAX_LENGTH) -> Iterator[tuple[Array, Array]]:
        for number, lines in _batches(self._path):
            start, stop = max(0, self._first - number), len(lines)
            if (batch := self._parse(lines[start:], low, high)) is None:
                while stop - start > 1:  # halve, to the first bad line
                    half = (start + stop) // 2
                    bad = self._parse(lines[start:half], low, high) is None
                    start, stop = (start, half) if bad else (half, stop)
                within = f" within the shape {self.shape}" if np.ndim(high) else ""
                raise ValueError(
                    f"{self._path}, line {number + start}: expected {self._order} whole "
                    f"indices from {low}{within} and a finite value, "
                    f"not {lines[start].strip()[:80]!r}"
                )
            if len(batch[1]):
                yield batch

    def entries(self) -> Iterator[Entries]:
        for indices, values in self._kept or self._parsed(self._base):
            yield Entries(indices - self._base, values)


def open_text(request: Request) -> Field:
    """Open coordinate text, gzipped or not."""
    return _Text(request)
