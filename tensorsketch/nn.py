"""Layers for PyTorch: the t-product, compact bilinear pooling, and tensor regression.

They read no values, so NaN passes through them. Transforms and sums over buckets have no form in
half precision: they are done in float32, and the result has the input's or autocast's type.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU
from tensorsketch._base.optional import require
from tensorsketch.count._hashing import check_sizes, combined, hashes, operand_seed
from tensorsketch.count._kernels import (
    convolved_rows,
    convolved_tucker,
    hash_axis,
    hash_modes,
    tucker_inner,
)
from tensorsketch.tubal._matrices import Recorded, TransformLike, check_transform, named_matrices
from tensorsketch.tubal._transform import Transform
from tensorsketch_backends import Backend, backend_of
from tensorsketch_backends._gradients import differentiable

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch")

__all__ = ["CompactBilinearPooling", "SketchedTensorRegression", "TensorRegression", "TubalLinear"]

Device: TypeAlias = "torch.device | str | int | None"
Kernel = TypeVar("Kernel", bound=Callable[..., torch.Tensor])


def _in_graph(kernel: Kernel) -> Kernel:
    """Mark a function of tensors that the compiler, and a strict export, are to run and record."""
    return torch.compiler.allow_in_graph(differentiable(kernel))


class TubalLinear(torch.nn.Module):
    """A linear layer under the t-product: `tprod(input, weight) + bias`.

    The input is (..., rows, *tubes), and the output (..., columns, *tubes). The weight is
    (rows, columns, *tubes), which is the tubes' size times less than a dense layer's.

    Parameters
    ----------
    rows, columns : int
    tubes : int or tuple
    transform : "dft", "dct" or a real matrix, or one for each tube axis, optional
        By default "dft", or "dct" if it is learned. Matrices are `transform_0` and so on.
    learn_transform : bool
        Make the matrices parameters, which start as `transform`.
    bias : bool
    device, dtype : optional

    References
    ----------
    Newman, Horesh, Avron and Kilmer (2018), Stable tensor neural networks for rapid deep learning.

    Examples
    --------
    >>> tuple(TubalLinear(8, 3, 8)(torch.ones(5, 8, 8)).shape)
    (5, 3, 8)
    """

    def __init__(
        self,
        rows: int,
        columns: int,
        tubes: int | Sequence[int],
        *,
        transform: TransformLike | None = None,
        learn_transform: bool = False,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.rows, self.columns = checks.integer("rows", rows), checks.integer("columns", columns)
        self.tubes = (
            _fixed(tubes) if checks.is_sequence(tubes) else (checks.integer("tubes", tubes),)
        )
        shape = (self.rows, self.columns, *self.tubes)
        self.weight = _parameter(shape, device, dtype)
        self.bias = _parameter(shape[1:], device, dtype) if bias else None
        name = check_transform(
            ("dct" if learn_transform else "dft") if transform is None else transform, self.tubes
        )
        if isinstance(name, str):
            checks.choice("transform", name, ("dct",) if learn_transform else ("dft", "dct"))
        if isinstance(name, str) and learn_transform:
            name = tuple(named_matrices(name, (length,), False)[0] for length in self.tubes)
        domain = Transform(CPU, name, self.tubes, np.dtype(float))
        if domain.dtype.kind == "c" and not self.weight.is_complex():
            raise ValueError("a complex transform needs a complex dtype: for the DFT, give 'dft'")
        self.transform = (
            name if isinstance(name, str) else "learned" if learn_transform else "matrix"
        )
        self._first_matrices, self._gain = domain.given, domain.gain
        self._matrix_names = tuple(f"transform_{axis}" for axis in range(len(domain.given)))
        for key, matrix in zip(self._matrix_names, domain.given, strict=True):
            if learn_transform:
                self.register_parameter(key, _parameter(matrix.shape, device, dtype))
            else:
                self.register_buffer(key, torch.empty(matrix.shape, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw weights that scale the input as those of `torch.nn.Linear` do."""
        limit = 1 / math.sqrt(self.rows * self._gain)
        for parameter in (self.weight, self.bias):
            if parameter is not None:
                torch.nn.init.uniform_(parameter, -limit, limit)
        with torch.no_grad():
            for key, matrix in zip(self._matrix_names, self._first_matrices, strict=True):
                getattr(self, key).copy_(torch.tensor(matrix))

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        """Return (..., columns, *tubes): each sample's t-product with the weight, plus the bias."""
        lead = _leading_axes(batch, (self.rows, *self.tubes))
        samples, weight = _widened(batch.reshape(-1, self.rows, *self.tubes), self.weight)
        matrices = [getattr(self, key).to(weight.dtype) for key in self._matrix_names]
        result = _tubal_product(samples, weight, self.transform, matrices)
        result = result if self.bias is None else result + self.bias
        return _narrowed(result.reshape(*lead, self.columns, *self.tubes), batch, self.weight)

    def extra_repr(self) -> str:
        """Return the layer's settings, as text for its `repr`."""
        return f"{self.rows}, {self.columns}, tubes={self.tubes}, transform={self.transform!r}"


@_in_graph
def _tubal_product(
    samples: torch.Tensor, weight: torch.Tensor, name: str, matrices: list[torch.Tensor]
) -> torch.Tensor:
    backend = _backend(weight)
    if not samples.shape[0]:  # an FFT takes no empty batch
        return torch.einsum("bi...,ij...->bj...", samples, weight)
    with backend.scope():
        transform = Recorded.unchecked(backend, matrices) if matrices else name
        return Transform.of(backend, transform, weight).product(samples, weight)


class _Hashing(torch.nn.Module):
    """A layer whose hashes follow from a seed, which is part of its `state_dict`."""

    seed: int

    def get_extra_state(self) -> torch.Tensor:
        """Return the seed for `state_dict`, as a tensor of its high and low 32 bits."""
        return torch.tensor(divmod(self.seed, 1 << 32), device="cpu")

    def set_extra_state(self, state: torch.Tensor | dict[str, int]) -> None:
        """Take the seed from what `get_extra_state` returned."""
        if isinstance(state, dict):  # as version 0.2.0 has it
            self.seed = checks.seed(state["seed"])
        else:
            high, low = (checks.integer("the stored seed", half, 0) for half in state.tolist())
            self.seed = checks.seed(high << 32 | low)

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)  # type: ignore[arg-type]
        if name == "seed":  # a compiler keeps text fixed, but may trace a number
            self._seed_text = str(value)

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state | {"_seed_text": str(state["seed"])})


class CompactBilinearPooling(_Hashing):
    """The count sketch of the outer product of two vectors, which is never formed.

    The inputs are (..., first) and (..., second), and the output is (..., size). For each pair it
    is the table of `ts.count.outer(x, y, size, seed=seed)`. For an image, put the channels last,
    and sum the output over the positions.

    Parameters
    ----------
    first, second, size : int
    seed : int
        It is part of `state_dict`.
    device, dtype : optional
        The layer has no weights, so they change nothing: the output follows the input.

    References
    ----------
    Gao, Beijbom, Zhang and Darrell (2016), Compact bilinear pooling.

    Examples
    --------
    >>> tuple(CompactBilinearPooling(512, 300, 1000)(torch.ones(5, 512), torch.ones(5, 300)).shape)
    (5, 1000)
    """

    def __init__(
        self,
        first: int,
        second: int,
        size: int,
        *,
        seed: int = 0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.first, self.second = checks.integer("first", first), checks.integer("second", second)
        self.size, self.seed = checks.integer("size", size), checks.seed(seed)
        check_sizes(self.size, 1)

    def forward(self, x: torch.Tensor, y: torch.Tensor | None = None) -> torch.Tensor:
        """Return the sketch (..., size) of each pair. With no `y`, `x` is paired with itself."""
        y = x if y is None else y
        lead = torch.broadcast_shapes(
            _leading_axes(x, (self.first,)), _leading_axes(y, (self.second,))
        )
        rows = [side.expand(*lead, -1).reshape(-1, side.shape[-1]) for side in _widened(x, y)]
        return _narrowed(_pooled(rows, self.size, self._seed_text).reshape(*lead, self.size), x, y)

    def extra_repr(self) -> str:
        """Return the layer's settings, as text for its `repr`."""
        return f"{self.first}, {self.second}, size={self.size}"


@_in_graph
def _pooled(rows: list[torch.Tensor], size: int, seed: str) -> torch.Tensor:
    backend, size = _backend(rows[0]), int(size)
    if not rows[0].shape[0]:
        return sum(side.sum(1, keepdim=True) for side in rows) * rows[0].new_zeros(size)
    found = [
        hashes(operand_seed(int(seed), place), 0, 0, np.arange(int(side.shape[1])), size)
        for place, side in enumerate(rows)
    ]
    with backend.scope():
        return convolved_rows(backend, rows, found, size)


class TensorRegression(torch.nn.Module):
    """A linear map of tensors whose weight has Tucker form (Kossaifi et al., 2017).

    Parameters
    ----------
    shape : tuple
        Of one sample. The input is (batch, *shape), and the output (batch, outputs).
    outputs : int
    rank : int, or one for each mode and then one for the outputs
    bias : bool
    device, dtype : optional

    Examples
    --------
    >>> tuple(TensorRegression((8, 8), 10, rank=4)(torch.ones(5, 8, 8)).shape)
    (5, 10)
    """

    def __init__(
        self,
        shape: Sequence[int],
        outputs: int,
        rank: checks.PerMode,
        *,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.shape = _fixed(shape)
        sides = (*self._sides(), checks.integer("outputs", outputs))
        ranks = checks.cut(checks.per_mode("rank", rank, len(sides)), sides)
        self.core = _parameter(ranks, device, dtype)
        self.factors = torch.nn.ParameterList(
            _parameter(size, device, dtype) for size in zip(sides, ranks, strict=True)
        )
        self.bias = _parameter(sides[-1:], device, dtype) if bias else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw a normal core and orthonormal factors, and set the bias to 0."""
        with torch.no_grad():
            self.core.normal_().div_(math.sqrt(math.prod(self.core.shape[:-1])))
            for factor in self.factors:
                factor.copy_(torch.nn.init.orthogonal_(torch.empty_like(_widened(factor)[0].real)))
            if self.bias is not None:
                self.bias.zero_()

    def _sides(self) -> tuple[int, ...]:
        return self.shape

    def _regress(self, batch: torch.Tensor) -> torch.Tensor:
        return _inner_products(batch, self.core, list(self.factors))

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        """Return (batch, outputs): each sample's inner products with the weight, plus the bias."""
        if len(_leading_axes(batch, self.shape)) != 1:
            raise ValueError(f"the input is {tuple(batch.shape)}, not a batch of {self.shape}")
        if not batch.shape[0]:  # a sketch takes no empty batch, so one sample of zeros stands in
            return self(batch.sum(0, keepdim=True))[:0]
        result = self._regress(batch)
        return result if self.bias is None else result + self.bias.to(result.dtype)

    def extra_repr(self) -> str:
        """Return the layer's settings, as text for its `repr`."""
        return f"shape={self.shape}, rank={tuple(self.core.shape)}"


@_in_graph
def _inner_products(
    batch: torch.Tensor, core: torch.Tensor, factors: list[torch.Tensor]
) -> torch.Tensor:
    return tucker_inner(_backend(batch), batch, core, factors)


class SketchedTensorRegression(TensorRegression, _Hashing):
    """Tensor regression between the count sketches of the input and of the weight.

    The factors are learned in their sketched form, so they have `size` rows. The seed is
    part of `state_dict`.

    Parameters
    ----------
    shape, outputs, rank, bias, device, dtype
        As for `TensorRegression`.
    size : int, or for "mts" one for each mode, with None to leave it unhashed
    method : {"mts", "cts"}
        "mts" hashes each mode by itself, as in the paper's equation 3; unlike its equation 8,
        it leaves the ranks unhashed. "cts" hashes all modes into one vector, and convolves the
        factors, as in equation 7.
    seed : int

    Examples
    --------
    >>> tuple(SketchedTensorRegression((512, 7, 7), 10, 4, size=(32, None, None)).factors[0].shape)
    (32, 4)
    """

    def __init__(
        self,
        shape: Sequence[int],
        outputs: int,
        rank: checks.PerMode,
        size: int | Sequence[int | None],
        *,
        method: str = "mts",
        seed: int = 0,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.method, self.seed = checks.choice("method", method, ("mts", "cts")), checks.seed(seed)
        given = size if method == "mts" else checks.integer("size", size)
        self.size = check_sizes(given, len(_fixed(shape)))
        super().__init__(shape, outputs, rank, bias=bias, device=device, dtype=dtype)

    def _sides(self) -> tuple[int, ...]:
        return tuple(size or n for size, n in zip(self.size, self.shape, strict=True))

    def _regress(self, batch: torch.Tensor) -> torch.Tensor:
        if self.method == "mts":
            sketches = _hashed_modes(_widened(batch)[0], list(self.size), self._seed_text)
            return super()._regress(sketches.to(batch.dtype))
        samples, core, *factors = _widened(batch, self.core, *self.factors)
        return _narrowed(_convolved(samples, core, factors, self._seed_text), batch, self.core)

    def extra_repr(self) -> str:
        """Return the layer's settings, as text for its `repr`."""
        return f"{super().extra_repr()}, size={self.size}, method={self.method!r}"


@_in_graph
def _hashed_modes(batch: torch.Tensor, sizes: list[int | None], seed: str) -> torch.Tensor:
    with (backend := _backend(batch)).scope():
        return hash_modes(backend, batch, sizes, int(seed))


@_in_graph
def _convolved(
    batch: torch.Tensor, core: torch.Tensor, factors: list[torch.Tensor], seed: str
) -> torch.Tensor:
    (*inner, last), size = factors, int(factors[0].shape[0])
    modes = enumerate(batch.shape[1:])
    whole = combined(
        [hashes(int(seed), mode, 0, np.arange(int(n)), size) for mode, n in modes], size
    )
    with (backend := _backend(batch)).scope():
        sketch = hash_axis(backend, batch.flatten(1), 1, whole, size)
        return sketch @ convolved_tucker(backend, core, inner) @ last.T


def _backend(tensor: torch.Tensor) -> Backend:
    backend = backend_of(tensor)
    assert backend is not None
    return backend


def _parameter(
    shape: Sequence[int], device: Device, dtype: torch.dtype | None
) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.empty(tuple(shape), device=device, dtype=dtype))


def _leading_axes(batch: torch.Tensor, sample: tuple[int, ...]) -> tuple[int, ...]:
    """Check that an input ends in the shape of a sample, and return the lengths before that."""
    if not isinstance(batch, torch.Tensor):
        raise TypeError(f"the input must be a torch.Tensor, not {type(batch).__name__}")
    if tuple(batch.shape[-len(sample) :]) != sample:
        raise ValueError(f"the input is {tuple(batch.shape)}, not a batch of {sample}")
    return tuple(batch.shape[: -len(sample)])


def _widened(*tensors: torch.Tensor) -> list[torch.Tensor]:
    """Return tensors in one type, of at least single precision."""
    dtype = torch.float32
    for tensor in tensors:
        dtype = torch.promote_types(dtype, tensor.dtype)
    return [tensor.to(dtype) for tensor in tensors]


def _narrowed(result: torch.Tensor, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """Return a result in the type that a matrix product of two tensors would have."""
    kind, dtype = result.device.type, torch.promote_types(first.dtype, second.dtype)
    if result.dtype == torch.float32 and kind != "meta" and torch.is_autocast_enabled(kind):
        return result.to(torch.get_autocast_dtype(kind))
    return result.to(dtype) if dtype.is_floating_point else result


def _fixed(shape: Sequence[object]) -> tuple[int, ...]:
    return checks.per_mode("shape", shape, len(checks.shape(shape, min_order=1)))
