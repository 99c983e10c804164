"""How one variable is coded, the coding of one of its chunks, and the errors that this leaves."""

import dataclasses
import math
import sys
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tensorsketch._base.arrays import CPU, epsilon, on_host, working_dtype
from tensorsketch._data.encoding import Encoding
from tensorsketch._linalg.scaling import flushed_below, norm
from tensorsketch._linalg.target import Target
from tensorsketch.codec._bound import distances
from tensorsketch.codec._far import Census
from tensorsketch.codec._functions import encode_with
from tensorsketch.codec._quantiser import sample_of
from tensorsketch.codec._settings import Settings
from tensorsketch.io._series.conforming import Conversion
from tensorsketch.io._stores.grid import Naming
from tensorsketch_backends import Array, Backend, backend_of

from .exact import looks_like_labels
from .keeping import kept_codes, lost_value
from .layout import Index, Layout, cut_by

_SAMPLE = 4096  # cells of a chunk
_ANY_ERROR = 1e30  # a finite bound for a chunk that holds only gaps
_CHUNK_BLOCKS = 2  # working blocks: a larger chunk is not held whole on a device


class Errors(NamedTuple):
    """The largest error and the RMSE, over so many cells that are finite.

    About `zeros` of them were 0, and about `moved_zeros` of those no longer are.
    """

    max_error: float = 0.0
    rmse: float = 0.0
    cells: int = 0
    zeros: float = 0.0
    moved_zeros: float = 0.0

    def joined(self, other: "Errors") -> "Errors":
        """Return the errors over both sets of cells."""
        cells = self.cells + other.cells
        parts = (part.rmse * math.sqrt(part.cells / cells) for part in (self, other) if part.cells)
        zeros = self.zeros + other.zeros, self.moved_zeros + other.moved_zeros
        return Errors(max(self.max_error, other.max_error), math.hypot(*parts), cells, *zeros)


def errors_between(truth: Array, found: Array) -> Errors:
    """Compare decoded values. A gap in only one of them is an infinite error."""
    if not truth.ndim:
        truth, found = np.atleast_1d(truth, found)
    backend, cells = backend_of(truth) or CPU, math.prod(truth.shape)
    dtype = backend.dtype_of(truth)
    if backend != backend_of(found) or (dtype.kind not in "fc" and backend is not CPU):
        return errors_between(on_host(truth), on_host(found))
    xp, other = backend.xp, backend.dtype_of(found)
    if dtype.kind in "iu" and dtype == other:
        gaps = distances(truth, found)
    else:
        working = working_dtype(np.result_type(dtype, other), backend)
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = xp.abs(backend.cast(truth, working) - backend.cast(found, working))
    largest = backend.largest(gaps)
    if not math.isfinite(largest):
        same = (truth == found) | (xp.isnan(truth) & xp.isnan(found))
        gaps = xp.where(same, xp.zeros_like(gaps), gaps)
        cells = int(xp.count_nonzero(xp.isfinite(truth)))
        if not math.isfinite(largest := backend.largest(gaps)):
            return Errors(math.inf, math.inf, cells or 1)
    least = flushed_below(backend, backend.dtype_of(gaps))
    if (
        least
        and largest < least / epsilon(working)
        and (wide := backend.widest(working)) != working
    ):
        # The device took small errors as 0.
        return errors_between(backend.load(truth, wide), backend.load(found, wide))
    return Errors(largest, norm(backend, gaps) / math.sqrt(cells) if largest else 0.0, cells)


@dataclasses.dataclass(frozen=True)
class Plan:
    """How one variable is coded.

    Attributes
    ----------
    asked : Settings
        Its target, as the user gave it, and the effort.
    bound : float
        The target in the data's units, or as a share of each value.
        With `by_layer` it is a ceiling: each layer is measured.
    origin : tuple
        Where the source's first cell goes: past what the store has already, if it is appended to.
    fills : tuple
        Far codes that no attribute declares as missing. They are kept exactly.
    by_name : bool
        Whether the user named the variable with its bound. If not, labels are looked for.
    naming : Naming
        Of its shards.
    revision : int
        Above the store's, if its streams are to replace some that readers see until the end.
    steps_apart : int or None
        An axis along which each step gets streams of its own.
    per : tuple
        The axes along which each step is to be measured by itself.
    shares : array or None
        Of `bound`, for each step along some axes. They broadcast to the store's variable.
    dims : tuple
        The names of its axes, if it is new.
    source_step : float
        Between the codes of the source's most coarsely packed file, or 0.
    """

    key: str
    layout: Layout
    conversion: Conversion
    asked: Settings
    bound: float
    origin: Index
    by_layer: bool = False
    fills: tuple[float, ...] = ()
    by_name: bool = False
    naming: Naming = dataclasses.field(default_factory=Naming)
    revision: int = 0
    steps_apart: int | None = None
    per: tuple[int, ...] = ()
    shares: Array | None = None
    dims: tuple[str, ...] = ()
    source_step: float = 0.0

    @property
    def encoding(self) -> Encoding:
        """How the store's codes are decoded, with the far ones as missing."""
        store = self.conversion.target.encoding
        return dataclasses.replace(store, fills=tuple(sorted({*store.fills, *self.fills})))

    @property
    def target(self) -> Target:
        """The error that was asked for."""
        return self.asked.target

    @property
    def kind(self) -> str:
        """The name of `bound`."""
        return self.target.kind

    def measured(self, census: Census) -> "Plan":
        """Return the plan with its relative bound as an absolute one, for data with this census."""
        fills = {*self.fills, *(census.fills if self.conversion.keeps_codes else ())}
        bound = min(self.bound, self.target.absolute(census.spread))
        return dataclasses.replace(self, bound=bound, fills=tuple(sorted(fills)))

    def measured_per(self, censuses: Mapping[Index, Census]) -> "Plan":
        """Do `measured` for each step, given their censuses by their places along `per`."""
        plans = {place: self.measured(census) for place, census in censuses.items()}
        bounds = np.zeros(np.max(list(plans), axis=0) + 1)
        for place, plan in plans.items():
            bounds[place] = plan.bound
        bounds = bounds * (1 if self.shares is None else self.shares)
        fills = tuple(sorted({fill for plan in plans.values() for fill in plan.fills}))
        loosest = float(bounds.max())
        return dataclasses.replace(self, bound=loosest, fills=fills, shares=bounds / (loosest or 1))

    def parts(self, corner: Index, shape: Sequence[int]) -> list[tuple[Index, Index]]:
        """Return the start and the shape of each stream of a box of the store."""
        lengths = () if self.shares is None else self.shares.shape
        apart = {self.steps_apart, *self.per, *(a for a, n in enumerate(lengths) if n > 1)}
        sides = [1 if axis in apart else n for axis, n in enumerate(self.layout.chunks)]
        return list(cut_by(corner, shape, sides))

    def share_at(self, start: Index) -> float:
        """Return the share of the bound that the stream which starts there may use."""
        if self.shares is None:
            return 1.0
        return float(self.shares[tuple(np.minimum(start, np.subtract(self.shares.shape, 1)))])

    def for_codes(self, bound: float) -> Settings:
        """Return the codec's settings, for an absolute bound in the data's units."""
        store = self.encoding
        bound = max(0.0, bound) / abs(store.scale)
        largest, rmse = (None, bound) if self.kind == "rmse" else (bound, None)
        limits = store.low, store.high
        return Settings.checked(largest, rmse, None, None, self.asked.effort, store.fills, limits)

    def _lossy(self, bound: float, truth: Array) -> Settings:
        """Return the settings for the codes of some values, with room for their unpacking."""
        store = self.encoding
        keep = kept_codes(self.asked.keep, self.conversion.target, truth, self.source_step)
        if self.kind != "relative_error":
            settings = self.for_codes(bound - _rounding(store, truth))
        elif store.offset:  # a share of a code is then no share of its value
            sizes = abs(on_host(truth))
            least = float(sizes.min(initial=sys.float_info.max, where=np.isfinite(sizes)))
            settings = self.for_codes(min(bound * least - _rounding(store, truth), _ANY_ERROR))
        else:
            share = bound - (3 * epsilon(store.unpacked) if store.unpacked else 0)
            target = Target(max_error=max(0.0, share), relative_to="value")
            settings = dataclasses.replace(self.for_codes(0), target=target)
        return dataclasses.replace(settings, keep=keep)

    def _after_conversion(self, truth: Array, values: Array, bound: float) -> float:
        """Return what is left of the bound once values are rounded to the store's codes."""
        spent = rounding_error(self.kind, truth, values)
        if not spent <= bound:
            raise ValueError(
                f"{self.key} does not fit the store: its type and packing there would add an "
                f"error of {spent:.3g}, past the bound of {bound:.3g}"
            )
        if (value := lost_value(self.asked.keep, self.conversion, truth, values)) is not None:
            raise ValueError(
                f"{self.key} does not fit the store: its type and packing there would not "
                f"keep the value {value:g}"
            )
        return (bound - spent) / (1 + spent * (self.kind == "relative_error"))

    def coded(self, stored: Array, bound: float, backend: Backend) -> tuple[bytes, Errors]:
        """Return the stream of some of the source's stored values, and its errors."""
        try:
            codes, truth = self.conversion(stored)
        except ValueError as error:
            raise ValueError(f"{self.key} does not fit the store: {error}") from None
        store, found = self.encoding, [Errors()]
        if truth is not None:  # it was rounded to the store's codes, which spends some of the bound
            values = store.decode(codes, quietly=True)
            found[0] = errors_between(truth, values)
            bound = self._after_conversion(truth, values, bound)
        if not bound or (not self.by_name and looks_like_labels(codes, store)):
            if bound and truth is None:  # these cells count in the variable's RMSE
                values = store.decode(on_host(codes), quietly=True)
                found[0] = Errors(cells=int(np.count_nonzero(np.isfinite(values))))
            return encode_with(self.for_codes(0), on_host(codes)), found[0]
        fits = not backend.distant or codes.nbytes <= _CHUNK_BLOCKS * backend.block_bytes
        is_on_host = isinstance(codes, np.ndarray)
        if is_on_host and fits and codes.dtype.kind != "u" and backend.supports(codes.dtype):
            codes = backend.load(codes, codes.dtype)  # or else it crosses a tile at a time
        truth = store.decode(codes, quietly=True) if truth is None else truth

        def measure(decoded: Array) -> None:
            values = store.decode(decoded, quietly=True)
            found[0] = _with_zeros(errors_between(truth, values), truth, values)

        return encode_with(self._lossy(bound, truth), codes, measure, backend), found[0]


def _with_zeros(errors: Errors, truth: Array, found: Array) -> Errors:
    """Add the counts of zeros, which are estimated from a sample."""
    before, after = (sample_of(backend_of(own) or CPU, own, _SAMPLE) == 0 for own in (truth, found))
    zeros, moved = (math.prod(truth.shape) * float(own.mean()) for own in (before, before & ~after))
    return errors._replace(zeros=zeros, moved_zeros=moved)


def rounding_error(kind: str, truth: Array, found: Array) -> float:
    """Return the error that a kind of bound limits. A gap in only one of them is infinite."""
    if kind != "relative_error":
        return float(getattr(errors_between(truth, found), kind))
    truth, found = on_host(truth), on_host(found)
    same = (truth == found) | (np.isnan(truth) & np.isnan(found))
    wide = truth[~same].astype(np.result_type(truth, float))
    with np.errstate(all="ignore"):
        shares = abs(found[~same] - wide) / abs(wide)
    return float(np.where(np.isnan(shares), np.inf, shares).max(initial=0))


def _rounding(encoding: Encoding, values: Array) -> float:
    """Return how much further apart unpacking may put two values, in any precision it is done."""
    if encoding.unpacked is None:
        return 0.0
    xp = (backend_of(values) or CPU).xp
    sizes = xp.abs(values)
    peak = float(xp.max(xp.where(xp.isfinite(sizes), sizes, xp.zeros_like(sizes))))
    return 3 * epsilon(encoding.unpacked) * (peak + abs(encoding.offset))
