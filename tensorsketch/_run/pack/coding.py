"""The tallies of packing: one measures a variable, one codes its layers, and one checks them."""

import copy
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from tensorsketch._base.arrays import CPU, box_at, on_host, transfer
from tensorsketch._base.errors import reading
from tensorsketch._base.optional import require
from tensorsketch._data.encoding import Encoding
from tensorsketch._data.field import Block, Piece
from tensorsketch._execute.checkpoint import checksum_of
from tensorsketch._linalg.measures import NO_LIMITS, Spread
from tensorsketch.codec._chunks import Part, joined, parts_of
from tensorsketch.io._shards import read_shard, shard_bytes
from tensorsketch_backends import Array, Backend, Device, backend_of, get_backend

from .errors import Errors, errors_between
from .plan import Index, Plan
from .staging import Receipt, Staging
from .variation import layer_spread, rough_spread


class _Tally:
    def copy(self, backend: Backend | None = None) -> Self:
        return copy.copy(self)


class Measuring(_Tally):
    """The spread of a variable, for a bound that is a share of it."""

    def __init__(self, encoding: Encoding, parts: int, device: Device) -> None:
        self._encoding, self.spread = encoding, Spread(limits=NO_LIMITS)

    def take(self, piece: Piece) -> None:
        self.spread = self.spread.joined(layer_spread(self._encoding, piece.values))

    def merge(self, other: Self) -> None:
        self.spread = self.spread.joined(other.spread)


def cut_by(at: Index, shape: Sequence[int], sides: Sequence[int]) -> Iterator[tuple[Index, Index]]:
    """Yield the start and the shape of each part of a box, where a grid cuts it.

    >>> list(cut_by((3,), (6,), (4,)))
    [((3,), (1,)), ((4,), (4,)), ((8,), (1,))]
    """
    edges = [
        [start, *range(start // side * side + side, start + length, side), start + length]
        for start, length, side in zip(at, shape, sides, strict=True)
    ]
    for runs in itertools.product(*map(itertools.pairwise, edges)):
        yield tuple(start for start, _ in runs), tuple(stop - start for start, stop in runs)


def _cells_of(part: tuple[Index, Index], layer: Array, corner: Index) -> Array:
    """Return a part of a layer. Both its start and the layer's corner are places in the store."""
    start, shape = part
    return layer[box_at(np.subtract(start, corner).tolist(), shape)]


class Coding(_Tally):
    """Writes each layer's shards where it runs. It keeps only where the last layer ended.

    Unless the source's files are `vouched` for, a layer that is done is known by its checksum.
    """

    def __init__(
        self, plan: Plan, staging: Staging, vouched: bool, parts: int, device: Device
    ) -> None:
        self._plan, self._staging, self._vouched, self._device = plan, staging, vouched, device
        self.stop, self._seen = 0, Spread(limits=NO_LIMITS)

    def merge(self, other: Self) -> None:
        self.stop = max(self.stop, other.stop)

    def take(self, piece: Piece) -> None:
        assert isinstance(piece, Block)
        plan, staging, (at, layer) = self._plan, self._staging, piece
        start, size = at[plan.layout.axis], self._size_for(layer)
        self.stop = start + layer.shape[plan.layout.axis]
        claim = (start, self.stop, None if self._vouched else checksum_of(layer), size)
        if (before := staging.receipt(plan.key, start)) and before[:4] == claim:
            return
        staging.withdraw(plan.key, start)
        backend = (backend_of(layer) or CPU) if self._device is None else get_backend(self._device)
        if not isinstance(layer, np.ndarray):
            layer = transfer(layer, backend_of(layer) or CPU, backend)
        corner = tuple(np.add(at, plan.origin).tolist())
        parts = list(cut_by(corner, layer.shape, plan.layout.chunks))

        def coded(part: tuple[Index, Index]) -> tuple[bytes, Errors]:
            return plan.coded(_cells_of(part, layer, corner), size, backend)

        with backend.scope():
            streams, errors = zip(*backend.map(coded, parts), strict=True)
        files = self._write(
            [Part(at, stream) for (at, _), stream in zip(parts, streams, strict=True)]
        )
        total = functools.reduce(Errors.joined, errors)
        staging.sign(plan.key, Receipt(*claim, total, rough_spread(plan, layer, total), files))

    def _size_for(self, layer: Array) -> float:
        """The range so far is within the whole's, and the layers' variances add up to less."""
        if not self._plan.by_layer:
            return self._plan.size
        own = layer_spread(self._plan.conversion.source, layer)
        self._seen = self._seen.joined(own) if self._plan.asked.relative_to == "range" else own
        return min(self._plan.size, self._plan.asked.absolute(self._seen))

    def _write(self, parts: Sequence[Part]) -> list[str]:
        """Stage the shards of some streams, which are placed in the whole array."""
        layout, shards = self._plan.layout, dict[Index, list[list[Part]]]()
        for at, stream in parts:
            shard, within = np.divmod(at, layout.shards)
            place, offset = np.divmod(within, layout.chunks)
            if (index := tuple(shard.tolist())) not in shards:
                shards[index] = self._kept(index)
            number = np.ravel_multi_index(tuple(place), layout.grid)
            shards[index][number].append(Part(tuple(offset.tolist()), stream))
        for index, chunks in shards.items():
            content = shard_bytes([joined(chunk) if chunk else None for chunk in chunks])
            self._staging.write(self._name(index), content)
        return list(map(self._name, shards))

    def _name(self, shard: Index) -> str:
        return "/".join([self._plan.key, "c", *map(str, shard)])

    def _kept(self, shard: Index) -> list[list[Part]]:
        """Return the streams that each chunk of a shard has already.

        An append that was cut off may have left some beyond the array's end, which are dropped.
        """
        layout, origin = self._plan.layout, self._plan.origin
        corner = np.multiply(shard, layout.shards)
        if not (corner < origin).any():
            return [[] for _ in range(math.prod(layout.grid))]
        chunks, kept = read_shard(self._staging.store / self._name(shard), layout.grid), []
        for place, chunk in zip(np.ndindex(layout.grid), chunks, strict=True):
            start = corner + np.multiply(place, layout.chunks)
            parts = [] if chunk is None else parts_of(chunk, layout.chunks)
            kept.append([part for part in parts if (start + part.at < origin).any()])
        return kept


class Checking(_Tally):
    """Reads a store as any reader would, and compares it with the source."""

    def __init__(self, store: Path, plan: Plan, parts: int, device: Device) -> None:
        self._store, self._plan, self.errors, self.stop = store, plan, Errors(), 0

    def take(self, piece: Piece) -> None:
        assert isinstance(piece, Block)
        plan, layer = self._plan, on_host(piece.values)
        array = require("zarr").open_array(self._store / plan.key, mode="r")
        corner = tuple(np.add(piece.at, plan.origin).tolist())
        self.stop = piece.at[plan.layout.axis] + layer.shape[plan.layout.axis]
        if any(np.add(corner, layer.shape) > array.shape):
            raise ValueError(
                f"{plan.key} has the shape {array.shape} in the store, and is longer now"
            )

        def compared(part: tuple[Index, Index]) -> Errors:
            codes, truth = plan.conversion(_cells_of(part, layer, corner))
            with reading(str(self._store / plan.key)):
                found = array[box_at(*part)]
            decode = functools.partial(plan.conversion.store.decode, quietly=True)
            return errors_between(decode(codes) if truth is None else truth, decode(found))

        with CPU.scope():
            found = CPU.map(compared, cut_by(corner, layer.shape, plan.layout.chunks))
        self.errors = functools.reduce(Errors.joined, found, self.errors)

    def merge(self, other: Self) -> None:
        self.errors, self.stop = self.errors.joined(other.errors), max(self.stop, other.stop)
