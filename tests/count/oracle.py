"""The definition of a count sketch, one entry at a time."""

import numpy as np

import tensorsketch as ts


def mode_hashes(length, size, seed, mode=0, repeats=1):
    """The buckets and signs, each (repeats, length), of one mode of a `CountSketch`."""
    shape = (1,) * mode + (length,)
    sketch = ts.CountSketch(shape, [None] * mode + [size], repeats=repeats, seed=seed)
    cells, signs = sketch.add(np.zeros(shape)).recover().locate(list(np.ndindex(shape)))
    return cells[..., -1], signs


def joined(parts, size):
    """The hashes of several indices as one, in C order."""
    buckets, signs = parts[0]
    for more, flips in parts[1:]:
        buckets = (buckets[:, :, None] + more[:, None]).reshape(len(more), -1) % size
        signs = (signs[:, :, None] * flips[:, None]).reshape(len(more), -1)
    return buckets, signs


def sketch_of(tensor, hashes, sizes):
    tables = np.zeros((len(hashes[0][0]), *sizes), tensor.dtype)
    for repeat, table in enumerate(tables):
        for index in np.ndindex(tensor.shape):
            picks = [(b[repeat, i], s[repeat, i]) for (b, s), i in zip(hashes, index, strict=True)]
            cell, signs = zip(*picks, strict=True)
            table[cell] += np.prod(signs) * tensor[index]
    return tables


def variance(tensor, index, sizes):
    """Each other entry squared, times 1/m for each mode in which its index differs."""
    weights = np.ones(())
    for n, i, m in zip(tensor.shape, index, sizes, strict=True):
        weights = np.multiply.outer(weights, np.where(np.arange(n) == i, 1, 1 / m if m else 0))
    return np.sum(weights * tensor**2) - tensor[index] ** 2
