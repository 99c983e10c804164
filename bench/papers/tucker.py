"""Sun, Guo, Luo, Tropp and Udell, "Low-rank Tucker approximation ... from streaming data"."""

import itertools

import numpy as np

import tensorsketch as ts
from bench.papers.common import main, spread
from bench.papers.tucker_ts import tucker_ts
from tests.support import multiply, real

MAPS = ["khatri-rao", "gaussian", "sparse", "ssrft"]


def families(side, rank):
    rng = np.random.default_rng(0)

    def noisy(level, density=1.0):
        shape = (side, rank)
        factors = [rng.standard_normal(shape) * (rng.random(shape) < density) for _ in range(3)]
        factors = [np.linalg.qr(f)[0] if density == 1 else f for f in factors]
        signal = multiply(rng.random((rank,) * 3), factors)
        scale = level * np.sqrt(np.vdot(signal, signal) / signal.size)
        for part in signal:
            part += scale * rng.standard_normal(part.shape)
        return signal

    for level in (0.01, 0.1, 1):
        yield f"low rank, noise {level}", noisy(level)
    yield "sparse low rank", noisy(0.01, 0.2)
    decay = np.zeros((side,) * 3)
    decay[np.diag_indices(side, 3)] = 1 / np.maximum(1, np.arange(side) - rank + 2)
    yield "polynomial decay", decay


def sketched(data, k, maps="khatri-rao"):
    return ts.TuckerSketch(data.shape, range_size=k, core_size=2 * k + 1, maps=maps).add(data)


def one_pass(sketch, rank):
    """Algorithms 4.3 and 4.4, as written."""
    return sketch.recover(rank, basis_size=sketch.range_size, truncation="st_hosvd")


def two_passes(sketch, rank, data):
    return sketch.recover(rank, source=data, truncation="st_hosvd")


class Regret:
    """The paper's measure: a model's relative error, less that of HOOI."""

    def __init__(self, data, rank):
        self.data, self.total = data, np.vdot(data, data)
        self.best = ts.tucker.hooi(data, rank, max_sweeps=5).error

    def __call__(self, model):
        core, factors = model  # they are orthonormal
        overlap = np.vdot(core, multiply(self.data, [factor.T for factor in factors]))
        return np.sqrt(1 + (np.vdot(core, core) - 2 * overlap) / self.total) - self.best


def maps_and_passes(paper):
    """Figures 1 and 2."""
    side, rank, sizes = paper.pick((600, 5, [11, 41]), (30, 2, [5, 9]))
    panels, best = {}, []
    for name, data in families(side, rank):
        regret, lines = Regret(data, rank), {}
        for k, maps in itertools.product(sizes, MAPS):
            sketch = sketched(data, k, maps)
            lines.setdefault(maps, []).append(regret(one_pass(sketch, rank)))
            if maps == "khatri-rao":
                lines.setdefault("two passes", []).append(regret(two_passes(sketch, rank, data)))
        panels[name, "regret"] = sizes, lines
        best.append(regret.best)
    paper.curves("maps", panels, "k")
    regrets = {name: np.array([p[1][name] for p in panels.values()]) for name in lines}
    errors = np.array([regrets[maps] for maps in MAPS]) + np.array(best)[:, None]
    gaps, differs = errors.max(0) / errors.min(0), f"k = {sizes[0]} and {sizes[1]}; one draw"
    measured = "worst error over best: " + by_size(sizes, gaps.T, ".2f")
    paper.claim(
        "6.3.1, figure 1",
        "the four maps do alike in one pass",
        measured,
        np.median(gaps) < 1.25,
        differs,
    )
    one, two = regrets["khatri-rao"], regrets["two passes"]
    measured, falls = "regret: " + by_size(sizes, one.T, ".2g"), (one[:, -1] < one[:, 0]).all()
    paper.claim("6.3.1, figure 1", "one pass nears HOOI as k grows", measured, falls, differs)
    measured = f"in {np.sum(two < one)} of {one.size} cases; regret: {by_size(sizes, two.T, '.2g')}"
    paper.claim(
        "6.3.2, figure 2",
        "two passes typically beat one",
        measured,
        np.mean(two < one) > 0.75,
        differs,
    )


def by_size(sizes, values, form):
    return "; ".join(
        f"{spread(row, form)} at k = {k}" for k, row in zip(sizes, values, strict=True)
    )


def beside_tensor_sketch(paper):
    """Figure 3."""
    side, rank, sizes = paper.pick((300, 10, [21, 41, 81]), (30, 2, [5, 9]))
    panels, best = {}, []
    for name, data in families(side, rank):
        regret, lines = Regret(data, rank), {}
        for k in sizes:
            sketch, storage = sketched(data, k), (2 * k + 1) ** 3 + 3 * side * k
            models = {
                "one pass": one_pass(sketch, rank),
                "truncated QR": sketch.recover(rank, truncation="qr"),
                "our default": sketch.recover(rank),
                "Tucker-TensorSketch": tucker_ts(data, rank, storage, np.random.default_rng(0)),
            }
            for method, model in models.items():
                lines.setdefault(method, []).append(regret(model))
        panels[name, "regret"] = sizes, lines
        best.append(regret.best)
    paper.curves("storage", panels, "k")
    regrets = {name: np.array([p[1][name] for p in panels.values()]).T for name in lines}
    errors = {name: values + best for name, values in regrets.items()}
    gain, regret_gain = (t["Tucker-TensorSketch"] / t["one pass"] for t in (errors, regrets))
    paper.claim(
        "1; 6.3.3, figure 3",
        "at small, equal storage, Tucker-TensorSketch's error can be over ten times one pass's",
        f"error: {by_size(sizes, gain, '.3g')}. Regret: {by_size(sizes, regret_gain, '.3g')}",
        gain[0].max() > 10,
        "our own Tucker-TensorSketch; our storage counted as s^3 + 3 k I; one draw",
        as_stated=False,
    )
    for name in ("truncated QR", "our default"):
        ratios = errors[name] / errors["one pass"]
        paper.finding(
            f"one-pass error of {name}, over algorithm 4.4's", by_size(sizes, ratios, ".2f")
        )


def real_data(paper):
    """Figure 4."""
    panels, rank = {}, paper.pick(10, 2)
    sizes = [2 * rank + 1, 3 * rank + 5]
    for name, label in (("a1b", "A1B temperatures"), ("bikes", "bikes video")):
        data = real(name)[: paper.pick(None, 12), :: paper.pick(1, 2)].astype(float)
        regret, sketches = Regret(data, rank), [sketched(data, k) for k in sizes]
        one = [regret(one_pass(sketch, rank)) for sketch in sketches]
        two = [regret(two_passes(sketch, rank, data)) for sketch in sketches]
        panels[label, "regret"] = sizes, {"one pass": one, "two passes": two}
        paper.claim(
            "6.4.1, figure 4",
            "on real data two passes beat one, and both near HOOI as k grows",
            f"regret of one pass: {by_size(sizes, one, '.2g')}. "
            f"Of two: {by_size(sizes, two, '.2g')}",
            np.less(two, one).all() and one[1] < one[0] and two[1] < two[0],
            f"{label} at rank {rank}, for its aerosol and combustion data",
            as_stated=False,
        )
    paper.curves("real", panels, "k")


def run(paper):
    maps_and_passes(paper)
    beside_tensor_sketch(paper)
    real_data(paper)


if __name__ == "__main__":
    main({"tucker": run})
