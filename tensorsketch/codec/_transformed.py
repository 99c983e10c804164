"""A tile as quantised Tucker transforms of its pieces, and how that is stored.

References
----------
Ballester-Ripoll, Lindstrom and Pajarola, "TTHRESH: Tensor compression for multidimensional visual
data", IEEE Trans. Vis. Comput. Graph. 26 (2020). As there, the error comes from quantising a Tucker
core, whose orthonormal factors keep the norm of that error. TTHRESH codes the core by bit planes
and learns every factor. Here the core is rounded to a step, and a factor may be a fixed transform.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from tensorsketch._base.arrays import DType, spans
from tensorsketch_backends import Array, Backend

from ._bases import LONGEST, Basis, Kind, inverse, joint
from ._bytes import Reader, Writer, damaged
from ._frame import SINGLE, Frame
from ._integers import read_tensors, write_sparse, write_tensors

MOST_PIECES = 4096
Box = tuple[slice, ...]


def boxes(shape: Sequence[int], edges: Sequence[int]) -> list[Box]:
    """Cut a shape into boxes with these sides, or what is left of them, in C order.

    The stream format fixes this cut, so it does not use `even_boxes`, which is free to change.
    """
    runs = [
        [slice(start, min(start + edge, length)) for start in range(0, length, edge)]
        for length, edge in zip(shape, edges, strict=True)
    ]
    return list(itertools.product(*runs))


def sides(box: Box) -> tuple[int, ...]:
    """Return a box's shape."""
    return tuple(run.stop - run.start for run in box)


def counted(shape: Sequence[int], edges: Sequence[int]) -> list[int]:
    """Return the number of boxes along each axis."""
    return [-(-length // edge) for length, edge in zip(shape, edges, strict=True)]


def even_edges(shape: Sequence[int], longest: Sequence[int]) -> tuple[int, ...]:
    """Return the sides that cut a shape most evenly, within the longest."""
    return tuple(spans(length, most)[0].stop for length, most in zip(shape, longest, strict=True))


def assembled(backend: Backend, parts: Sequence[Array], counts: Sequence[int]) -> Array:
    """Join boxes that are in C order, with so many along each axis."""
    for axis, count in reversed(list(enumerate(counts))):
        if count > 1:
            parts = [
                backend.xp.concat(parts[i : i + count], axis=axis)
                for i in range(0, len(parts), count)
            ]
    return parts[0]


def rebuilt(
    backend: Backend, corners: Sequence[Array], bases: Sequence[list[Basis]], counts: Sequence[int]
) -> Array:
    """Return the working values of a tile, from a corner of each piece's core."""
    return assembled(
        backend, [inverse(backend, *pair) for pair in zip(corners, bases, strict=True)], counts
    )


@dataclasses.dataclass(frozen=True)
class Transformed:
    """What is stored of a tile, on the host.

    Attributes
    ----------
    edges : tuple
        The sides of its pieces.
    corners : list
        Of each piece's core, in whole steps. The rest of the core is zero.
    places, fixes : array
        The cells that are corrected after the inverse transform, and by how many times `fix`.
    inverted : array or None
        The inverse transform, if the encoder has it on its device. `values` uses it up.
    """

    shape: tuple[int, ...]
    frame: Frame
    edges: tuple[int, ...]
    bases: list[list[Basis]]
    step: float
    corners: list[Array]
    fix: float = 0.0
    places: Array = dataclasses.field(default_factory=lambda: np.zeros(0, np.int32))
    fixes: Array = dataclasses.field(default_factory=lambda: np.zeros(0, np.int16))
    inverted: Array | None = None

    @property
    def version(self) -> int:
        """The first version of the format that has all its transforms."""
        return 2 if any(map(joint, self.bases)) else 1

    def values(self, backend: Backend) -> Array:
        """Decode the tile on a device."""
        xp, working, work = backend.xp, self.frame.working, self.inverted
        if work is None:
            corners = [backend.from_host(corner, working) * self.step for corner in self.corners]
            work = rebuilt(backend, corners, self.bases, counted(self.shape, self.edges))
        if len(self.places):
            flat = xp.reshape(backend.clip(work, *self.frame.ends), (-1,))
            flat = backend.scatter_add(
                flat, self.places, backend.from_host(self.fixes * self.fix, working)
            )
            work = xp.reshape(flat, self.shape)
        return self.frame.leave(backend, work)

    def written(self, blocks: Sequence[int]) -> Writer:
        """Return its bytes, with the best of these sizes of block."""
        out = Writer()
        self.frame.write(out)
        out.reals(SINGLE, self.step)
        out.counts(*self.edges)
        for bases, corner in zip(self.bases, self.corners, strict=True):
            for basis, length in zip(bases, corner.shape, strict=True):
                out.counts(basis.kind, basis.learned, length)
        tables = [basis.table for bases in self.bases for basis in bases if basis.learned]
        write_tensors(out, tables, blocks)
        (write_tensors if self.version == 1 else write_sparse)(out, self.corners, blocks)
        out.counts(len(self.places))
        if len(self.places):
            out.reals(SINGLE, self.fix)
            out.numbers(np.diff(self.places, prepend=0).astype(np.int32))
            out.numbers(self.fixes.astype(np.int32))
        return out

    @classmethod
    def read(cls, source: Reader, shape: tuple[int, ...], dtype: DType) -> Self:
        """Undo `written`."""
        frame, (step,) = Frame.read(source, dtype), source.reals(SINGLE, 1)
        edges = tuple(source.count("a piece's side", length, 1) for length in shape)
        if math.prod(counted(shape, edges)) > MOST_PIECES:
            damaged("a tile has too many pieces")
        modes = [[_read_mode(source, n) for n in sides(box)] for box in boxes(shape, edges)]
        wanted = [(learned, n) for piece in modes for _, n, learned, _ in piece if learned]
        if sum(map(math.prod, wanted)) > len(shape) * (math.prod(shape) + LONGEST**2):
            damaged("a tile's transforms are larger than the tile")
        tables = iter(read_tensors(source, wanted))
        bases = [
            [Basis(kind, n, next(tables) if learned else None) for kind, n, learned, _ in piece]
            for piece in modes
        ]
        corners = read_tensors(source, [[mode[3] for mode in piece] for piece in modes])
        whole = cls(shape, frame, edges, bases, step, corners)
        count = source.count("the count of corrections", math.prod(shape))
        if not count:
            return whole
        (fix,), integer = source.reals(SINGLE, 1), np.dtype("int32")
        places = np.cumsum(source.numbers(count, integer), dtype=np.int64)
        if places.min() < 0 or places.max() >= math.prod(shape):
            damaged("a correction is outside its tile")
        fixes = source.numbers(count, integer)
        return dataclasses.replace(whole, fix=fix, places=places, fixes=fixes)


def _read_mode(source: Reader, length: int) -> tuple[Kind, int, int, int]:
    """Read a mode's fixed transform, its count of reflections, and the side of the corner."""
    kind = Kind(source.count("a transform", max(Kind)))
    if length > LONGEST and kind in (Kind.COSINE, Kind.WAVELET):
        damaged(f"a mode of {length} is too long for its transform")
    if kind == Kind.PYRAMID and length < kind.shortest:
        damaged(f"a mode of {length} is too short for its transform")
    is_fixed = length > LONGEST or kind == Kind.PYRAMID
    learned = source.count("a count of reflections", 0 if is_fixed else length)
    return kind, length, learned, source.count("a corner's side", length)
