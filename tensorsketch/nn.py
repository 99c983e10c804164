"""Tensor regression layers for PyTorch, with and without a count sketch of their input."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.optional import require
from tensorsketch.count._hashing import check_sizes, combined, hashes
from tensorsketch.count._kernels import convolved_tucker, hash_axis, tucker_inner
from tensorsketch_backends import Backend, backend_of

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch")

__all__ = ["SketchedTensorRegression", "TensorRegression"]


class TensorRegression(torch.nn.Module):
    """A linear map of tensors whose weight has Tucker form (Kossaifi et al., 2017).

    Parameters
    ----------
    shape : tuple
        Of one sample. The input is (batch, *shape), and the output (batch, outputs).
    outputs : int
    rank : int, or one for each mode and then one for the outputs
    bias : bool

    Examples
    --------
    >>> tuple(TensorRegression((8, 8), 10, rank=4)(torch.ones(5, 8, 8)).shape)
    (5, 10)
    """

    def __init__(
        self, shape: Sequence[int], outputs: int, rank: checks.PerMode, *, bias: bool = True
    ) -> None:
        super().__init__()
        self.shape = _fixed(shape)
        sides = (*self._sides(), checks.integer("outputs", outputs))
        ranks = checks.cut(checks.per_mode("rank", rank, len(sides)), sides)
        self.core = torch.nn.Parameter(torch.randn(ranks) / math.sqrt(math.prod(ranks[:-1])))
        self.factors = torch.nn.ParameterList(
            torch.nn.init.orthogonal_(torch.empty(size)) for size in zip(sides, ranks, strict=True)
        )
        self.bias = torch.nn.Parameter(torch.zeros(outputs)) if bias else None

    def _sides(self) -> tuple[int, ...]:
        return self.shape

    def _regress(self, backend: Backend, batch: "torch.Tensor") -> "torch.Tensor":
        return tucker_inner(backend, batch, self.core, list(self.factors))

    def forward(self, batch: "torch.Tensor") -> "torch.Tensor":
        """Return each sample's inner products with the weight, plus the bias."""
        backend = backend_of(batch)
        if backend is None or not isinstance(batch, torch.Tensor):
            raise TypeError(f"the input must be a torch.Tensor, not {type(batch).__name__}")
        if tuple(batch.shape[1:]) != self.shape or not len(batch):
            raise ValueError(f"the input is {tuple(batch.shape)}, not a batch of {self.shape}")
        result = self._regress(backend, batch)
        return result if self.bias is None else result + self.bias

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={tuple(self.core.shape)}"


class SketchedTensorRegression(TensorRegression):
    """Tensor regression between the count sketches of the input and of the weight.

    The factors are learned in their sketched form, so they have `size` rows. The seed is
    part of `state_dict`.

    Parameters
    ----------
    shape, outputs, rank, bias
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
    ) -> None:
        self.method, self.seed = checks.choice("method", method, ("mts", "cts")), checks.seed(seed)
        given = size if method == "mts" else checks.integer("size", size)
        self.size = check_sizes(given, len(_fixed(shape)))
        super().__init__(shape, outputs, rank, bias=bias)

    def _sides(self) -> tuple[int, ...]:
        return tuple(size or n for size, n in zip(self.size, self.shape, strict=True))

    def _regress(self, backend: Backend, batch: "torch.Tensor") -> "torch.Tensor":
        modes, sides = enumerate(zip(self.shape, self.size, strict=True)), self._sides()
        found = [hashes(self.seed, mode, 0, np.arange(n), size) for mode, (n, size) in modes]
        given, exact = batch.dtype, torch.promote_types(batch.dtype, torch.float32)
        # Sums over buckets and FFTs have no form in half precision.
        with torch.autocast(batch.device.type, enabled=False):
            if self.method == "cts":
                *inner, last = self.factors
                whole = combined(found, sides[0])
                sketch = hash_axis(backend, batch.flatten(1).to(exact), 1, whole, sides[0])
                core, *inner = (part.to(exact) for part in (self.core, *inner))
                result = sketch @ convolved_tucker(backend, core, inner) @ last.T.to(exact)
                return result.to(given)
            for mode, size in enumerate(self.size):
                if size is not None:
                    batch = hash_axis(backend, batch.to(exact), mode + 1, found[mode], size)
        return super()._regress(backend, batch.to(given))

    def get_extra_state(self) -> dict[str, int]:
        return {"seed": self.seed}

    def set_extra_state(self, state: dict[str, int]) -> None:
        self.seed = checks.seed(state["seed"])

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, size={self.size}, method={self.method!r}"


def _fixed(shape: Sequence[int]) -> tuple[int, ...]:
    return checks.per_mode("shape", shape, len(checks.shape(shape, min_order=1)))
