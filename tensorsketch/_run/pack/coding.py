"""The tallies of packing: one measures a variable, and one codes its layers."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from tensorsketch._base.arrays import CPU, box_at, transfer
from tensorsketch._base.errors import warning_here
from tensorsketch._data.encoding import Encoding
from tensorsketch._data.field import Block, Piece
from tensorsketch._execute.checkpoint import checksum_of
from tensorsketch.codec._chunks import Part, extended
from tensorsketch.codec._far import Census
from tensorsketch.io._stores.manifest import Seal
from tensorsketch.io._stores.shards import shard_bytes
from tensorsketch_backends import Array, Backend, Device, backend_of, get_backend

from .layout import Index, cut_by
from .plan import Errors, Plan
from .staging import Receipt, Staging
from .variation import flattened, layer_census, rough_spread


class _Tally:
    def copy(self, backend: Backend | None = None) -> Self:
        return copy.copy(self)


class Measuring(_Tally):
    """The censuses of a variable, for a bound that is a share of its spread.

    There is one for each step along the axes `per`, by its place.
    """

    def __init__(self, encoding: Encoding, per: Sequence[int], parts: int, device: Device) -> None:
        self._encoding, self._per, self.censuses = encoding, per, dict[Index, Census]()

    def take(self, piece: Piece) -> None:
        assert isinstance(piece, Block)
        at, layer = piece
        sides = [1 if axis in self._per else 1 << 62 for axis in range(len(at))]
        found = {}
        for part in cut_by(at, layer.shape, sides):
            place = tuple(n * (axis in self._per) for axis, n in enumerate(part[0]))
            found[place] = layer_census(self._encoding, _cells_of(part, layer, at))
        self._add(found)

    def merge(self, other: Self) -> None:
        self._add(other.censuses)

    def _add(self, more: Mapping[Index, Census]) -> None:
        own = self.censuses  # a copy of this tally shares it
        self.censuses = own | {at: own.get(at, Census()).joined(new) for at, new in more.items()}


def _cells_of(part: tuple[Index, Index], layer: Array, corner: Index) -> Array:
    """Return a part of a layer. Both its start and the layer's corner are places in the store."""
    start, shape = part
    return layer[box_at(np.subtract(start, corner).tolist(), shape)]


class Coding(_Tally):
    """Writes each layer's shards where it runs. It keeps only where the last layer ended.

    Its receipts go by `name`. Unless the source's files are `vouched` for, a layer that is done
    is known by its checksum.
    """

    def __init__(
        self, name: str, plan: Plan, staging: Staging, vouched: bool, parts: int, device: Device
    ) -> None:
        self._plan, self._staging, self._vouched, self._device = plan, staging, vouched, device
        self._name, self.stop, self._seen = name, 0, Census()

    def merge(self, other: Self) -> None:
        self.stop = max(self.stop, other.stop)

    def take(self, piece: Piece) -> None:
        assert isinstance(piece, Block)
        staging, (at, layer) = self._staging, piece
        plan = self._for_layer(layer)
        start, bound = at[plan.layout.axis], plan.bound
        self.stop = start + layer.shape[plan.layout.axis]
        claim = (start, self.stop, None if self._vouched else checksum_of(layer), bound)
        if before := staging.receipt(self._name, start):
            if before[:4] == claim:
                return
            staging.withdraw(self._name, start)
        backend = (backend_of(layer) or CPU) if self._device is None else get_backend(self._device)
        if not isinstance(layer, np.ndarray):
            layer = transfer(layer, backend_of(layer) or CPU, backend)
        corner = tuple(np.add(at, plan.origin).tolist())
        parts = plan.parts(corner, layer.shape)

        def coded(part: tuple[Index, Index]) -> tuple[bytes, Errors]:
            cells = _cells_of(part, layer, corner)
            own = bound * plan.share_at(part[0])
            return backend.retrying(lambda: plan.coded(cells, own, backend))

        with backend.scope():
            streams, errors = zip(*backend.map(warning_here(coded), parts), strict=True)
        files = self._write(
            [Part(at, stream) for (at, _), stream in zip(parts, streams, strict=True)]
        )
        total = functools.reduce(Errors.joined, errors)
        spread = rough_spread(plan, layer, total)
        flat = None if any(corner) else flattened(plan, layer, total)
        staging.sign(self._name, Receipt(*claim, total, spread, files, plan.fills, flat))

    def _for_layer(self, layer: Array) -> Plan:
        """The range so far is within the whole's, and the layers' variances add up to less."""
        plan = self._plan
        if not plan.by_layer:
            return plan
        own = layer_census(plan.conversion.source.encoding, layer)
        self._seen = self._seen.joined(own) if plan.target.relative_to == "range" else own
        return plan.measured(self._seen)

    def _write(self, parts: Sequence[Part]) -> dict[str, Seal]:
        """Stage the shards of some streams, which are placed in the whole array."""
        plan, layout, shards = self._plan, self._plan.layout, dict[str, list[bytes]]()
        for at, stream, _ in parts:
            shard, within = np.divmod(at, layout.shards)
            place, offset = np.divmod(within, layout.chunks)
            if (key := plan.naming.key(plan.key, shard.tolist())) not in shards:
                shards[key] = [b""] * math.prod(layout.grid)
            number, part = np.ravel_multi_index(tuple(place), layout.grid), tuple(offset.tolist())
            shards[key][number] = extended(shards[key][number], [Part(part, stream, plan.revision)])
        write = functools.partial(self._staging.write, self._name)
        return {key: write(key, shard_bytes(chunks)) for key, chunks in shards.items()}
