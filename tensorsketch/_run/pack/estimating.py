"""A dry run: the sizes that several bounds would give, from a few chunks of each variable."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tensorsketch._base.arrays import CPU, box_at, on_host
from tensorsketch._data.field import WHOLE, Field
from tensorsketch._linalg.measures import Spread
from tensorsketch.codec._far import Census
from tensorsketch_backends import Array

from .creating import NewStore
from .layout import Index, Layers, cut_by
from .plan import Errors, Plan
from .profiles import profile_of
from .report import PackedVariable, PackReport
from .sources import dense_field
from .variation import layer_census

_LAYERS, _CHUNKS = 3, 2  # in a sample, and of each layer
_OF_THE_BOUND, _OF_THE_RANGE = (10, 3, 1, 0.3, 0.1), (1e-2, 1e-3, 1e-4, 1e-5)
_METADATA = 1300  # bytes for each variable, in its own file and in the root's


def estimated(name: str, store: NewStore, sizes: Mapping[str, int]) -> PackReport:
    """Return the report that packing is likely to give."""
    variables, left_out = {}, list(store.source.extras.left_out)
    sizes = {key: sizes[origin] for key, origin in store.origins.items()} | {"": sizes[""]}
    for key, variable in store.source.variables.items():
        before = None if None in variable.shape else sizes[key]
        raw, exact = variable.size * variable.dtype.itemsize, store.asked[key].exact
        own = PackedVariable(variable.shape, variable.dtype.name, before, raw, {}, exact, 0.0, 0.0)
        if key in store.tasks:
            field = dense_field(variable, key)
            own = _sampled(own, field, store.tasks[key].plan(field), sizes[key])
        variables[key] = own
    afters = [own.bytes_after for own in variables.values()]
    if None in afters:
        return PackReport(name, variables, None, None, dry_run=True, left_out=left_out)
    after = sum(filter(None, afters)) + _METADATA * len(variables)
    return PackReport(name, variables, sizes[""], after, dry_run=True, left_out=left_out)


def _sample_runs(layers: Layers) -> list[slice]:
    """Return where to take a layer: amid equal parts of the variable, or at a stream's start."""
    edges = layers.edges() if layers.repeatable else []
    count = len(edges) - 1
    if count < 1:  # it cannot be read again, or its length is not known
        return [WHOLE]
    middles = {(2 * part + 1) * count // (2 * _LAYERS) for part in range(_LAYERS)}
    return [slice(edges[n], edges[n + 1]) for n in sorted(middles)]


def _sample(field: Field, plan: Plan) -> tuple[list[tuple[Index, Array]], Census]:
    """Return streams' cells from all along a variable, after their starts, and a census."""
    axis, census, chunks = plan.layout.axis, Census(), []
    layers = Layers(field, axis, plan.layout.shards[axis])
    runs, rng = _sample_runs(layers), np.random.default_rng(0)
    count = _LAYERS * _CHUNKS // len(runs)  # with fewer layers, each gives more
    for run in runs:
        layer = on_host(next(layers.stored_blocks(axis, run, 0)))
        census = census.joined(layer_census(plan.conversion.source.encoding, layer))
        corner = tuple(run.start * (other == axis) for other in range(layer.ndim))
        parts = plan.parts(corner, layer.shape)
        each = len(parts) // len(list(cut_by(corner, layer.shape, plan.layout.chunks)))
        for at, shape in (parts[n] for n in rng.permutation(len(parts))[: count * each]):
            chunks.append((at, layer[box_at(np.subtract(at, corner).tolist(), shape)].copy()))
    return chunks, census


def _bounds_to_try(asked: float, spread: Spread) -> list[float]:
    """Return bounds around the one that was asked for, or else shares of the range; and then 0."""
    unit, factors = (asked, _OF_THE_BOUND) if asked else (spread.range, _OF_THE_RANGE)
    return list(dict.fromkeys([*(unit * factor for factor in factors), 0.0]))


def _profile(plan: Plan, starts: Sequence[Index], shares: Sequence[float]) -> dict[str, Any] | None:
    """Return the shares of the bound as a report has them. A step with no sample has 0."""
    found = plan.shares
    if plan.per:
        places = np.array(starts) * np.isin(np.arange(len(plan.dims)), plan.per)
        found = np.zeros(places.max(axis=0) + 1)
        np.maximum.at(found, tuple(places.T), shares)
    return profile.as_json() if (profile := profile_of(found, plan.dims)) else None


def _sampled(own: PackedVariable, field: Field, plan: Plan, source_bytes: int) -> PackedVariable:
    """Return a variable's report, with the sizes and errors that its sample suggests."""
    chunks, census = _sample(field, plan)
    shape = [n or field.expected for n in field.shape]
    cells = None if None in shape else math.prod(filter(None, shape))
    on_disk = field.name and field.repeatable
    per_cell = source_bytes / cells if cells and on_disk else field.dtype.itemsize
    shares, encoding = [plan.share_at(at) for at, _ in chunks], plan.conversion.source.encoding
    if plan.per:  # each stream of the sample stands for its step
        bounds = [plan.measured(layer_census(encoding, cells)).bound for _, cells in chunks]
        plan = dataclasses.replace(plan, bound=max(bounds))
        shares = [
            share * size / (plan.bound or 1) for share, size in zip(shares, bounds, strict=True)
        ]
    elif plan.target.relative:
        plan = plan.measured(census)
    asked, sample = plan.bound, [cells for _, cells in chunks]
    rows, found, per = [], own, _profile(plan, [at for at, _ in chunks], shares)
    for tried in _bounds_to_try(asked, census.spread):
        if plan.kind == "relative_error" and tried >= 1:
            continue
        with CPU.scope():
            pairs = zip(sample, np.multiply(tried, shares).tolist(), strict=True)
            coded = CPU.map(lambda pair: plan.coded(pair[0], pair[1], CPU), pairs)
        rate = sum(len(stream) for stream, _ in coded) / sum(chunk.size for chunk in sample)
        bound = {plan.kind: tried} if tried else {}
        after = cells and round(rate * cells)
        rows.append({"bound": bound, "bytes": after, "ratio": per_cell / rate})
        if tried == asked:
            largest, rmse, *_ = functools.reduce(Errors.joined, (errors for _, errors in coded))
            before = cells and round(per_cell * cells)
            found = PackedVariable(
                own.shape, field.dtype.name, before, after, bound, own.exact, largest, rmse, per=per
            )
    return dataclasses.replace(found, estimates=rows)
