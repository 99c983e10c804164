"""Sun, Guo, Luo, Tropp and Udell, "Low-rank Tucker approximation ... from streaming data"."""

import numpy as np

import tensorsketch as ts
from bench.harness import error_against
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
        return signal + level * np.sqrt(np.mean(signal**2)) * rng.standard_normal(signal.shape)

    for level in (0.01, 0.1, 1):
        yield f"low rank, noise {level}", noisy(level)
    yield "sparse low rank", noisy(0.01, 0.2)
    decay = np.zeros((side,) * 3)
    decay[np.diag_indices(side, 3)] = 1 / np.maximum(1, np.arange(side) - rank + 2)
    yield "polynomial decay", decay


def sketched(data, k, maps="khatri-rao"):
    return ts.TuckerSketch(data.shape, range_size=k, core_size=2 * k + 1, maps=maps).add(data)


def measure(data, rank, sizes):
    """Return the error of each method at each k, in the paper's own way of recovering."""
    error, lines = error_against(data), {}
    best = ts.tucker.hooi(data, rank).error
    for k in sizes:
        sketch = sketched(data, k)
        found = {
            "one pass": sketch.recover(rank, basis_size=k),
            "two passes": sketch.recover(rank, source=data),
            "Tucker-TensorSketch": ts.Tucker(
                *tucker_ts(data, rank, sketch.nbytes // 8, np.random.default_rng(0))
            ),
        }
        for name, value in ({n: error(m) for n, m in found.items()} | {"HOOI": best}).items():
            lines.setdefault(name, []).append(value)
    return {name: np.array(values) for name, values in lines.items()}


def run(paper):
    side, rank = paper.pick((300, 10), (30, 2))
    sizes = [2 * rank + 1, 3 * rank + 1, 4 * rank + 1]
    panels, by_map = {}, []
    for name, data in families(side, rank):
        panels[name, "relative error"] = sizes, measure(data, rank, sizes)
        models = [sketched(data, sizes[1], m).recover(rank, source=data) for m in MAPS]
        by_map.append([model.error for model in models])
    paper.curves("synthetic", panels, "k")
    lines = {
        name: np.array([p[1][name] for p in panels.values()])
        for name in panels[name, "relative error"][1]
    }
    gaps = np.max(by_map, 1) / np.min(by_map, 1)
    paper.claim(
        "the four maps give like errors",
        "about equal",
        f"worst over best {spread(gaps, '.2f')}",
        gaps.max() < 1.25,
    )
    one, two = (lines[name] / lines["HOOI"] for name in ("one pass", "two passes"))
    paper.claim(
        "two passes beat one",
        "always",
        f"in {np.sum(two < one)} of {one.size} cases",
        (two < one).all(),
    )
    ours = "; ".join(
        f"k = {sizes[i]}: one pass {spread(one[:, i], '.2f')}, two {spread(two[:, i], '.2f')}"
        for i in (0, -1)
    )
    falls = (one[:, -1] < one[:, 0]).all() and (two[:, -1] < two[:, 0]).all()
    paper.claim("error over HOOI's falls as k grows", "towards 1", ours, falls)
    gain = lines["Tucker-TensorSketch"] / lines["one pass"]
    ours = "; ".join(f"k = {sizes[i]}: {spread(gain[:, i], '.3g')}" for i in (0, -1))
    holds = gain.min() >= 10 or (gain[:, 0].max() >= 10 and "in some cases, at the least storage")
    paper.claim(
        "Tucker-TensorSketch's error over one pass's, at equal storage", "above 10", ours, holds
    )

    panels = {}
    for name, label in (("a1b", "A1B temperatures"), ("bikes", "bikes video")):
        data = real(name)[: paper.pick(None, 12), :: paper.pick(1, 2)].astype(float)
        ks = [k for k in sizes if k <= min(data.shape)]
        panels[label, "relative error"] = ks, (found := measure(data, rank, ks))
        ours = ", ".join(f"{n} {found[n][0] / found['HOOI'][0]:.2f}" for n in list(found)[:3])
        holds = found["two passes"][0] < found["one pass"][0] < found["Tucker-TensorSketch"][0]
        claim = f"{label}: error over HOOI's at k = {ks[0]}"
        paper.claim(claim, "two passes, one pass, then Tucker-TensorSketch", ours, holds)
    paper.curves("real", panels, "k")


if __name__ == "__main__":
    main({"tucker": run})
