"""Transforms of the tubes, to and from stacks of frontal slices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import numpy as np

from tensorsketch._base.arrays import DType, epsilon, real_dtype
from tensorsketch._linalg.multilinear import row_products
from tensorsketch._linalg.scaling import normalise
from tensorsketch_backends import Array, Backend

from ._matrices import (
    Checked,
    Pairs,
    Recorded,
    from_gram,
    gauss_matrices,
    inverted,
    is_named,
    named_matrices,
    tube_gram,
)

Slices: TypeAlias = list[Array]
"""A tensor in the transform's domain: one or two stacks (slices, rows, columns).

Real data under the DFT has a stack of the slices that are real, and a stack with one of
each conjugate pair. Factors of the first stay real, so results are real by construction.
"""

# Tubes up to this long are transformed faster by a matrix product. But a CPU's FFT along one axis
# is faster from so many bytes on, if the length has only small factors.
_LONGEST_PRODUCT, _FFT_BYTES, _SMALL_PRIMES = 160, 96, 2 * 3 * 5 * 7 * 11
_GAUSS_PAYS = 2  # multiplications for each cell, over the tubes' length, from which it saves time
FACTORISING = 64  # bytes that take as long to copy as a cell takes to factorise
_SMALL_BYTES = 3 << 19  # a tensor that is transformed before a thread would have started
_MANY_PIECES = 4  # for each thread
_NEARLY_UNITARY = 1.1  # a condition number that rounding a unitary matrix by hand may give


class Transform:
    """One transform, for tubes of one shape and type on one device.

    A tensor may have any axes before its tubes. Its stacks then have the same after their first.

    Attributes
    ----------
    name : str, array or tuple of arrays
        "dft", "dct", or matrices on the host.
    dtype : numpy.dtype
        The type of tensors: complex if the data or a given matrix is.
    counts : list of int
        How many of all the slices each one in a stack stands for.
    weight : float
        A tensor's energy is at most this times the energy of all its slices.
    condition : float
        The most that it stretches one tube more than another.
    gain : float
        The l of a transform L with L^H L = l I, or nearly so. It is 1 for any other.
    """

    def __init__(self, backend: Backend, name: Checked, tubes: Sequence[int], dtype: DType) -> None:
        self.recorded = name if isinstance(name, Recorded) else None
        name = self.recorded.on_host if self.recorded else name
        self.backend, self.name, self.dtype = backend, name, dtype
        self.tubes = tuple(map(int, tubes))
        self.size = math.prod(self.tubes)
        self.weight, self.condition, self.gain, self.counts = 1.0, 1.0, 1.0, [1]
        self._pairs, matrices = None, list[tuple[Array, Array]]()
        if not isinstance(name, str):
            if any(matrix.dtype.kind == "c" for matrix in self.given):
                self.dtype = np.result_type(dtype, np.complex64)
            for matrix in self.given:
                inverse, stretches, _ = inverted(matrix)
                self.weight *= float(stretches[-1] ** -2)
                self.condition *= float(stretches[0] / stretches[-1])
                self.gain *= float(np.mean(stretches**2))
                matrices.append((matrix, inverse))
            self.gain = self.gain if self.nearly_unitary else 1.0
        else:
            if name == "dft":
                self.weight, self.gain = 1 / self.size, float(self.size)
            if name == "dft" and dtype.kind != "c":
                self._pairs = Pairs.of(self.tubes)
                self.counts = [1, 2] if len(self._pairs.first) else [1]
            if self.size <= _LONGEST_PRODUCT and not self._fft_is_faster():
                matrices = [named_matrices(name, self.tubes, dtype.kind == "c")]
        if self.recorded and self.recorded.backend != backend:
            raise TypeError(
                f"transform needs gradients on {self.recorded.backend.name}, but the tensor is on "
                f"{backend.name}"
            )
        if self.recorded:
            wide = [backend.cast(m, backend.widest(self.dtype)) for m in self.recorded.matrices]
            pairs = ((matrix, backend.xp.linalg.inv(matrix)) for matrix in wide)
            self._matrices = [[backend.cast(m, self.dtype) for m in pair] for pair in pairs]
        else:
            self._matrices = [self._placed(pair) for pair in matrices]

    def _fft_is_faster(self) -> bool:
        is_long = self.size * real_dtype(self.dtype).itemsize > _FFT_BYTES
        suits = len(self.tubes) == 1 and pow(_SMALL_PRIMES, 8, self.size) == 0
        return self.name == "dft" and is_long and suits and not self.backend.distant

    def _placed(self, matrices: Sequence[Array]) -> list[Array]:
        return [self.backend.from_host(matrix, self.dtype) for matrix in matrices]

    @classmethod
    def of(cls, backend: Backend, name: Checked, tensor: Array, lead: int = 2) -> Self:
        """Return the transform for a tensor whose tubes follow so many axes."""
        if is_named(name, "data"):
            if backend.is_recorded(tensor):
                peak = backend.xp.max(backend.xp.abs(backend.constant(tensor)))
                scaled = tensor / (peak + (peak == 0))
            else:
                scaled = normalise(backend, tensor)[0]
            name = from_gram(backend, tube_gram(backend, scaled, lead))
        return cls(backend, name, tensor.shape[lead:], backend.dtype_of(tensor))

    @property
    def given(self) -> tuple[Array, ...]:
        """The matrices that it was made of, if any."""
        if isinstance(self.name, str):
            return ()
        return self.name if isinstance(self.name, tuple) else (self.name,)

    @property
    def unitary(self) -> bool:
        """Whether `weight` gives a tensor's energy, as for any multiple of a unitary matrix."""
        return self.condition <= 1 + 1e-5

    @property
    def nearly_unitary(self) -> bool:
        """Whether it is a multiple of a unitary matrix, but for rounding to a few digits."""
        return self.condition <= _NEARLY_UNITARY

    @property
    def rounding(self) -> float:
        """The relative error that its condition adds to a model, at most.

        Factors are stored untransformed. Their rounding is stretched once on the way to the
        transform's domain, and their product's once more on the way back.
        """
        return 2 * epsilon(self.dtype) * (self.condition**2 - 1)

    def nuclear_divisor(self) -> float | Array:
        """Return `gain`, with its derivative if the matrices are recorded."""
        if not self.recorded:
            return self.gain
        backend, xp, gain, condition = self.backend, self.backend.xp, 1.0, 1.0
        for matrix, _ in self._matrices:
            stretches = backend.svdvals(backend.constant(matrix))
            gain = gain * backend.energy(matrix) / matrix.shape[0]
            condition = condition * stretches[0] / stretches[-1]
        return xp.where(condition <= _NEARLY_UNITARY, gain, xp.ones_like(gain))

    def row_norms(self) -> Array:
        """Return the norm of each row of the given matrices' Kronecker product, as constants."""
        backend = self.backend
        norms = (backend.energies(backend.constant(m))[None, :] ** 0.5 for m, _ in self._matrices)
        return row_products(backend, list(norms))[0, :]

    def dual(self) -> Self:
        """Return a transform whose `forward` is the adjoint of `inverse`, up to a factor."""
        if not self.given:
            return self
        matrices = tuple(inverted(matrix).inverse.conj().T for matrix in self.given)
        return type(self)(self.backend, matrices, self.tubes, self.dtype)

    def identity_tubes(self, count: int) -> Array:
        """Return (count, *tubes), where each tube is 1 in every transformed slice."""
        ones = [self.backend.zeros((n, 1, count), kind) + 1 for n, kind in self.stack_types()]
        return self.inverse(ones)[0, ...]

    def diagonal(self, tubes: Array, side: int) -> Array:
        """Return the f-diagonal tensor (side, side, *tubes) of a row of tubes, or of one tube."""
        identity = np.eye(side).reshape(side, side, *[1] * len(self.tubes))
        return self.backend.from_host(identity, self.dtype) * tubes

    # There and back

    def forward(self, tensor: Array) -> Slices:
        """Transform (rows, columns, *tubes) to stacks."""
        return self._there(self._forward, tensor, self._is_one_step())

    def inverse(self, slices: Slices) -> Array:
        """Transform stacks back to (rows, columns, *tubes)."""
        return self._back(self._inverse, slices, self._is_one_step())

    def product(self, left: Array, right: Array) -> Array:
        """Return the t-product of two tensors. Under the DFT it never parts the stacks."""
        backend, end = self.backend, left.ndim - len(self.tubes)
        sides = (*left.shape[end - 2 : end], right.shape[end - 1])
        # A traced length may stand for any, so no choice is made by it.
        is_large = all(type(n) is int for n in sides) and self.size <= min(
            _LONGEST_PRODUCT, 1 / sum(_GAUSS_PAYS / n for n in sides)
        )
        forward: Callable[[Array], Slices] = self._forward
        inverse: Callable[[Slices], Array] = self._inverse
        is_one_step = self._is_one_step()
        if self._pairs is not None and (self._matrices or is_large):
            (there, back), is_one_step = self._placed(gauss_matrices(self.tubes)), True
            forward, inverse = (
                lambda tubes: [self._times(tubes, [there])],
                lambda stacks: backend.matmul(stacks[0].T, back.T),
            )
        elif self._pairs is not None:
            is_one_step = backend.threads() == 1
            forward, inverse = lambda t: [self._dft(t)], lambda stacks: self._inverse_dft(*stacks)
        (first,) = self._there(forward, left, is_one_step)
        (second,) = [first] if right is left else self._there(forward, right, is_one_step)
        return self._back(inverse, [backend.matmul(first, second)], is_one_step)

    def _is_one_step(self) -> bool:
        """Say whether one product is all the work, so that pieces would only add a copy."""
        return len(self._matrices) == len(self.counts) == 1

    def _runs(self, count: int, is_one_step: bool) -> list[slice]:
        """Cut tubes into pieces that stay in cache through several steps, or fit on a device."""
        each_bytes = self.size * self.dtype.itemsize
        if type(count) is not int:
            return [slice(0, count)]
        if not self.backend.distant and (is_one_step or count * each_bytes < _SMALL_BYTES):
            return [slice(0, count)]
        return self.backend.split(count, 3 * each_bytes)

    def _there(self, step: Callable[[Array], Slices], tensor: Array, is_one_step: bool) -> Slices:
        """Apply a step from (count, *tubes) to stacks (slices, count) to all of a tensor."""
        backend, xp = self.backend, self.backend.xp
        lead = tensor.shape[: tensor.ndim - len(self.tubes)]
        tubes = xp.reshape(backend.load(tensor, self.dtype), (-1, *self.tubes))
        runs = self._runs(tubes.shape[0], is_one_step)
        stacks = backend.piecewise(lambda run: step(tubes[run, ...]), runs, 1)
        return [xp.reshape(stack, (stack.shape[0], *lead)) for stack in stacks]

    def _back(self, step: Callable[[Slices], Array], slices: Slices, is_one_step: bool) -> Array:
        """Apply a step the other way."""
        backend, xp = self.backend, self.backend.xp
        flat = [xp.reshape(stack, (stack.shape[0], -1)) for stack in slices]
        runs = self._runs(flat[0].shape[1], is_one_step)
        (tubes,) = backend.piecewise(lambda run: [step([s[:, run] for s in flat])], runs, 0)
        return xp.reshape(tubes, (*slices[0].shape[1:], *self.tubes))

    def _times(self, tubes: Array, matrices: Sequence[Array]) -> Array:
        """Apply a matrix to each axis of the tubes. Each product moves the last axis first."""
        xp, count = self.backend.xp, tubes.shape[0]
        for matrix in reversed(matrices):
            tubes = self.backend.matmul(matrix, xp.reshape(tubes, (-1, matrix.shape[1])).T)
        return xp.reshape(tubes, (-1, count))

    def _forward(self, tubes: Array) -> Slices:
        if not self._matrices and self.name == "dft":
            return self._parted(self._dft(tubes))
        if not self._matrices:
            return [self.backend.xp.reshape(self._cosines(tubes, False), (-1, self.size)).T]
        stack = self._times(tubes, [matrix for matrix, _ in self._matrices])
        if self._pairs is None or len(self.counts) == 1:
            return [stack]
        own, paired = len(self._pairs.own), len(self._pairs.own) + len(self._pairs.first)
        real = stack[:own, :]
        if self.backend.distant:  # a view would keep all of the stack in memory
            real = real + 0
        return [real, self.backend.complex(stack[own:paired, :], stack[paired:, :])]

    def _inverse(self, slices: Slices) -> Array:
        backend, xp = self.backend, self.backend.xp
        if not self._matrices and self.name == "dft":
            return self._inverse_dft(self._spectrum(slices))
        stack, *pairs = self._typed(slices)
        if not self._matrices:
            return self._cosines(xp.reshape(stack.T, (-1, *self.tubes)), True)
        stack = xp.concat([stack, xp.real(*pairs), xp.imag(*pairs)]) if pairs else stack
        for _, inverse in self._matrices:  # each product takes the first axis to the back
            stack = backend.matmul(xp.reshape(stack, (inverse.shape[1], -1)).T, inverse.T)
        return xp.reshape(stack, (-1, *self.tubes))

    def _typed(self, slices: Slices) -> Slices:
        types = (dtype for _, dtype in self.stack_types())
        return [self.backend.cast(*pair) for pair in zip(slices, types, strict=True)]

    def _cosines(self, tubes: Array, inverse: bool) -> Array:
        xp = self.backend.xp
        for axis in range(1, tubes.ndim):
            tubes = xp.moveaxis(self.backend.dct(xp.moveaxis(tubes, axis, -1), inverse), -1, axis)
        return tubes

    def _parted(self, spectrum: Array) -> Slices:
        """Return the stacks of a spectrum, whose frequencies are along axis 0."""
        backend = self.backend
        if self._pairs is None:
            return [spectrum]
        if len(self.tubes) == 1:  # slices are views, where `take` would copy
            half = (self.size + 1) // 2
            own, first = spectrum[::half, ...], spectrum[1:half, ...]
        else:
            own, first = (backend.take(spectrum, at, 0) for at in self._pairs.in_half(self.tubes))
        return [backend.load(backend.xp.real(own), self.dtype), first][: len(self.counts)]

    def _spectrum(self, slices: Slices) -> Array:
        """Undo `_parted`."""
        if self._pairs is None:
            return self.backend.cast(slices[0], self.dtype)
        if len(self.tubes) > 1:
            return self._gathered(slices, self._pairs.to_half(self.tubes))
        own, *pairs = self._complex(slices)
        return self.backend.xp.concat([own[:1, ...], *pairs, *[own[-1:, ...]] * (own.shape[0] - 1)])

    def _complex(self, slices: Slices) -> Slices:
        return [self.backend.cast(s, np.result_type(self.dtype, np.complex64)) for s in slices]

    def _gathered(self, slices: Slices, places: Array) -> Array:
        xp, (own, *pairs) = self.backend.xp, self._complex(slices)
        return self.backend.take(xp.concat([own, *pairs, *map(xp.conj, pairs)]), places, 0)

    def _dft(self, tubes: Array) -> Array:
        return self.backend.xp.reshape(self.backend.dft(tubes), (-1, tubes.shape[0]))

    def _inverse_dft(self, spectrum: Array) -> Array:
        spectrum = self.backend.xp.reshape(spectrum, (*self.tubes[:-1], -1, spectrum.shape[1]))
        return self.backend.inverse_dft(spectrum, self.tubes[-1] if self._pairs else None)

    def all_slices(self, slices: Slices) -> Array:
        """Return one stack of all the slices, in C order, with both of each conjugate pair."""
        return slices[0] if self._pairs is None else self._gathered(slices, self._pairs.places)

    # Working on the slices

    def pieces(self, *operands: Slices, cost: float = FACTORISING) -> list[tuple[int, slice]]:
        """Cut the slices into pieces for threads. Each is a stack's number, and a run in it.

        The work on a cell takes as long as copying `cost` bytes.
        """
        found = []
        for group in reversed(range(len(self.counts))):  # the complex slices take longest
            stacks = [operand[group] for operand in operands]
            each_bytes = int(cost * sum(math.prod(stack.shape[1:]) for stack in stacks))
            found += [(group, run) for run in self.backend.split(stacks[0].shape[0], each_bytes)]
        return found

    def joined(self, pieces: Sequence[tuple[int, slice]], parts: Sequence[Array]) -> Slices:
        """Return the stacks that have a part for each piece."""
        groups: list[list[Array]] = [[] for _ in self.counts]
        for (group, _), part in zip(pieces, parts, strict=True):
            groups[group].append(part)
        return [own[0] if len(own) == 1 else self.backend.xp.concat(own) for own in groups]

    def each(
        self, function: Callable[..., Sequence[Array]], *operands: Slices, cost: float = FACTORISING
    ) -> list[Slices]:
        """Apply a function of stacks to all slices, over threads. Its results are stacks too."""
        backend, pieces = self.backend, self.pieces(*operands, cost=cost)

        def of_run(group: int, run: slice) -> Sequence[Array]:
            return function(*(operand[group][run, ...] for operand in operands))

        # Threads are busy enough with either stack, and a device may have to cut it further.
        if backend.distant or len(pieces) > _MANY_PIECES * backend.threads():
            stacks = [
                backend.piecewise(
                    functools.partial(of_run, group), [r for g, r in pieces if g == group], 0
                )
                for group in range(len(self.counts))
            ]
            return [list(result) for result in zip(*stacks, strict=True)]
        done = backend.map(lambda piece: of_run(*piece), pieces)
        results = list(zip(*done, strict=True))
        if len(pieces) > 2:
            return backend.map(lambda parts: self.joined(pieces, parts), results)
        return [self.joined(pieces, parts) for parts in results]

    def total(self, values: Slices) -> Array:
        """Sum real values over all the slices, counting both of a conjugate pair."""
        sums = [
            count * self.backend.xp.sum(v, axis=0)
            for count, v in zip(self.counts, values, strict=True)
        ]
        return sum(sums[1:], sums[0])

    def for_each_slice(self, values: list[Array]) -> Array:
        """Lay a host value for each slice of each stack out in the tubes' shape."""
        flat = values[0]
        if self._pairs is not None:
            flat = np.concatenate([values[0], *values[1:] * 2])[self._pairs.places]
        return flat.reshape(self.tubes).copy()

    def stack_types(self) -> list[tuple[int, DType]]:
        """Return the number of slices and the type of each stack."""
        if self._pairs is None:
            return [(self.size, self.dtype)]
        paired = (len(self._pairs.first), np.result_type(self.dtype, np.complex64))
        return [(len(self._pairs.own), real_dtype(self.dtype)), paired][: len(self.counts)]
