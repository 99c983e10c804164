"""Sparse coordinate text, such as FROSTT's `.tns`: on each line, indices and a value."""

import contextlib
import math
import warnings
from collections.abc import Iterator

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU
from tensorsketch._data.catalogue import Catalogue, Variable
from tensorsketch._data.field import Entries, EntryField
from tensorsketch_backends import Array

from .request import Request
from .table import Table
from .text import batches


class _Text(EntryField):
    """The file is scanned once for its shape. If it is large, it is then parsed again."""

    dtype = np.dtype("float64")

    def __init__(self, request: Request) -> None:
        super().__init__()
        self._path, self._table = request.path, Table.of(request.path)
        self.dims = self._table.dims
        shape, order = self._table.shape, self._table.order
        shape = shape if request.shape is None else checks.per_mode("shape", request.shape, order)
        if request.index_base not in (None, 0, 1):
            raise ValueError(f"index_base must be 0 or 1, not {request.index_base!r}")
        self._kept: list[Entries] | None = []
        lowest, highest, self.count, gaps = 1, np.zeros(order, np.int64), 0, []
        for batch in self._parsed(request.index_base or 0):
            indices, values = batch
            lowest, highest = min(lowest, indices.min()), np.maximum(highest, indices.max(axis=0))
            self.count += len(values)
            gaps.append(indices[np.isnan(values)])
            fits = self._kept is not None and self.count * 8 * (order + 1) < 2 * CPU.block_bytes
            self._kept = [*(self._kept or []), batch] if fits else None
        self._base = int(lowest) if request.index_base is None else request.index_base
        self._gaps = np.unique(np.concatenate(gaps), axis=0)
        if self._table.count not in (None, self.count):
            raise ValueError(
                f"{self._path} has {self.count} entries, but its header says {self._table.count}"
            )
        self.shape = shape or tuple((highest + 1 - self._base).tolist())
        if (highest - self._base >= self.shape).any():
            for _ in self._parsed(self._base, np.add(self.shape, self._base)):
                pass  # until it names the line
        self.notes = {"entries": self.count, "index_base": self._base}

    def _at_once(self, lines: list[str]) -> Entries | None:
        """Parse plain lines quickly, or return None if any is not plain."""
        table, delimiter = self._table, self._table.dialect.delimiter
        if table.dialect.decimal == ",":
            if delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        *axes, value = table.columns
        for whole in (np.int64, np.float64):
            layout = np.dtype(
                [(str(n), float if n == value else whole) for n in range(table.width)]
            )
            with contextlib.suppress(ValueError, DeprecationWarning), warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # about no lines
                warnings.simplefilter("error", DeprecationWarning)  # NumPy before 2.3 cuts 2.5 to 2
                used = range(table.width) if table.ends_in_remarks and delimiter else None
                rows = np.loadtxt(lines, layout, delimiter=delimiter, usecols=used, ndmin=1)
                indices = np.stack([rows[str(n)] for n in axes], axis=1)
                exact = whole is np.int64 or ((indices % 1 == 0) & (abs(indices) < 2**53)).all()
                return Entries(indices.astype(np.int64), rows[str(value)]) if exact else None
        return None

    def _line_by_line(self, start: int, lines: list[str], low: int, high: Array) -> Entries:
        table, indices, values = self._table, [], []
        limits = np.broadcast_to(high, table.order).tolist()
        for number, line in enumerate(lines, start):
            if not (words := table.fields(line)):
                continue
            with contextlib.suppress(ValueError, IndexError, OverflowError):
                *at, value = (table.dialect.number(words[column]) for column in table.columns)
                inside = all(low <= i < n and i % 1 == 0 for i, n in zip(at, limits, strict=True))
                if inside and len(words) == table.width and not math.isinf(value):
                    indices.append([int(i) for i in at])
                    values.append(float(value))
                    continue
            within = f" within the shape {self.shape}" if np.ndim(high) else ""
            raise ValueError(
                f"{self._path}, line {number}: expected {table.order} whole indices from "
                f"{low}{within} and a finite value, not {line.strip()[:80]!r}"
            )
        return Entries(np.array(indices, np.int64).reshape(-1, table.order), np.array(values))

    def _parsed(self, low: int, high: Array = checks.MAX_LENGTH) -> Iterator[Entries]:
        for number, lines in batches(self._path):
            skipped = max(0, self._table.first - number)
            batch = self._at_once(lines[skipped:])
            if (
                batch is None
                or np.isinf(batch.values).any()
                or not ((low <= batch.indices) & (batch.indices < high)).all()
            ):
                batch = self._line_by_line(number + skipped, lines[skipped:], low, high)
            if len(batch.values):
                yield batch

    def entries(self) -> Iterator[Entries]:
        """A missing cell comes once, as NaN, whatever other lines say of it."""
        for indices, values in self._kept or self._parsed(self._base):
            if len(self._gaps):
                present = ~np.isin(_as_keys(indices), _as_keys(self._gaps))
                indices, values = indices[present], values[present]
            yield Entries(indices - self._base, values)
        if len(self._gaps):
            yield Entries(self._gaps - self._base, np.full(len(self._gaps), np.nan))


def _as_keys(indices: Array) -> Array:
    return np.ascontiguousarray(indices).view(f"V{8 * indices.shape[1]}").ravel()


def open_text(request: Request) -> Catalogue:
    """Open coordinate text, gzipped or not."""
    text = _Text(request)
    return Catalogue.of_one(Variable.holding(text, text.dims))
