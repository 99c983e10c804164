"""Questions to a model, trains, windows and a rank for each slice."""

import warnings

import numpy as np
import pytest

import tensorsketch as ts
from bench.harness import Runner, error_against
from tests.support import chunks, feed, low_rank, real, shared

QUESTIONS = """
import time, numpy as np, tensorsketch as ts
rng = np.random.default_rng(0)
a, b = (
    ts.Tucker(rng.normal(size=[30] * 3), list(np.linalg.qr(rng.normal(size=(3, {side}, 30)))[0]))
    for _ in "ab"
)
times = []
for _ in range(3):
    start = time.perf_counter()
    a.mean(0), a.std((1, 2)), a.eof(3), (a - b).norm()
    times.append(time.perf_counter() - start)
seconds = min(times)
"""
PLAIN_STD = """
import timeit, numpy as np
data = np.random.default_rng(0).normal(size=[{side}] * 3)
seconds = min(timeit.repeat(lambda: data.std(0), number=1, repeat=3))
"""
ORDER_SIX = {
    "pines": lambda: real("pines")[:144, :144].reshape(12, 12, 12, 12, 10, 20),
    "vorticity": lambda: real("vorticity")[:40].reshape(5, 8, 8, 16, 8, 16),
    "mri": lambda: real("mri")[:180, :216].reshape(12, 15, 12, 18, 8, 8),
    "trefht": lambda: real("trefht").reshape(10, 11, 8, 8, 8, 16),
}


def test_questions(bench, settings):
    side, plain_side = settings.pick((2000, 400), (60, 20))
    scripts = [QUESTIONS.format(side=side), PLAIN_STD.format(side=plain_side)]
    ours, plain = bench.whole(lambda: [bench.in_process(script) for script in scripts])
    case = f"a {side}^3 model of rank 30"
    bench.note(case, "mean, std, 3 EOFs and a difference's norm", **ours, ratio=1)
    ratio = plain["seconds"] / ours["seconds"]
    bench.note(
        case, f"NumPy's std(0) of one {plain_side}^3 array", **plain, ratio=ratio, target=1 / 3
    )


def test_eofs(bench):
    import xarray as xr
    from eofs.standard import Eof

    path = shared("climate/TREFHT.B06.57.atm.1890-1999ANN.nc")
    with warnings.catch_warnings(action="ignore"):
        field = xr.load_dataset(path, decode_times=False).TREFHT
    weights, data = np.sqrt(np.cos(np.deg2rad(field.lat.values)))[:, None], field.values
    model = ts.compress(data, rmse=0.1)
    ours = Runner("eof of the model", lambda: model.eof(5, weights=weights))
    both = Runner("compress, then eof", lambda: ts.compress(data, rmse=0.1).eof(5, weights=weights))
    theirs = Runner("the eofs package, on the data", lambda: Eof(data, weights).eofs(neofs=5))
    bench.race("5 EOFs of TREFHT, at an RMSE of 0.1 K", ours, both, theirs)
    cosines = abs((ours.result.patterns * theirs.result).sum((1, 2)))
    shares = ours.result.variance_ratio, Eof(data, weights).varianceFraction(5)
    listed = [" ".join(f"{share:.3f}" for share in own) for own in shares]
    bench.rows[-3]["note"] = f"shares {listed[0]}; cosines with its patterns >= {cosines.min():.4f}"
    bench.rows[-1]["note"] = f"shares {listed[1]}"


def test_a_function_of_eight_variables(bench, settings):
    data = 1 / (1 + sum(np.ix_(*[np.linspace(0, 1, settings.pick(8, 3))] * 8)))
    runners = [
        Runner(
            m,
            lambda m=m: ts.compress(iter(chunks(data, 1)), tol=1e-6, method=m),
            error_against(data),
        )
        for m in ("train", "incremental")
    ]
    bench.race("1 / (1 + x1 + ... + x8), read once, tol 1e-6", *runners, rounds=2)
    for row, runner in zip(bench.rows[-2:], runners, strict=True):
        row["size"] = runner.result.nbytes


@pytest.mark.parametrize("name", ORDER_SIX)
def test_trains(bench, settings, name):
    """TensorLy has no tolerance, so it gets the ranks of the usual equal shares of our error."""
    import tensorly

    data = np.ascontiguousarray(ORDER_SIX[name]()[(slice(settings.pick(None, 4)),) * 6], "f4")
    tol, error = 0.2 * float(data.std() / np.sqrt(np.mean(data**2))), error_against(data)
    ours = Runner("train", lambda: ts.compress(data, tol=tol, method="train"), error)
    ranks = usual_ranks(data, error(ours.run()))
    theirs = Runner(
        "TensorLy tensor_train",
        lambda: tensorly.decomposition.tensor_train(data, ranks),
        error_against(data, tensorly.tt_to_tensor),
        1,
    )
    bench.race(f"{name} at order 6, RMSE 0.2 of std", ours, theirs, rounds=3)
    bench.rows[-2]["size"] = ours.result.nbytes
    bench.rows[-1]["size"] = sum(core.nbytes for core in theirs.result)
    for label, model in [
        ("train", ts.compress(data, rank=10, method="train")),
        ("TrainSketch", ts.TrainSketch(data.shape, 10).add(data).recover()),
    ]:
        bench.note(f"{name} at order 6, rank 10", label, error=error(model))


def usual_ranks(data, error):
    """Return the ranks of Oseledets' rule at the loosest tolerance that keeps to an error."""

    def sweep(tol):
        rest, ranks, lost = data.astype(float), [1], 0.0
        for length in data.shape[:-1]:
            _, s, vh = np.linalg.svd(rest.reshape(ranks[-1] * length, -1), full_matrices=False)
            tails = np.append(np.cumsum(s[::-1] ** 2)[::-1], 0) / total
            ranks.append(max(1, int(np.sum(tails > tol**2 / (data.ndim - 1)))))
            rest, lost = s[: ranks[-1], None] * vh[: ranks[-1]], lost + tails[ranks[-1]]
        return [*ranks, 1], lost**0.5

    total, low, high = np.sum(data.astype(float) ** 2), error, 2.5 * error
    for _ in range(6):
        middle = (low + high) / 2
        low, high = (middle, high) if sweep(middle)[1] <= error else (low, middle)
    return sweep(low)[0]


@pytest.mark.parametrize("name", ["bikes", "steady"])
@pytest.mark.parametrize("kind", ["IncrementalTucker", "FrequentDirections"])
def test_windows(bench, settings, kind, name):
    if name == "bikes":
        data, window = settings.floats(real("bikes")[:, ::2, ::2]), 20
    else:
        data, window = low_rank((settings.pick(6000, 60), 60, 80), 5, 0.01, dtype="f4"), 500
    blocks = [settings.place(block) for block in chunks(data, 5)]
    options = {"tol": 0.05} if kind == "IncrementalTucker" else {"size": 8}

    def feeding(window):
        return lambda: feed(
            getattr(ts, kind)((None, *data.shape[1:]), window=window, **options), blocks
        )

    plain = Runner("no window", feeding(None))
    windowed = Runner(f"window {window}", feeding(window), limit=2)
    windowed.threads = settings.threads
    bench.race(f"{kind}, {name}, {len(data)} slices", plain, windowed, rounds=3)
    bench.rows[-2]["size"], bench.rows[-1]["size"] = plain.result.nbytes, windowed.result.nbytes


@pytest.mark.parametrize("name", ["bikes", "airport", "hall"])
def test_a_rank_for_each_slice(bench, settings, name):
    data = real(name)
    data = settings.floats(np.moveaxis(data[:, ::2, ::2], 0, -1) if name == "bikes" else data)
    runners = [
        Runner(
            label,
            lambda p=p: ts.tubal.tsvd(data, tol=0.05, transform="dct", per_slice=p),
            error_against(data),
        )
        for label, p in [("a rank for each slice", True), ("one rank", False)]
    ]
    bench.race(f"tsvd of {name}, DCT, tol 0.05", *runners, rounds=2)
    for row, runner in zip(bench.rows[-2:], runners, strict=True):
        row["size"] = runner.result.nbytes
