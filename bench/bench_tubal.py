"""The tubal family: Frequent Directions, the two-sided sketch and the algebra."""

import mprod
import numpy as np
import pytest
from mprod.decompositions import svdm

import tensorsketch as ts
from bench import tubal_baselines as baselines
from bench.harness import Runner, error_against
from tests.support import feed, low_rank, normal, real


def test_frequent_directions(bench, settings):
    from sklearn.decomposition import IncrementalPCA

    shape, size = settings.pick(((2000, 1000, 10), 50), ((200, 60, 4), 10))
    data = low_rank(shape, 20, noise=0.1, dtype=settings.precision)
    placed, flat = settings.place(data), data.reshape(len(data), -1)

    def sketching(blocks):
        return lambda: feed(ts.FrequentDirections(shape, size), blocks).directions()

    def projection(directions):
        on_host = np.asarray(ts.backends.backend_of(directions).to_host(directions))
        return ts.tubal.projection_error(data, on_host, size // 5)

    singly = [placed[i : i + 1, ...] for i in range(len(data))]
    bench.race(
        f"{' x '.join(map(str, shape))}, size {size}; projection error",
        Runner("FrequentDirections", sketching([placed]), projection),
        Runner("slice by slice", sketching(singly), projection, limit=1.5),
        Runner("literal t-FD", lambda: baselines.literal_tfd(data, size), projection, 12),
        Runner("IncrementalPCA", lambda: IncrementalPCA(size, batch_size=100).fit(flat), None, 5),
    )


STREAM = """
import time, numpy as np, tensorsketch as ts
block = np.random.default_rng(0).standard_normal((200, {width}, 10)).astype({precision!r})
sketch = ts.FrequentDirections((None, {width}, 10), 50, device={device!r})
start = time.perf_counter()
for _ in range({count} // 200):
    sketch.append(block)
sketch.error_bound
seconds = time.perf_counter() - start
"""


def test_frequent_directions_on_a_long_stream(bench, settings):
    count, width = settings.pick((2000, 1000), (200, 60))
    bench.lengthen(f"Frequent Directions on slices of {width} x 10", STREAM, count, width=width)


@pytest.fixture(scope="module")
def square(settings):
    return low_rank((*[settings.pick(1000, 120)] * 2, 10), 20, noise=0.1, dtype=settings.precision)


def test_two_sided(bench, settings, square):
    placed, pair, error = settings.place(square), mprod.generate_dct(10), error_against(square)

    def literal():
        maps = baselines.gaussian_maps(square.shape, 50, 101, np.random.default_rng(0))
        return baselines.literal_two_sided(square, maps)

    def ours():
        return ts.TwoSidedSketch(square.shape, range_size=50, core_size=101).add(placed).recover()

    bench.race(
        f"{len(square)} x {len(square)} x 10, k 50, s 101",
        Runner("TwoSidedSketch", ours, error),
        Runner("literal loop", literal, lambda rebuild: error(rebuild()), 2),
        Runner("mprod svdm (all ranks)", lambda: svdm(square, *pair), None, 30),
        rounds=10,
    )


@pytest.mark.parametrize("operation", ["tsvd", "tprod"])
def test_algebra(bench, settings, operation):
    data = normal((*[settings.pick(400, 40)] * 2, 32), dtype=settings.precision)
    placed, pair = settings.place(data), mprod.generate_dct(32)
    ours, theirs = {
        "tsvd": (
            lambda: ts.tubal.tsvd(placed, transform="dct"),
            lambda: svdm(data, *pair),
        ),
        "tprod": (
            lambda: ts.tubal.tprod(placed, placed, "dct"),
            lambda: mprod.m_prod(data, data, *pair),
        ),
    }[operation]
    case = f"{len(data)} x {len(data)} x 32, DCT, {operation}"
    bench.race(case, Runner(operation, ours), Runner("mprod", theirs, target=1), rounds=3)


@pytest.mark.parametrize("name", ["bikes", "airport", "hall"])
def test_real_video(bench, settings, name):
    data = real(name)[:40].transpose(1, 2, 0) if name == "bikes" else real(name)
    data = np.ascontiguousarray(data[: settings.pick(None, 50)])
    placed, error = settings.place(data), error_against(data)

    def with_power():
        sketch = ts.TwoSidedSketch(data.shape, 10).add(placed)
        return sketch.recover(source=placed, power_iterations=1)

    runs = {
        "two-sided": lambda: ts.compress(placed, rank=10, method="two-sided"),
        "two-sided, 1 power iteration": with_power,
        "truncated t-SVD, DCT": lambda: ts.tubal.tsvd(placed, 10, transform="dct"),
        "Frequent Directions": lambda: ts.compress(placed, rank=10, method="frequent-directions"),
        "truncated t-SVD, DFT": lambda: ts.tubal.tsvd(placed, 10),
    }
    runners = [Runner(label, run, error, threads=settings.threads) for label, run in runs.items()]
    bench.race(f"{name} video, tubal rank 10", *runners, rounds=2)
