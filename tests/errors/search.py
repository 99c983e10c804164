"""Seeded searches for an error that is reported wrongly.

The tests run a few cases of each. `python -m tests.errors.search` runs them in full.
"""

import argparse
import collections
import warnings
from typing import NamedTuple

import numpy as np

import tensorsketch as ts
from tests.support import chunks, feed, low_rank, multiply, normal


class Finding(NamedTuple):
    case: str
    kind: str
    told: float
    told_by_rmse: float  # as a relative error
    truth: float
    asked: float | None  # the relative error that was asked for
    warned: bool
    rounding: float
    is_tiny: bool = False  # then an estimate has an allowance for underflow in it

    @property
    def fault(self):
        """What is wrong, if anything. An estimate may be "loose" in 1 case of 100."""
        return self._fault_of(self.told) or self._fault_of(self.told_by_rmse)

    def _fault_of(self, told):
        truth, slack = self.truth, self.rounding
        if self.kind == "bound" and truth > told:
            return "bound below the truth"
        if self.kind == "exact" and abs(told - truth) > 0.02 * truth + slack:
            return "not exact"
        if self.asked is not None and truth > self.asked and not self.warned:
            return "loose" if self.kind == "estimate" else "silent miss"
        most = np.inf if self.is_tiny else 1.5 * truth + slack
        if self.kind == "estimate" and not truth / 1.5 - slack <= told <= most:
            return "loose"
        return None


def rebuilt(model):
    """Multiply a model out in double precision."""
    wide = np.result_type(model.dtype, float)
    if isinstance(model, ts.Tucker):
        model = model.to("cpu")
        return multiply(model.core.astype(wide), [f.astype(wide) for f in model.factors])
    return np.asarray(model).astype(wide)


def judged(case, make, data, asked):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = make()
    exact = data.astype(np.result_type(data, float))
    scale = max(abs(exact).max(), np.finfo(float).tiny)
    norm = np.linalg.norm((exact / scale).ravel())
    truth = np.linalg.norm(((rebuilt(model) - exact) / scale).ravel()) / norm
    by_rmse = model.rmse / scale * exact.size**0.5 / norm
    warned = any(w.category is ts.ToleranceWarning for w in caught)
    rounding = 32 * float(np.finfo(model.dtype).eps) + 1e-13
    return Finding(case, model.error_kind, model.error, by_rmse, truth, asked, warned, rounding)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def drifting(rng, length, shape, dtype):
    """A few oscillations on an offset, whose patterns may turn and grow, with noise."""
    cells, count = int(np.prod(shape)), rng.integers(1, 5)
    wide, time = np.result_type(dtype, float), np.linspace(0, 1, length)[:, None]
    weights = np.sin(time * rng.uniform(1, 300, count) + rng.uniform(0, 6, count))
    first, last = normal((2, count, cells), rng.integers(1 << 30), wide)
    turn = time * rng.choice([0, 0, 0.01, 1])
    values = (1 - turn) * (weights @ first) + turn * (weights @ last)
    values *= 1 + time * rng.choice([0, 0, 30])
    values += rng.choice([0, 1e-6, 1e-4, 1e-2]) * rng.standard_normal(values.shape)
    values += rng.choice([0, 3, 30, 1000, 1e4, 1e6]) + time * rng.choice([0, 0, 10])
    if np.dtype(dtype).kind in "iu":
        values -= values.min() if np.dtype(dtype).kind == "u" else 0
        values = np.round(values * rng.uniform(0.05, 1) * np.iinfo(dtype).max / abs(values).max())
    return values.astype(dtype).reshape(length, *shape)


def small_budget(rng, data):
    """Half of the time, a budget of memory that the data overflows."""
    return int(log_uniform(rng, 1, 8 * data.size)) if rng.random() < 0.5 else None


def stream_case(seed, longest=200_000, device="cpu"):
    """Give a stream in single precision to the incremental method."""
    rng = np.random.default_rng([1, seed])
    dtype = str(rng.choice(["float32", "int16", "uint16", "complex64"]))
    length = longest if seed % 20 == 0 else int(log_uniform(rng, 20, longest))
    shape = tuple(rng.integers(2, 5 if length > 5000 else 14, rng.integers(1, 4)).tolist())
    if length < 2000 and seed % 2:  # one long side, whose sums have more rounding
        shape = tuple(rng.permutation([int(log_uniform(rng, 50, 3000)), *shape[2:]]).tolist())
    data, tol = drifting(rng, length, shape, dtype), log_uniform(rng, 2e-6, 0.1)
    size = int(log_uniform(rng, max(1, length / 4000), length))
    parts = int(rng.choice([1, 1, 2, 7, 20]))
    ask = {"tol": tol, "memory": small_budget(rng, data)}

    def make():
        options = ask | {"device": device}
        if parts == 1:
            return ts.compress(iter(chunks(data, size)) if seed % 3 else data, **options)
        sketches = [
            feed(ts.IncrementalTucker((None, *shape), **options), chunks(part, size))
            for part in np.array_split(data, parts)
        ]
        while len(sketches) > 1:  # as a chain or as a tree
            place = 0 if seed % 2 else rng.integers(len(sketches) - 1)
            sketches[place].merge(sketches.pop(place + 1))
        return sketches[0].recover()

    case = f"stream {seed}: {dtype} {data.shape}, {ask}, by {size}, {parts} parts"
    return judged(case, make, data, tol)


def _transform(rng, data):
    kind = str(rng.choice(["dft", "dct", "data", "orthogonal", "triangular", "skewed"]))
    if kind in ("dft", "dct", "data"):
        return kind, kind
    squares = [rng.standard_normal((n, n)) for n in data.shape[2:]]
    matrices = {
        "orthogonal": [3 * np.linalg.qr(square)[0] for square in squares],
        "triangular": [np.tril(np.ones_like(square)) for square in squares],
        "skewed": [np.linalg.qr(s)[0] * np.geomspace(1, 8, len(s))[:, None] for s in squares],
    }[kind]
    return kind, matrices[0] if len(matrices) == 1 else matrices


def _ways(data, rank, ask, seed, transform, memory):
    """Each way to a model, given a rank or a tolerance in `ask`."""
    shape, tubal = data.shape, {"transform": transform}
    within = ask | {"seed": seed, "memory": memory}

    def tucker():
        return ts.TuckerSketch(shape, rank, seed=seed).add(data)

    def two_sided():
        return ts.TwoSidedSketch(shape, rank, seed=seed, **tubal).add(data)

    def directions():
        return ts.FrequentDirections((None, *shape[1:]), 2 * rank + 2, **tubal).append(data)

    ways = {
        "hosvd": lambda: ts.tucker.hosvd(data, **ask),
        "st_hosvd": lambda: ts.tucker.st_hosvd(data, **ask),
        "hooi": lambda: ts.tucker.hooi(data, **ask),
        "compress": lambda: ts.compress(data, **within),
        "compress, in blocks": lambda: ts.compress(iter(chunks(data, 7)), **within),
        "compress, tucker-sketch": lambda: ts.compress(data, method="tucker-sketch", **ask),
        "TuckerSketch": lambda: tucker().recover(**ask),
        "TuckerSketch, two passes": lambda: tucker().recover(source=data, **ask),
    }
    if data.ndim > 2:
        ways |= {
            "tsvd": lambda: ts.tubal.tsvd(data, **ask, **tubal),
            "TwoSidedSketch": lambda: two_sided().recover(**ask),
            "TwoSidedSketch, two passes": lambda: two_sided().recover(source=data, **ask),
            "FrequentDirections": lambda: directions().recover(source=data, **ask),
            "compress, two-sided": lambda: ts.compress(data, method="two-sided", **ask),
            "compress, directions": lambda: ts.compress(data, method="frequent-directions", **ask),
        }
    return ways


def method_case(seed, device="cpu", is_tiny=False):
    """Give a tensor of any order, scale and noise to one of the methods that report an error."""
    rng = np.random.default_rng([2, seed])
    order, dtype = int(rng.integers(2, 6)), str(rng.choice(["float32", "float64", "complex64"]))
    sides = {2: (30, 90), 3: (12, 50), 4: (8, 22), 5: (6, 13)}[order]
    shape = tuple(rng.integers(*sides, order).tolist())
    noise, rank = rng.choice([0, 1e-4, 0.01, 0.3, 1]), int(rng.integers(1, 6))
    data = low_rank(shape, rng.integers(1, 9), noise, seed, dtype, decay=rng.choice([1, 0.5]))
    power = rng.choice([0.0, 0.0, -30, -9, 9, 30])
    if is_tiny:  # around the least normal number
        power = np.log10(np.finfo(dtype).tiny) + rng.choice([-4, -2, -1, 0, 1, 2, 4])
    data = data * data.dtype.type(10**power)
    ask = {"rank": rank} if rng.random() < 0.6 else {"tol": log_uniform(rng, 1e-4, 0.5)}
    name, transform = _transform(rng, data)
    placed = ts.backends.get_backend(device).from_host(data)
    memory = small_budget(np.random.default_rng(seed), data)
    ways = _ways(placed, rank, ask, seed, transform, memory)
    way = list(ways)[rng.integers(len(ways))]
    case = f"method {seed}: {way}, {dtype} {data.shape}, noise {noise}, {ask}, {name}"
    return judged(case, ways[way], data, ask.get("tol"))._replace(is_tiny=is_tiny)


def report(findings):
    """Print what a search found, and say whether it passes."""
    faults, kinds = collections.Counter(), collections.Counter()
    for finding in findings:
        kinds[finding.kind] += 1
        kinds["warned"] += finding.warned
        if finding.fault:
            faults[finding.fault] += 1
            print(finding.fault, finding, flush=True)
    print(dict(kinds), "faults:", dict(faults))
    return faults.pop("loose", 0) <= kinds["estimate"] / 100 and not faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=1000)
    parser.add_argument("--methods", type=int, default=5000)
    parser.add_argument("--tiny", type=int, default=500, help="cases near the least normal number")
    parser.add_argument("--longest", type=int, default=200_000, help="slices of a stream")
    parser.add_argument("--device", default="cpu")
    given = parser.parse_args()
    passed = [
        report(stream_case(seed, given.longest, given.device) for seed in range(given.streams)),
        report(method_case(seed, given.device) for seed in range(given.methods)),
        report(method_case(seed, given.device, is_tiny=True) for seed in range(given.tiny)),
    ]
    raise SystemExit(not all(passed))
