"""A part of a model, rebuilt one block at a time."""

from collections.abc import Iterator, Sequence

from tensorsketch._base.arrays import tiles
from tensorsketch._base.stored import home
from tensorsketch._data.field import Block
from tensorsketch._data.labels import Labels

from .indexing import Indexable
from .model import Model, origin_of


class Part:
    """The part of a model that integers and slices select."""

    def __init__(self, model: Indexable, key: Sequence[int | slice] = ()) -> None:
        if len(key) > model.ndim:
            raise ValueError(f"{len(key)} axes were selected, but the model has {model.ndim}")
        self.model, self.picks = model, []
        for axis, length in enumerate(model.shape):
            try:
                self.picks.append(range(length)[key[axis] if axis < len(key) else slice(None)])
            except IndexError:
                raise ValueError(
                    f"index {key[axis]} is out of range for axis {axis} of length {length}"
                ) from None
        self.shape = tuple(len(pick) for pick in self.picks if isinstance(pick, range))
        labels = origin_of(model).labels if isinstance(model, Model) else None
        self.labels = (labels or Labels.default(model.ndim)).picked(self.picks)
        if 0 in self.shape:
            raise ValueError(f"the selection is empty: its shape is {self.shape}")

    def places(self) -> list[tuple[slice, ...]]:
        """Return the place of each block."""
        return tiles(self.shape, home(self.model).block_bytes // self.model.dtype.itemsize)

    def blocks(self) -> Iterator[Block]:
        """Yield the blocks on the host, in C order."""
        for place in self.places():
            runs = iter(place)
            key = [p if isinstance(p, int) else as_slice(p[next(runs)]) for p in self.picks]
            values = home(self.model).to_host(self.model[tuple(key)])
            yield Block(tuple(run.start for run in place), values)


def as_slice(run: range) -> slice:
    """Return the slice that selects a range's indices."""
    return slice(run.start, run.stop if run.stop >= 0 else None, run.step)
