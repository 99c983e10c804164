"""The state of a run: a sketch, and an account of the cells that were missing."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, BadValue, as_array, inverse, on_host, working_dtype
from tensorsketch._base.errors import OBSERVED
from tensorsketch._base.stored import HOST, KINDS, Arrays, Fields, Stored
from tensorsketch._data.field import EntryField, Field
from tensorsketch._data.labels import Labels
from tensorsketch._data.mask import Mask
from tensorsketch._linalg.scaling import norm
from tensorsketch_backends import Array, Backend, Device, backend_of

from .filling import filled
from .plan import Plan

Part = tuple[tuple[int, ...], Array]  # a block, after the index of its first element


class Job(Stored, kind="Checkpoint"):
    """All or part of a run of `compress`. Parts merge, and a checkpoint is one saved.

    Missing cells are filled before the sketch sees them. Its tolerance is then tightened, so
    that it is relative to the observed cells alone.

    Attributes
    ----------
    done : int
        The slices taken.
    identity : str
        What a checkpoint knows its input by.
    home : str
        The device that it was on when it was saved.
    """

    home = "cpu"

    def __init__(self, plan: Plan, device: Device) -> None:
        self.plan, self.sketch, self.done, self.identity = plan, plan.new_sketch(device), 0, ""
        self.sketch._thrift = plan.thrift
        self._mask = Mask()
        self._frame: list[Array] = []
        self._filling = self._observed = 0.0  # norms, over the blocks with missing cells
        self._total = 0.0  # the norm of all that was sketched, unless the sketch knows it

    @property
    def _backend(self) -> Backend:  # type: ignore[override]
        return self.sketch._backend

    def placed(self, blocks: Iterable[Array], start: int) -> Iterable[Part]:
        """Yield consecutive blocks with their offsets, uploading ahead if that helps."""
        for block in self._backend.ahead(blocks):
            yield tuple(start * (m == self.plan.axis) for m in range(len(self.plan.shape))), block
            start += block.shape[self.plan.axis]

    def read(self, data: Field, share: slice, report: Callable[[int], Any] = int) -> Self:
        """Take a share of a source, and report the slices done after each block."""
        if isinstance(data, EntryField) and not data.small:
            for indices, values in data.entries():
                along = indices[:, self.plan.axis]
                own = (along >= share.start) & (share.stop is None or along < share.stop)
                self.sketch.add_entries(indices[own], values[own])
            return self
        for at, block in self.placed(data.blocks(self.plan.axis, share), share.start):
            report(self.take(at, block).done)
        return self

    def take(self, at: tuple[int, ...], block: Array) -> Self:
        """Sketch a block. Until a cell is missing, the sketch's own check is the only one."""
        if 0 in block.shape:
            return self
        try:
            if self._mask.pages or np.ma.is_masked(block):
                self._take_with_gaps(at, block)
            else:
                try:
                    self._feed(at, block)
                except BadValue:
                    self._take_with_gaps(at, block)
        except BadValue as error:
            index = tuple(a + i for a, i in zip(at, error.index, strict=True))
            raise BadValue("the source", error.value, index) from None
        self.done += block.shape[self.plan.axis]
        return self

    def _feed(self, at: tuple[int, ...], block: Array) -> None:
        try:
            self.plan.feed(self.sketch, block, at)
        except BadValue as error:
            index = tuple(error.index[mode] for mode in inverse(self.plan.order))
            raise BadValue(error.name, error.value, index) from None
        if self.plan.method != "incremental":
            self._total = math.hypot(self._total, norm(*as_array(block, "block")))

    def _completed(self, block: Array) -> tuple[Array, Array | None, Array]:
        """Return a block with no gaps, where it was, and on the host its gaps and its values."""
        origin = backend_of(block) or CPU
        host = on_host(block)
        values, missing = np.ma.getdata(host), np.ma.getmask(host)
        if values.dtype.kind in "fc":
            missing = missing | np.isnan(values)
        if not missing.any():
            return block, None, values
        rank = None if self.plan.rank is None else int(np.max(self.plan.rank))
        with CPU.scope():
            values = filled(values, missing, self.plan.axis, self.plan.tol, rank)
        if origin is not CPU:
            block = origin.from_host(values, working_dtype(values.dtype, origin))
        return values if origin is CPU else block, missing, values

    def _take_with_gaps(self, at: tuple[int, ...], block: Array) -> None:
        block, missing, values = self._completed(block)
        if missing is not None:
            filling, observed = (norm(CPU, values[cells]) for cells in (missing, ~missing))
            self._filling = math.hypot(self._filling, filling)
            self._observed = math.hypot(self._observed, observed)
            self._tighten(self._norm(), filling, observed)
            self._mask.add(missing, at, self.plan.axis)
        self._feed(at, block)

    def _norm(self) -> float:
        return self.sketch._norm() if self.plan.method == "incremental" else self._total

    def _tighten(self, *norms: float) -> float:
        """Return the observed share of the norm of some parts, and tell the sketch."""
        share, total = 1.0, math.hypot(*norms)
        if self._filling and total:
            rest = math.sqrt(max(0.0, 1 - 1e-5 - (self._filling / total) ** 2))
            share = min(1.0, max(rest, self._observed / total))
        if self.plan.method == "incremental":
            self.sketch._tol_share = share
        return share

    def merge(self, other: Self) -> Self:
        """Take in the part of the run that follows this one."""
        self._filling = math.hypot(self._filling, other._filling)
        self._observed = math.hypot(self._observed, other._observed)
        self._tighten(self._norm(), other._norm())
        self.sketch.merge(other.sketch)
        self._mask.extend(other._mask.pages, self.plan.axis)
        self._total, self.done = math.hypot(self._total, other._total), self.done + other.done
        return self

    def framed(self) -> Self:
        """End the first pass of Frequent Directions. Copies made after this project alike."""
        self._frame = self.sketch._frame()
        return self

    def reread(self, data: Field, share: slice) -> list[Any]:
        """Do `project` for a share of a source."""
        return self.project(self._backend.ahead(data.blocks(self.plan.axis, share)))

    def project(self, blocks: Iterable[Array]) -> list[Any]:
        """Do the second pass of Frequent Directions over some blocks."""
        gaps = bool(self._mask.pages)
        return self.sketch._project(
            self._frame, (self._completed(b)[0] if gaps else b for b in blocks)
        )

    def model(self, labels: Labels | None, projected: Sequence[Any] = ()) -> Any:
        """Return the model, with its mask, and its error over the observed cells."""
        share = self._tighten(self._norm())
        token = OBSERVED.set(share)
        try:
            model = self.plan.model(
                self.sketch, self.plan.tol and self.plan.tol * share, (self._frame, projected)
            )
        finally:
            OBSERVED.reset(token)
        model._labels = labels
        if self._mask.pages:
            model._mask, model.error = self._mask, model.error / share
            model.error_kind = model.error_kind.replace("exact", "bound")
        return model

    def _pack(self) -> tuple[Fields, Arrays]:
        fields, arrays = self.sketch._pack()
        own = {"plan": dataclasses.asdict(self.plan), "done": self.done, "identity": self.identity}
        own |= {"norms": (self._filling, self._observed, self._total), "kind": self.sketch._kind}
        own |= {"device": self.device, "share": getattr(self.sketch, "_tol_share", 1.0)}
        arrays |= {f"{HOST}frame_{i}": stack for i, stack in enumerate(self._frame)}
        return own | {"sketch": fields}, arrays | self._mask.pack()

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, backend: Backend) -> Self:
        plan: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in fields["plan"].items()}
        job = cls(Plan(**plan), None)
        job.sketch = KINDS[fields["kind"]]._unpack(fields["sketch"], arrays, backend)
        job.sketch._thrift = job.plan.thrift
        job.sketch._tol_share = checks.real("share", fields["share"])
        job.done, job.identity = checks.integer("done", fields["done"], 0), fields["identity"]
        job._filling, job._observed, job._total = map(float, fields["norms"])
        job._frame = [arrays[name] for name in sorted(arrays) if name.startswith(f"{HOST}frame_")]
        job.home = fields["device"]
        job._mask = Mask.unpack(arrays, len(job.plan.shape))
        return job
