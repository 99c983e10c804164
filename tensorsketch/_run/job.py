"""The tally of a run of `compress`: a method's state, and what was seen of the data."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, BadValue, inverse, permute, refuse_values
from tensorsketch._base.errors import format_bytes
from tensorsketch._base.stored import HOST, Arrays, Fields
from tensorsketch._data.field import Block, Entries, Field, Piece
from tensorsketch._data.mask import Mask
from tensorsketch._data.probe import Probe
from tensorsketch._execute.checkpoint import Resumable
from tensorsketch._execute.executor import Tally
from tensorsketch._linalg.measures import Gaps, Measures
from tensorsketch._linalg.target import Target
from tensorsketch._model.model import Model, permuted, with_origin
from tensorsketch._model.structure import Origin
from tensorsketch._model.variation import check_variation, keeps_change
from tensorsketch._sketch.accumulator import brief, flat_fields, same, unpacked_settings
from tensorsketch_backends import Array, Backend, Device, backend_of, get_backend

from .filling import completed
from .request import Recipe


class Job(Resumable, kind="Checkpoint"):
    """All or part of a run. Parts merge, and a checkpoint is one saved.

    Missing cells are filled before the method sees them. The measures tell the target how much
    was filled in, so that the error is over the other cells alone.
    """

    saved_on = "cpu"

    def __init__(
        self, recipe: Recipe, parts: int, device: Device, guide: Array | None = None
    ) -> None:
        self.recipe = dataclasses.replace(recipe, parts=parts)
        self._method = recipe.new_method(guide)
        self.state = self._method.start(device)
        self.state.parts = parts
        norm = None if self._method.knows_norm else 0.0
        self.state.measures = Measures(norm=norm, spread=recipe.target.empty_spread())
        self.mask, self.probe = Mask(), Probe.empty(recipe.shape, recipe.axis)

    @property
    def _backend(self) -> Backend:  # type: ignore[override]
        return self.state.backend

    @property
    def _target(self) -> Target:
        return self.recipe.target.knowing(self.state.measures)

    def take(self, piece: Piece) -> None:
        """Take in a piece. Until a cell is missing, the method's own check is the only one."""
        state, recipe = self.state, self.recipe
        if isinstance(piece, Entries):  # they may repeat, so they cannot be measured as they come
            state.measures, missing = Measures(), np.isnan(piece.values)
            self.mask.add_cells(piece.indices[missing])
            state.take(piece._replace(values=np.where(missing, 0, piece.values)))
            return
        at, block = piece
        if 0 in block.shape:
            return
        try:
            for fills in (True,) if self.mask.pages or _shows_gaps(block) else (False, True):
                values, gaps = _completed(recipe, block) if fills else (block, None)
                with contextlib.suppress(BadValue):
                    with state.measuring(state.measures.after(values, gaps)):
                        state.take(Block(recipe.turned(at), permute(values, recipe.order)))
                    break
            else:
                refuse_values(values, "block", state.admit(values).dtype)
        except BadValue as error:
            raise error.within("the source", at) from None
        except MemoryError as error:
            raise self._outgrown() from error
        if recipe.target.bounded:
            self.probe = self.probe.after(at, values, gaps and gaps.on_host)
        if gaps is not None:
            self.mask.add(gaps.on_host, at, recipe.axis)
        self.done += block.shape[recipe.axis]

    def _outgrown(self) -> MemoryError:
        """Return a `MemoryError` that gives the size of the state, and a remedy."""
        if not self.done and not self.state.nbytes:
            return MemoryError(
                f"{self._backend.name} has no room to work on one block of the source: "
                "free some of its memory, raise its limit, or give a smaller memory="
            )
        remedy = "use a lower rank"
        if self.recipe.target.bounded:
            remedy = "raise tol or rmse, which may be below the noise; or cap the rank; or use pack"
        return MemoryError(
            f"the model had grown to {format_bytes(self.state.nbytes)} after {self.done} slices, "
            f"and needs several times that: {remedy}"
        )

    def merge(self, other: Self) -> None:
        """Take in the part of the run that follows this one."""
        self.state.merge(other.state)
        self.probe = self.probe.joined(other.probe)
        self.mask.extend(other.mask.pages, self.recipe.axis)
        self.done += other.done

    def copy(self, backend: Backend | None = None) -> Self:
        """Return a job that can go on without changing this one."""
        twin = object.__new__(type(self))  # `copy.copy` would go through the stored form
        vars(twin).update(vars(self))
        twin.state = self.state.copied_into(self._method.start(backend or self._backend))
        twin.mask = Mask(list(self.mask.pages))
        return twin

    def further_pass(self) -> Callable[[int, Device], "Again"]:
        """Return the maker of an empty tally for the method's second pass."""
        start = self._method.further_pass(self.state)
        assert start is not None
        return functools.partial(_again, start, self.recipe if self.mask.pages else None)

    def model(self, data: Field, again: "Again | None") -> Model:
        """Return the model, with the source's order of axes, labels and missing cells."""
        target = self._target
        if data.encoding.limited and self.mask.pages and self.mask.count() == self._cells(data):
            raise ValueError(
                f"no cell is within {data.encoding.valid_range()}, so all are missing. If that "
                "attribute is stale, remove it, or pass the values as an array"
            )
        try:
            finish = functools.partial(
                self._method.finish, self.state, target, again and again.tally
            )
            model = self._backend.retrying(finish)
        except MemoryError as error:
            raise self._outgrown() from error
        model = self._presented(model, data)
        if data.scattered and self.mask.pages:  # missing entries were taken as zeros, and counted
            cells = math.prod(model.shape)
            model.error_kind = model.error_kind.replace("exact", "bound")
            model.rmse = model.rmse and model.rmse * math.sqrt(cells / (cells - self.mask.count()))
        check_variation(model, target, self.probe)
        return model

    def _cells(self, data: Field) -> int:
        return math.prod(self.done if length is None else length for length in data.shape)

    def of_array(self, data: Field) -> Model | None:
        """Return the model of an array in memory, or None if it must be taken in pieces."""
        try:
            return self._of_array(data)
        except MemoryError:
            if self._backend is CPU and backend_of(data.in_memory) is CPU:
                raise
            return None

    def _of_array(self, data: Field) -> Model | None:
        recipe, array, gaps = self.recipe, data.in_memory, None
        assert array is not None
        try:
            if _shows_gaps(array) and array.nbytes <= self._backend.block_bytes:
                array, gaps = _completed(recipe, array)
            self.state.measures = self.state.measures.after(array, gaps)
        except BadValue:
            return None
        target = self._target
        model = self._method.of_array(self.state, permute(array, recipe.order))
        if model is None:
            return None
        if gaps is not None:
            self.mask.add(gaps.on_host, (0,) * array.ndim, recipe.axis)
        model = self._presented(model, data)
        if target.bounded and not keeps_change(model, recipe.axis):
            probe = self.probe.after((0,) * array.ndim, array, gaps and gaps.on_host)
            check_variation(model, target, probe)
        return model

    def _presented(self, model: Model, data: Field) -> Model:
        mask = self.mask if self.mask.pages else None
        spread = self.state.measures.spread
        origin = Origin(data.labels, mask, spread.std if spread else None, data.disk_bytes)
        return with_origin(permuted(model, inverse(self.recipe.order)), origin)

    def resumed(self, saved: Self, device: Device) -> Self:
        theirs = flat_fields(saved.recipe) | {"memory": self.recipe.memory}
        for name, value in flat_fields(self.recipe).items():
            if not same(theirs[name], value):
                words = brief if name == "transform" else repr
                raise ValueError(
                    f"is a checkpoint with {name}={words(theirs[name])}, not {words(value)}"
                )
        saved.recipe, saved._method = self.recipe, self.recipe.new_method(saved._method.plan.guide)
        return saved.copy(get_backend(device or saved.saved_on))

    def _pack(self) -> tuple[Fields, Arrays]:
        state, arrays = self.state.pack()
        fields: Fields = {"plan": self.recipe.pack(), "done": self.done, "identity": self.identity}
        fields |= {"measures": self.state.measures.pack(), "device": self.device, "sketch": state}
        return fields, arrays | self.mask.pack() | self.probe.pack()

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, backend: Backend) -> Self:
        settings = unpacked_settings(fields["sketch"], arrays)
        recipe = Recipe.unpack(fields["plan"], settings.get("transform"))
        job = cls(recipe, checks.integer("parts", recipe.parts), backend, settings.get("guide"))
        of_state = {k: array for k, array in arrays.items() if not k.startswith(f"{HOST}probe")}
        job.state.restore(fields["sketch"], of_state)
        job.done, job.identity = checks.integer("done", fields["done"], 0), fields["identity"]
        job.saved_on, job.mask = fields["device"], Mask.unpack(arrays, len(recipe.shape))
        job.probe = job.probe.unpacked(arrays, recipe.shape[recipe.axis])
        if "measures" in fields:
            job.state.measures = Measures.unpack(fields["measures"])
        else:  # version 1
            filled, beside, total = map(float, fields["norms"])
            sides = (n or 0 for mode, n in enumerate(recipe.shape) if mode != recipe.axis)
            cells = job.done * math.prod(sides)
            norm = None if job._method.knows_norm else total
            job.state.measures = Measures(cells, job.mask.count(), norm, filled, beside)
        return job


@dataclasses.dataclass
class Again:
    """The tally of a second pass. With a recipe, it fills gaps just as the first pass did."""

    tally: Tally
    recipe: Recipe | None

    def take(self, piece: Piece) -> None:
        assert isinstance(piece, Block)
        block = piece.values if self.recipe is None else _completed(self.recipe, piece.values)[0]
        self.tally.take(Block(piece.at, block))

    def merge(self, other: Self) -> None:
        self.tally.merge(other.tally)

    def copy(self, backend: Backend | None = None) -> Self:
        return type(self)(self.tally.copy(backend), self.recipe)


def _again(
    start: Callable[[Device], Tally], recipe: Recipe | None, parts: int, device: Device
) -> Again:
    return Again(start(device), recipe)


def _shows_gaps(block: Array) -> bool:
    """Say whether a host block has masked cells, or NaN among 60 samples. It can miss gaps."""
    is_float = isinstance(block, np.ndarray) and block.dtype.kind == "f"
    return np.ma.is_masked(block) or (
        is_float and np.isnan(block.flat[:: block.size // 61 | 1]).any()
    )


def _completed(recipe: Recipe, block: Array) -> tuple[Array, Gaps | None]:
    return completed(block, recipe.axis, recipe.target, max(recipe.rank) if recipe.rank else None)
