"""scikit-learn transformers: PCA of tensors that learns from a stream, and a kernel's sketch."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Generic, Self, TypeAlias, TypeVar

import numpy as np

from tensorsketch._base import checks
from tensorsketch._base.arrays import CPU, DType, spans
from tensorsketch._base.optional import require
from tensorsketch._linalg.multilinear import mode_products
from tensorsketch._linalg.scaling import norm
from tensorsketch._linalg.truncation import Cut, to_rank
from tensorsketch._sketch.sketch import AnySketch, state_of
from tensorsketch.count._hashing import check_sizes, hashes
from tensorsketch.count._polynomial import polynomial_features
from tensorsketch.tubal import FrequentDirections, tprod, ttranspose
from tensorsketch.tubal._matrices import TransformLike, check_transform
from tensorsketch.tubal._transform import Transform
from tensorsketch.tucker import IncrementalTucker
from tensorsketch.tucker._incremental.accumulator import TuckerStream
from tensorsketch_backends import Array

if not TYPE_CHECKING:
    require("sklearn")
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

__all__ = ["MultilinearPCA", "PolynomialSketch", "TubalPCA"]

SketchT = TypeVar("SketchT", bound=AnySketch)
Components: TypeAlias = Array | list[Array]

_TYPES = [np.float64, np.float32]
_MOST_DEGREE = 1000


class _StreamingPCA(
    ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    TransformerMixin,  # type: ignore[misc]
    BaseEstimator,  # type: ignore[misc]
    ABC,
    Generic[SketchT],
):
    """Centring as samples stream, and what follows from a sketch of their scatter."""

    shape: Sequence[int] | None

    def fit(self, X: Array, y: object = None) -> Self:
        """Learn anew from samples along axis 0, in one pass, and return the estimator."""
        for name in [name for name in vars(self) if name.endswith("_") or name == "_sketch"]:
            delattr(self, name)
        return self.partial_fit(X)

    def partial_fit(self, X: Array, y: object = None) -> Self:
        """Learn from one or more samples, and return the estimator. A refusal changes nothing."""
        first = not hasattr(self, "_sketch")
        samples = self._samples(X, first)
        if first:
            self._sketch = self._new_sketch(samples.shape[1:], samples.dtype)
            self.mean_, self.n_samples_seen_, self._scatter = np.zeros(samples.shape[1:]), 0, 0.0
        for run in spans(len(samples), CPU.block_bytes // (8 * self.mean_.size)):
            # Helmert's contrasts: each sample less the mean of those before it, scaled. Their
            # scatter is exactly that of all the samples about their final mean.
            shifted = samples[run] - self.mean_
            sums = np.cumsum(shifted, axis=0)
            before = self.n_samples_seen_ + np.arange(len(sums)).reshape(-1, *[1] * self.mean_.ndim)
            mean_before = (sums - shifted) / np.maximum(before, 1)
            contrasts = (shifted - mean_before) * np.sqrt(before / (before + 1))
            self._sketch.append(contrasts)
            self._scatter = math.hypot(self._scatter, norm(CPU, contrasts))
            self.n_samples_seen_ += len(sums)
            self.mean_ = self.mean_ + sums[-1] / self.n_samples_seen_
        self._found: dict[str, Array] = {}  # filled on first use, so a small batch costs little
        return self

    def _samples(self, X: Array, first: bool) -> Array:
        # scikit-learn counts the features of a matrix, so a tensor is checked as one.
        if isinstance(X, list | tuple) and any(np.ma.is_masked(sample) for sample in X):
            X = np.ma.stack(X)
        given = X if hasattr(X, "shape") else np.asarray(X)
        inner = tuple(given.shape[1:]) if len(given.shape) > 2 else None
        flat = X
        if inner is not None:
            flat = np.reshape(np.asanyarray(given), (len(given), math.prod(inner)))
        if np.ma.is_masked(flat):
            raise ValueError("X has masked cells: fill them first")
        flat = validate_data(self, flat, dtype=_TYPES, reset=first)
        if not first:
            shape = self.mean_.shape
        elif self.shape is None:
            shape = inner or flat.shape[1:]
        else:
            shape = checks.per_mode("shape", self.shape, len(checks.shape(self.shape, min_order=1)))
        if inner not in (None, shape) or math.prod(shape) != flat.shape[1]:
            raise ValueError(f"X has samples of shape {inner or flat.shape[1:]}, not {shape}")
        if first:
            self._flat = inner is None
        return flat.reshape(-1, *shape)

    def _solved(self, name: str) -> Array:
        check_is_fitted(self, "mean_")
        if not self._found:
            components, rows = self._solve()
            shares = np.sum(np.square(rows / (self._scatter or 1.0), dtype=float), axis=0).ravel()
            self._found.update(components=components, shares=shares, shape=rows.shape[1:])
        return self._found[name]

    @property
    def components_(self) -> Components:
        """The directions that samples are projected on."""
        return self._solved("components")

    @property
    def explained_variance_ratio_(self) -> Array:
        """Each output feature's share of the total variance, as the sketch has it."""
        return self._solved("shares")

    @property
    def explained_variance_(self) -> Array:
        """The variance of each output feature, as the sketch has it."""
        return self._solved("shares") * self._scatter**2 / max(1, self.n_samples_seen_ - 1)

    @property
    def _n_features_out(self) -> int:
        return len(self._solved("shares"))

    def _features(self, X: Array) -> Array:
        components, samples = self.components_, self._samples(X, False)
        with CPU.scope():
            features = self._reduce(samples - self.mean_.astype(samples.dtype), components)
        return features.reshape(len(samples), -1).astype(samples.dtype, copy=False)

    def inverse_transform(self, X: Array) -> Array:
        """Return the samples that features stand for, flat or not as the first were given."""
        shape, features = self._solved("shape"), check_array(X, dtype=_TYPES)
        if features.shape[1] != math.prod(shape):
            raise ValueError(
                f"X has {features.shape[1]} features, but {math.prod(shape)} are needed"
            )
        with CPU.scope():
            samples = self._expand(features.reshape(-1, *shape), self.components_) + self.mean_
        return (samples.reshape(len(samples), -1) if self._flat else samples).astype(features.dtype)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @abstractmethod
    def _new_sketch(self, shape: tuple[int, ...], dtype: DType) -> SketchT:
        """Return an empty sketch for samples of this shape."""

    @abstractmethod
    def _solve(self) -> tuple[Components, Array]:
        """Return the components, and features of a few rows that have the samples' scatter."""

    @abstractmethod
    def _reduce(self, centred: Array, components: Components) -> Array:
        """Return each sample's coefficients."""

    @abstractmethod
    def _expand(self, coefficients: Array, components: Components) -> Array:
        """Return the centred samples that coefficients stand for."""


class MultilinearPCA(_StreamingPCA[IncrementalTucker]):
    """Project each axis of the samples on its own principal directions, by `IncrementalTucker`.

    `components_` is a list of orthonormal (length, rank) matrices, one for each axis. The sketch
    keeps a short row for every sample seen.

    Parameters
    ----------
    rank : int or one for each axis of a sample
        Cut to the axes' lengths. There are as many features as their product.
    shape : tuple, optional
        Of one sample, if the samples come flattened as the rows of a matrix.
    seed : int

    Examples
    --------
    >>> images = np.random.default_rng(0).normal(size=(50, 8, 8))
    >>> MultilinearPCA(rank=3).fit_transform(images).shape
    (50, 9)
    """

    def __init__(
        self, rank: checks.PerMode = 2, *, shape: Sequence[int] | None = None, seed: int = 0
    ) -> None:
        self.rank, self.shape, self.seed = rank, shape, seed

    def transform(self, X: Array) -> Array:
        """Return a matrix with a row of features for each sample."""
        return self._features(X)

    def _new_sketch(self, shape: tuple[int, ...], dtype: DType) -> IncrementalTucker:
        ranks = checks.cut(checks.per_mode("rank", self.rank, len(shape)), shape)
        # The samples' axis needs room for every feature's variance.
        along = max(math.prod(ranks), min(math.prod(shape), 32))
        return IncrementalTucker((None, *shape), (along, *ranks), seed=self.seed, dtype=dtype)

    def _solve(self) -> tuple[Components, Array]:
        stream = state_of(self._sketch)
        assert isinstance(stream, TuckerStream)
        assert stream.spec.rank is not None
        ranks = stream.spec.rank[1:]
        with CPU.scope():
            core, bases = stream.scatter()
            factors = to_rank(CPU, core, [len(core), *ranks]).factors[1:]
            rows = mode_products(CPU, core, [None, *(factor.T for factor in factors)])
            cut = Cut(rows, [np.eye(len(rows)), *factors], 0.0)
            cut = cut.within(CPU, [None, *bases]).padded(CPU, [len(rows), *ranks])
        return cut.factors[1:], cut.core

    def _reduce(self, centred: Array, components: Components) -> Array:
        return mode_products(CPU, centred, [None, *(factor.T for factor in components)])

    def _expand(self, coefficients: Array, components: Components) -> Array:
        return mode_products(CPU, coefficients, [None, *components])


class TubalPCA(_StreamingPCA[FrequentDirections]):
    """Project samples (columns, *tubes) on tubal principal directions, by `FrequentDirections`.

    `components_` is (columns, rank, *tubes), orthonormal under the t-product. Memory does not
    grow with the samples. The sketch only ever shrinks, so variances are low estimates.
    They are known for each direction, and shared evenly among the features of its tube.

    Parameters
    ----------
    rank : int
        Cut to the number of columns. There are rank times the tubes' size features.
    size : int, optional
        Of the sketch; by default 4 rank.
    domain : "dft", "dct" or an orthogonal matrix
        The transform of the tubes. (`transform` is the name of the method.)
    shape : tuple, optional
        Of one sample, if the samples come flattened as the rows of a matrix.

    Examples
    --------
    >>> images = np.random.default_rng(0).normal(size=(50, 8, 8))
    >>> TubalPCA(rank=3).fit_transform(images).shape
    (50, 24)
    """

    def __init__(
        self,
        rank: int = 2,
        *,
        size: int | None = None,
        domain: TransformLike = "dft",
        shape: Sequence[int] | None = None,
    ) -> None:
        self.rank, self.size, self.domain, self.shape = rank, size, domain, shape

    def transform(self, X: Array) -> Array:
        """Return a matrix with a row of features for each sample."""
        return self._features(X)

    def _new_sketch(self, shape: tuple[int, ...], dtype: DType) -> FrequentDirections:
        rank = checks.integer("rank", self.rank)
        size = checks.integer("size", 4 * rank if self.size is None else self.size, rank)
        if isinstance(self.domain, str):
            checks.choice("domain", self.domain, ("dft", "dct"))
        else:
            domain = Transform(CPU, check_transform(self.domain, shape[1:]), shape[1:], dtype)
            if domain.dtype.kind == "c":
                raise ValueError(
                    "domain must be a real matrix, as features are real: or give 'dft'"
                )
            if not domain.unitary:
                raise ValueError(
                    "domain must be an orthogonal matrix, or the features' variances do not add up"
                )
        return FrequentDirections(
            (None, *shape), min(size, shape[0]), transform=self.domain, alpha=0.25, dtype=dtype
        )

    def _solve(self) -> tuple[Components, Array]:
        basis = self._sketch.basis(self.rank)
        rows = self._reduce(self._sketch.directions(), basis)
        # Only each tube's sum is known: the sketch is blind to shifts along the tubes.
        even = np.sqrt(np.mean(rows**2, axis=tuple(range(2, rows.ndim)), keepdims=True))
        return basis, np.broadcast_to(even, rows.shape)

    def _reduce(self, centred: Array, components: Components) -> Array:
        return tprod(centred, components, self.domain)

    def _expand(self, coefficients: Array, components: Components) -> Array:
        return tprod(coefficients, ttranspose(components, self.domain), self.domain)


class PolynomialSketch(
    ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    TransformerMixin,  # type: ignore[misc]
    BaseEstimator,  # type: ignore[misc]
):
    """Features whose inner products estimate the kernel `(gamma * <x, y> + coef0) ** degree`.

    This is TensorSketch: the count sketch of a sample's outer power, which is never formed. The
    estimate is unbiased. It takes the arguments of scikit-learn's `PolynomialCountSketch`, and
    dense or sparse samples. float32 stays float32.

    Parameters
    ----------
    gamma, coef0 : float
        Neither may be negative.
    degree : int
        At most 1,000.
    n_components : int
        The number of features. The variance falls in proportion.
    random_state : int or RandomState, optional

    References
    ----------
    Pham and Pagh (2013), Fast and scalable polynomial kernels via explicit feature maps.

    Examples
    --------
    >>> features = PolynomialSketch(n_components=64, random_state=0).fit_transform([[0.0, 3.0]])
    >>> round(float(features[0] @ features[0]), 6)
    81.0
    """

    def __init__(
        self,
        *,
        gamma: float = 1.0,
        degree: int = 2,
        coef0: float = 0.0,
        n_components: int = 100,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.gamma, self.degree, self.coef0 = gamma, degree, coef0
        self.n_components, self.random_state = n_components, random_state

    def fit(self, X: Array, y: object = None) -> Self:
        """Draw the hashes, and return the estimator. Only the number of features matters."""
        for name in ("gamma", "coef0"):
            if not 0 <= checks.real(name, getattr(self, name)) < math.inf:
                raise ValueError(
                    f"{name} must be finite and not negative, not {getattr(self, name)}"
                )
        if checks.integer("degree", self.degree) > _MOST_DEGREE:
            raise ValueError(f"degree must be at most {_MOST_DEGREE}, not {self.degree}")
        check_sizes(checks.integer("n_components", self.n_components), 1)
        self._samples(X, True)
        self.seed_ = int(check_random_state(self.random_state).randint(2**63, dtype=np.int64))
        self._kernel = float(self.gamma), int(self.degree), float(self.coef0)
        self._n_features_out = int(self.n_components)
        return self

    def transform(self, X: Array) -> Array:
        """Return a dense matrix with a row of features for each sample."""
        check_is_fitted(self, "seed_")
        samples, size = self._samples(X, False), self._n_features_out
        gamma, degree, coef0 = self._kernel
        places = np.arange(samples.shape[1] + 1)  # the last is for the constant
        found = [hashes(self.seed_, mode, 0, places, size) for mode in range(degree)]
        return polynomial_features(samples, found, size, gamma, coef0)

    def _samples(self, X: Array, first: bool) -> Array:
        if np.ma.is_masked(X):
            raise ValueError("X has masked cells: fill them first")
        return validate_data(self, X, accept_sparse="csr", dtype=_TYPES, reset=first)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
