"""Read a store back as any reader would, and compare it with its source."""

import dataclasses
import functools
from pathlib import Path

from tensorsketch.codec._settings import Settings

from .coding import Checking
from .errors import Errors
from .existing import Existing, with_step_axis
from .layers import Layers
from .passes import Passes
from .plan import Plan
from .sources import dense_field


def verify(passes: Passes, path: Path, dim: str) -> None:
    """Refuse a store that is not within its bounds. Along `dim`, the source is its last steps."""
    executor, source = passes.executor, passes.source
    store = executor.each(lambda: Existing(path))
    if lacking := source.variables.keys() - store.shapes.keys():
        raise ValueError(f"{path} has no variable {min(lacking)!r}, which the source has")
    coded = [key for key in source.variables if store.is_coded(key)]
    for key in [key for key in source.variables if key not in coded]:
        if not executor.once(functools.partial(store.ends_with, source, key, dim)):
            raise ValueError(f"{key} of {path} differs from the source's")
    with passes.progress(coded, "verifying") as watch:
        for key in coded:
            plan, layers = executor.each(functools.partial(_planned, passes, store, key, dim))
            tally = passes.fold(layers, functools.partial(Checking, path, plan), watch(key))
            executor.once(functools.partial(_judge, store, key, tally.errors))


def _planned(passes: Passes, store: Existing, key: str, dim: str) -> tuple[Plan, Layers]:
    stored, whole = store.catalogue.variables[key], store.shapes[key]
    variable = with_step_axis(passes.source.variables[key], stored, dim)
    field = dense_field(variable, key)
    blocks = field.blocks(field.axis) if None in field.shape else ()
    streamed = sum(block.shape[field.axis] for block in blocks)
    shape = tuple(streamed if n is None else n for n in field.shape)
    origin = tuple(n - m for n, m in zip(whole, shape, strict=False))
    apart = [n for own, n in zip(stored.axes, origin, strict=False) if own != dim or n < 0]
    if len(shape) != len(whole) or any(apart):
        raise ValueError(f"{key} is {whole} in {store.path}, but {shape} in the source")
    plan = dataclasses.replace(store.plan(key, variable, field, Settings(), 0), origin=origin)
    return plan, passes.layers(variable, field, plan)


def _judge(store: Existing, key: str, errors: Errors) -> None:
    if not errors.within(store.ledger.variables[key].bound):
        raise ValueError(
            f"{key} of {store.path} is not within its bound of the source: the largest error is "
            f"{errors.max_error:.4g}, and the RMSE {errors.rmse:.4g}"
        )
