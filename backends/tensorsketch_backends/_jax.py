"""The JAX back end. It has double precision only if JAX's x64 mode is on."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from ._memory import SparingBackend
from ._portable import NO_SECOND_DERIVATIVE, Array


@cache
def _change() -> Callable[[Array], Array]:
    import jax

    def refuse(*_: object) -> None:
        raise NotImplementedError(NO_SECOND_DERIVATIVE)

    change, last = (jax.custom_jvp(lambda array: jax.numpy.zeros_like(array)) for _ in range(2))
    last.defjvp(refuse)
    change.defjvp(lambda arrays, tangents: (last(*arrays), *tangents))
    return change


class JaxBackend(SparingBackend):
    """JAX on one device, with its operations run one by one."""

    @classmethod
    def of(cls, library: str, array: Array) -> Self:
        import jax

        if isinstance(array, jax.core.Tracer):  # it has no device yet
            with jax.ensure_compile_time_eval():
                array = jax.numpy.zeros(())
        return super().of(library, array)

    @classmethod
    def named(cls, library: str, device: str) -> Self:
        import jax

        platform, _, index = device.partition(":")
        try:
            return cls(library, jax.numpy, jax.devices(platform or None)[int(index or 0)])
        except (RuntimeError, IndexError, ValueError) as error:
            raise ValueError(f"jax cannot use device {device!r}: {error}") from error

    @cached_property
    def name(self) -> str:
        if not hasattr(self.device, "platform"):
            raise TypeError("a JAX array must be on one device, and not sharded")
        return f"jax:{self.device.platform}:{self.device.id}"

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        import jax

        precision = jax.default_matmul_precision("highest")
        with jax.default_device(self.device), precision, self.memory_errors():
            yield

    def is_traced(self, array: Array) -> bool:
        """Under `jit`, what is computed from an array that has values is traced too."""
        import jax

        return any(isinstance(a, jax.core.Tracer) for a in (array, jax.lax.neg(np.float32(0))))

    def is_recorded(self, array: Array) -> bool:
        return self.is_traced(array)

    def constant(self, array: Array) -> Array:
        import jax

        return jax.lax.stop_gradient(array)

    def change(self, array: Array) -> Array:
        return _change()(array)

    def wait(self) -> None:
        import jax

        jax.block_until_ready(jax.live_arrays())

    def supports(self, dtype: np.dtype[Any]) -> bool:
        import jax

        return dtype.char not in "gG" and jax.dtypes.canonicalize_dtype(dtype) == dtype

    def to_host(self, array: Array) -> Array:
        host = super().to_host(array)  # bfloat16 and float8 come in types that NumPy itself lacks
        return host.astype("float32", copy=False) if self.dtype_of(array) == "float32" else host

    def add_at(self, target: Array, at: tuple[int, ...], values: Array) -> Array:
        from jax import lax

        start = (*at, *[0] * (target.ndim - len(at)))
        box = lax.dynamic_slice(target, start, values.shape)
        return lax.dynamic_update_slice(target, box + values, start)

    def put(self, target: Array, places: Array, values: Array) -> Array:
        return target.at[places].set(values)

    def scatter_add(self, target: Array, rows: Array, values: Array) -> Array:
        return target.at[rows].add(values)

    def largest(self, array: Array) -> float:
        """On a CPU, its `max` may pass over NaN."""
        return float("nan") if self.xp.any(self.xp.isnan(array)) else super().largest(array)
