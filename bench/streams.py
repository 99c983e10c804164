"""Long streams that cost little to make, so that the time measured is the library's."""

import numpy as np

from tensorsketch.backends import get_backend

SIDE, BLOCK = 128, 64


def slices(count, dtype="float64"):
    """Yield `count` slices in blocks: rank 10 with fresh weights for each, plus 10% noise."""
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((2, SIDE, 10))
    patterns = (left @ rng.standard_normal((10, 10, 10)) @ right.T).reshape(10, -1)
    patterns = (patterns / patterns.std() / np.sqrt(10)).astype(dtype)
    noise = (0.1 * rng.standard_normal((BLOCK + 1) * SIDE**2)).astype(dtype)
    for start in range(0, count, BLOCK):
        weights = rng.standard_normal((min(BLOCK, count - start), 10)).astype(dtype)
        with get_backend("cpu").scope():  # threaded BLAS would spin on into the library's time
            block = weights @ patterns
        block += noise[rng.integers(SIDE**2) :][: block.size].reshape(block.shape)
        yield block.reshape(-1, SIDE, SIDE)


def write_npy(path, count, dtype="float64"):
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": (count, SIDE, SIDE)}
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for block in slices(count, dtype):
            file.write(block.data)
