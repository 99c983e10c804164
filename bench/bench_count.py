"""The count family: dense and sparse updates."""

import numpy as np
from scipy.linalg import clarkson_woodruff_transform

import tensorsketch as ts
from bench.harness import Runner
from tests.support import normal


def test_dense(bench, settings):
    side, size = settings.pick((300, 60), (40, 8))
    data = normal((side,) * 3, dtype=settings.precision)
    placed, flat = settings.place(data), data.reshape(side, -1)
    bench.race(
        f"{side}^3 to {size}^3",
        Runner("CountSketch.add", lambda: ts.CountSketch(data.shape, size).add(placed)),
        Runner("SciPy, one mode", lambda: clarkson_woodruff_transform(flat, size), target=0.5),
        rounds=10,
    )


def test_entries(bench, settings):
    count, side, size = settings.pick(10**7, 10**4), 100_000, 60
    rng = np.random.default_rng(0)
    where, values = rng.integers(side, size=(count, 3)), normal(count, dtype=settings.precision)
    far = where * 10 + 3
    buckets, signs = rng.integers(size, size=(3, side)), rng.choice([-1.0, 1.0], (3, side))

    def stored():
        table, (i, j, k) = np.zeros(size**3), where.T
        places = (buckets[0][i] * size + buckets[1][j]) * size + buckets[2][k]
        np.add.at(table, places, signs[0][i] * signs[1][j] * signs[2][k] * values)

    def ours(length, indices):
        options = {"device": settings.device}
        return lambda: ts.CountSketch((length,) * 3, size, **options).add_entries(indices, values)

    bench.race(
        f"{count:,} entries, sides {side:,}",
        Runner("add_entries", ours(side, where)),
        Runner("sides ten times as long", ours(10 * side, far), limit=1.5),
        Runner("NumPy, stored hashes", stored, target=1 / 3, threads=1),
    )
