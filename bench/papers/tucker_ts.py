"""Tucker-TensorSketch (Malik and Becker, 2018): alternating least squares on fixed sketches."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse


def _hashed(rows, buckets, signs, size):
    matrix = scipy.sparse.csc_array((signs, buckets, np.arange(len(rows) + 1)), (size, len(rows)))
    return matrix @ rows


def _of_data(rows, hashes, size):
    """The TensorSketch of rows that stand for several modes, in C order."""
    buckets, signs = zip(*hashes, strict=True)
    both = sum(np.ix_(*buckets)).ravel() % size, functools.reduce(np.kron, signs)
    return _hashed(rows, *both, size)


def _of_kronecker(factors, hashes, size):
    """The TensorSketch of the factors' Kronecker product, through the FFT."""
    product = np.ones((size // 2 + 1, 1))
    for factor, (buckets, signs) in zip(factors, hashes, strict=True):
        spectrum = np.fft.rfft(_hashed(factor, buckets % size, signs, size), axis=0)
        product = (product[:, :, None] * spectrum[:, None]).reshape(len(product), -1)
    return np.fft.irfft(product, size, axis=0)


def _unfolded(tensor, mode):
    return np.moveaxis(tensor, mode, -1).reshape(-1, tensor.shape[mode])


def _least_squares(design, values):
    """Solve by the smaller Gram matrix. With too few equations, take the shortest solution."""
    wide = len(design) < design.shape[1]
    gram = design @ design.T if wide else design.T @ design
    gram += 1e-12 * np.trace(gram) / len(gram) * np.eye(len(gram))
    solved = np.linalg.solve(gram, values if wide else design.T @ values)
    return design.T @ solved if wide else solved


def tucker_ts(data, rank, storage, rng, sweeps=15):
    """Return a core and factors, at the K for which the Tucker paper counts this much storage."""
    order = data.ndim
    scale = storage / (rank ** (2 * order) + rank ** (2 * order - 2))  # K, by its section 6.3.3
    small, large = (max(1, round(scale * rank**power)) for power in (order - 1, order))
    hashes = [(rng.integers(2**31, size=n), rng.choice([-1.0, 1.0], n)) for n in data.shape]

    def others(items, mode):
        return items[:mode] + items[mode + 1 :]

    sketches = [_of_data(_unfolded(data, m), others(hashes, m), small) for m in range(order)]
    whole = _of_data(data.ravel(), hashes, large)
    factors = [np.linalg.qr(rng.uniform(-1, 1, (n, rank)))[0] for n in data.shape]
    core = rng.uniform(-1, 1, (rank,) * order)
    for _ in range(sweeps):
        for mode in range(order):
            design = _of_kronecker(others(factors, mode), others(hashes, mode), small)
            solved = np.linalg.lstsq(design @ _unfolded(core, mode), sketches[mode])[0]
            factors[mode], turn = np.linalg.qr(solved.T)
            core = np.moveaxis(np.tensordot(turn, core, (1, mode)), 0, mode)
        design, before = _of_kronecker(factors, hashes, large), np.linalg.norm(core)
        core = _least_squares(design, whole).reshape(core.shape)
        if abs(np.linalg.norm(core) - before) < 1e-3 * before:
            break
    return core, factors
