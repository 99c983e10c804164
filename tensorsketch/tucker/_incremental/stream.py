"""The state of an incremental Tucker decomposition, and its stored form."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

from tensorsketch._base import checks
from tensorsketch._base.arrays import DType, epsilon
from tensorsketch._base.stored import Arrays, Fields, expect
from tensorsketch._linalg.multilinear import pad
from tensorsketch_backends import Array, Backend

from .growing import History, Segment
from .ledger import Ledger, Loss, Record, rotation_error


class Quiet(NamedTuple):
    """A search for new directions found only noise, of this level, after this many slices."""

    level: float
    length: int


@dataclasses.dataclass(frozen=True)
class Stream:
    """The model of the slices so far, divided by `unit`. The growing mode comes last.

    The first layer is the core, whose growing mode has the factor `history`. Later layers
    are projected blocks, still with an entry for each slice. A layer has the widths that
    the bases had in its time; the directions added since count as zeros.

    The data is computed in `dtype`. The arrays here start so too, and move to double precision
    before their rotations' rounding errors can add up to anything that matters.
    """

    dtype: DType
    bases: tuple[Array, ...]
    layers: tuple[Array, ...]
    history: History
    ledger: Ledger
    quiet: tuple[Quiet | None, ...]
    length: int = 0
    unit: float = 1.0

    @classmethod
    def empty(
        cls, backend: Backend, lengths: tuple[int, ...], dtype: DType, ledger: Ledger
    ) -> Self:
        """Return the stream of no slices."""
        bases = tuple(backend.zeros((length, 0), dtype) for length in lengths)
        return cls(dtype, bases, (), (), ledger, (None,) * len(lengths))

    @property
    def widths(self) -> tuple[int, ...]:
        """The number of directions in each basis."""
        return tuple(basis.shape[1] for basis in self.bases)

    @property
    def folded(self) -> int:
        """The number of directions in the growing mode's factor."""
        return self.history[-1].rows.shape[1] if self.history else 0

    @property
    def pending(self) -> int:
        """The number of slices that are not in that factor yet."""
        return sum(layer.shape[-1] for layer in self.layers) - self.folded

    def core(self, backend: Backend) -> Array:
        """Return the layers as one array."""
        if len(self.layers) == 1:
            return pad(backend, self.layers[0], self.widths)
        return backend.join(self.layers, self.widths)

    def held_in(self, backend: Backend) -> DType:
        """Return the type of the arrays."""
        return backend.dtype_of(self.bases[0])

    def noise(self, slices: int) -> float:
        """Return the energy of the rounding errors that came with so many of the slices."""
        return min(1.0, 16 * slices / self.length) * epsilon(self.dtype) ** 2 * self.ledger.total

    def in_type(self, backend: Backend, dtype: DType) -> Self:
        """Return the same stream with its arrays in another precision."""
        if self.held_in(backend) == dtype:
            return self

        def cast(arrays: Sequence[Array]) -> tuple[Array, ...]:
            return tuple(backend.cast(array, dtype) for array in arrays)

        records = self.ledger.records and tuple(
            r if r.basis is None else Record(r.mode, backend.cast(r.basis, dtype), r.losses)
            for r in self.ledger.records
        )
        return dataclasses.replace(
            self,
            bases=cast(self.bases),
            layers=cast(self.layers),
            history=tuple(Segment(*cast(segment)) for segment in self.history),
            ledger=dataclasses.replace(self.ledger, records=records),
        )

    def in_unit(self, unit: float) -> Self:
        """Return the same stream in a larger unit, or any unit if it is all zeros."""
        factor = self.unit / unit if self.ledger.total else 1.0
        if factor == 1:
            return dataclasses.replace(self, unit=unit)
        layers = tuple(layer * factor for layer in self.layers)
        ledger, quiet = self.ledger.mapped(factor * factor), (None,) * len(self.quiet)
        return dataclasses.replace(self, layers=layers, ledger=ledger, quiet=quiet, unit=unit)

    def arrays(self) -> Arrays:
        """Return every array, by its stored name."""
        arrays = {f"basis_{i}": basis for i, basis in enumerate(self.bases)}
        arrays |= {f"layer_{i}": layer for i, layer in enumerate(self.layers)}
        for i, segment in enumerate(self.history):
            arrays |= {f"rotation_{i}": segment.rotation, f"rows_{i}": segment.rows}
        for i, record in enumerate(self.ledger.records or ()):
            if record.basis is not None:
                arrays[f"record_{i}"] = record.basis
        return arrays

    def fields(self) -> Fields:
        """Return everything else."""
        ledger = dict(vars(self.ledger))
        if self.ledger.records is not None:
            ledger["records"] = [
                (r.mode, r.basis is not None, [dataclasses.astuple(loss) for loss in r.losses])
                for r in self.ledger.records
            ]
        counts = {"layers": len(self.layers), "segments": len(self.history)}
        quiet = [q and tuple(q) for q in self.quiet]
        return counts | {"ledger": ledger, "quiet": quiet, "unit": self.unit}

    @classmethod
    def read(
        cls,
        backend: Backend,
        fields: Fields,
        arrays: Arrays,
        dtype: DType,
        shape: tuple[int, ...],
    ) -> Self:
        """Check and rebuild a stored stream. The growing axis is the last of `shape`."""
        wide = backend.widest(dtype)
        held = wide if backend.dtype_of(arrays["basis_0"]) == wide else dtype

        def array(name: str, *lengths: int | None) -> Array:
            return expect(backend, arrays, name, lengths, held)

        bases = tuple(array(f"basis_{i}", n, None) for i, n in enumerate(shape[:-1]))
        layers = tuple(array(f"layer_{i}", *[None] * len(shape)) for i in range(fields["layers"]))
        history, width = [], 0
        for i in range(fields["segments"]):
            rotation = array(f"rotation_{i}", width, None)
            width = rotation.shape[1]
            history.append(Segment(rotation, array(f"rows_{i}", None, width)))
        account = dict(fields["ledger"])
        stored = account.pop("records")
        if "steps" in account:  # version 1 counted its rotations, and did all in `dtype`
            account["drift"] = Ledger.drift + account.pop("steps") * rotation_error(dtype)
        records = stored and [
            Record(
                mode,
                array(f"record_{i}", shape[mode], None) if pinned else None,
                tuple(Loss(*loss) for loss in losses),
            )
            for i, (mode, pinned, losses) in enumerate(stored)
        ]
        ledger = Ledger(**account, records=None if records is None else tuple(records))
        quiet = tuple(q and Quiet(*q) for q in fields["quiet"])
        unit = checks.real("unit", fields["unit"])
        stream = cls(dtype, bases, layers, tuple(history), ledger, quiet, shape[-1], unit)
        slices = stream.pending + sum(segment.rows.shape[0] for segment in history)
        widest = [max(lengths) for lengths in zip(*(a.shape[:-1] for a in layers), strict=True)]
        if slices != stream.length or tuple(widest) != stream.widths or len(quiet) != len(bases):
            raise ValueError("the arrays of the stream do not fit one another")
        return stream
