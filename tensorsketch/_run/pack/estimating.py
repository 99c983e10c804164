"""A dry run: the sizes that several bounds would give, from a few chunks of each variable."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from tensorsketch._base.arrays import CPU, box_at, on_host
from tensorsketch._data.field import WHOLE, Field
from tensorsketch._linalg.measures import NO_LIMITS, Spread
from tensorsketch_backends import Array

from .coding import cut_by, layer_spread
from .creating import NewStore
from .errors import Errors
from .layers import Layers
from .plan import Plan
from .report import PackedVariable, PackReport
from .sources import dense_field

_LAYERS, _CHUNKS = 3, 2  # in a sample, and of each layer
_OF_THE_BOUND, _OF_THE_RANGE = (10, 3, 1, 0.3, 0.1), (1e-2, 1e-3, 1e-4, 1e-5)
_METADATA = 1300  # bytes for each variable, in its own file and in the root's


def estimated(name: str, store: NewStore, sizes: Mapping[str, int]) -> PackReport:
    """Return the report that packing is likely to give."""
    variables = {}
    for key, variable in store.source.variables.items():
        before, exact = sizes[key] if None not in variable.shape else None, store.asked[key].exact
        raw = variable.size * variable.dtype.itemsize
        own = PackedVariable(variable.shape, variable.dtype.name, before, raw, {}, exact, 0.0, 0.0)
        if key in store.coded:
            field = dense_field(variable, key)
            own = _sampled(own, field, store.plan(key, field), sizes[key])
        variables[key] = own
    afters = [own.bytes_after for own in variables.values()]
    if None in afters:
        return PackReport(name, variables, None, None, dry_run=True)
    after = sum(filter(None, afters)) + _METADATA * len(variables)
    return PackReport(name, variables, sizes[""], after, dry_run=True)


def _sample(field: Field, plan: Plan) -> tuple[list[Array], Spread]:
    """Return chunks from all along a variable, and the spread of their layers."""
    axis, spread, chunks = plan.layout.axis, Spread(limits=NO_LIMITS), []
    layers, rng = Layers(field, axis, plan.layout.shards[axis]), np.random.default_rng(0)
    edges = layers.edges() if field.repeatable else []
    middles = {(2 * n + 1) * (len(edges) - 1) // (2 * _LAYERS) for n in range(_LAYERS)}
    for run in [slice(*edges[n : n + 2]) for n in sorted(middles)] if edges else [WHOLE]:
        layer = on_host(next(layers.stored_blocks(axis, run, 0)))
        spread = spread.joined(layer_spread(plan.conversion.source, layer))
        parts = list(cut_by(plan.origin, layer.shape, plan.layout.chunks))
        count = _LAYERS * _CHUNKS // max(1, len(middles) * bool(edges))
        chunks += [layer[box_at(*parts[n])].copy() for n in rng.permutation(len(parts))[:count]]
    return chunks, spread


def _sampled(own: PackedVariable, field: Field, plan: Plan, source_bytes: int) -> PackedVariable:
    chunks, spread = _sample(field, plan)
    shape = [n or field.expected for n in field.shape]
    cells = None if None in shape else math.prod(filter(None, shape))
    per_cell = (
        source_bytes / cells if cells and field.name and field.repeatable else field.dtype.itemsize
    )
    asked = plan.asked.absolute(spread)
    others = (
        [asked * n for n in _OF_THE_BOUND] if asked else [spread.range * n for n in _OF_THE_RANGE]
    )
    rows, found = [], own
    for size in dict.fromkeys([*others, 0.0]):
        with CPU.scope():
            coded = CPU.map(functools.partial(plan.coded, size=size, backend=CPU), chunks)
        rate = sum(len(stream) for stream, _ in coded) / sum(chunk.size for chunk in chunks)
        bound, after = {plan.kind: size} if size else {}, cells and round(rate * cells)
        rows.append({"bound": bound, "bytes": after, "ratio": per_cell / rate})
        if size == asked:
            largest, rmse, _ = functools.reduce(Errors.joined, (errors for _, errors in coded))
            before = cells and round(per_cell * cells)
            found = PackedVariable(
                own.shape, field.dtype.name, before, after, bound, own.exact, largest, rmse
            )
    return dataclasses.replace(found, estimates=rows)
