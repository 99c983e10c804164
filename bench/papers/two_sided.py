"""Cheng, Yu, Cai and Qi, "An efficient two-sided sketching method for large-scale tensor ..."."""

import functools
import itertools
import os

import numpy as np
from sklearn.datasets import load_sample_image

import tensorsketch as ts
from bench import tubal_baselines as baselines
from bench.harness import error_against
from bench.papers.common import main, spread
from tests.support import real

PAIRS = list(itertools.product(["dct", "dft", "data"], ["gaussian", "srht", "count"]))
HALL = {  # the PSNRs of the paper's figure 10
    "T-Sketch": 16.90,
    "dct gaussian": 19.74,
    "rt-SVD": 20.60,
    "T-Sketch, power": 21.32,
    "dct gaussian, power": 22.78,
    "truncated t-SVD": 25.24,
}


def decay(side, power):
    """Frontal slice j is diagonal: min(10, j) ones, and then 2^-p, 3^-p and so on."""
    data = np.zeros((side, side, 10))
    for j in range(10):
        data[np.arange(side), np.arange(side), j] = (
            np.maximum(1.0, np.arange(side) - j + 1) ** -power
        )
    return data


def two_sided(data, k, transform, maps, powers=0):
    sketch = ts.TwoSidedSketch(data.shape, range_size=k, transform=transform, maps=maps).add(data)
    return sketch.recover(source=data if powers else None, power_iterations=powers).to_dense


def methods(data, k):
    """Each gives a function that rebuilds the data, so that rebuilding is not timed."""
    rng = np.random.default_rng(0)
    found = {f"{t} {m}": functools.partial(two_sided, data, k, t, m) for t, m in PAIRS}
    return found | {
        "dct gaussian, power": lambda: two_sided(data, k, "dct", "gaussian", 1),
        "T-Sketch": lambda: baselines.t_sketch(data, k, 2 * k + 1, rng),
        "T-Sketch, power": lambda: baselines.t_sketch(data, k, 2 * k + 1, rng, 1),
        "rt-SVD": lambda: baselines.rt_svd(data, k, rng),
        "truncated t-SVD": lambda: ts.tubal.tsvd(data, k).to_dense,
    }


def run(paper):
    side, sizes = paper.pick((1000, [10, 40]), (40, [2, 5]))
    cases = {"slow decay": decay(side, 0.5), "fast decay": decay(side, 2)}
    cases["colour image"] = load_sample_image("china.jpg")[
        :: paper.pick(1, 8), :: paper.pick(1, 8)
    ].astype(float)
    if os.environ.get("TENSORSKETCH_DATA"):
        cases["Hall Monitor"] = real("hall").astype(float)
    panels, errors, seconds = {}, {}, {}
    for case, data in cases.items():
        lines, error = {}, error_against(data)
        for k in sizes:
            for name, method in methods(data, k).items():
                slow = name == "truncated t-SVD" and data.size > 10**6
                seconds[case, name], rebuild = paper.timed(method, 0 if slow else 1)
                lines.setdefault(name, []).append(error(rebuild()))
        panels[case, "relative error"], errors[case] = (sizes, lines), lines
    paper.curves("errors", panels, "k", 2)

    def over(name, other, among=cases):
        return np.array([np.divide(errors[case][name], errors[case][other]) for case in among])

    for other in ("T-Sketch", "rt-SVD"):
        ratios = over("dct gaussian", other)
        paper.claim(
            f"one pass: error over {other}'s", "below 1", spread(ratios, ".2f"), ratios.max() < 1
        )
    ratios = np.array([over(f"{t} {m}", f"{t} gaussian") for t, m in PAIRS if m != "gaussian"])
    holds = ratios.min() > 1 or (np.median(ratios) > 1.02 and "mostly")
    paper.claim(
        "SRHT and count maps: error over Gaussian's", "above 1", spread(ratios, ".2f"), holds
    )
    ratios = np.array([over(f"{t} {m}", f"dft {m}") for t, m in PAIRS if t != "dft"])
    holds = ratios.max() < 1 or (np.median(ratios) < 0.98 and "mostly")
    paper.claim(
        "DCT and data-driven: error over the DFT's", "below 1", spread(ratios, ".2f"), holds
    )
    ratios = {
        o: over("dct gaussian, power", o) for o in ("T-Sketch, power", "rt-SVD", "truncated t-SVD")
    }
    ours = "; ".join(f"{name} {spread(values, '.2f')}" for name, values in ratios.items())
    holds = max(ratios["T-Sketch, power"].max(), ratios["rt-SVD"].max()) < 1
    paper.claim(
        "one power iteration: error over the others'", "second only to the t-SVD", ours, holds
    )
    times = {
        n: seconds["fast decay", n]
        for n in ("dct gaussian", "T-Sketch", "rt-SVD", "truncated t-SVD")
    }
    ours = ", ".join(f"{name} {took:.2g} s" for name, took in times.items())
    paper.claim(
        f"time on fast decay, k = {sizes[-1]}",
        "the fastest",
        ours,
        min(times, key=times.get) == "dct gaussian",
    )
    if "Hall Monitor" in cases:
        data = cases["Hall Monitor"]
        top = 20 * np.log10(data.max() / np.sqrt(np.mean(data**2)))
        found = np.array([top - 20 * np.log10(errors["Hall Monitor"][name]) for name in HALL])
        theirs = ", ".join(f"{name} {db:.1f}" for name, db in HALL.items())
        ours = "; ".join(
            f"k = {k}: " + ", ".join(f"{db:.1f}" for db in column)
            for k, column in zip(sizes, found.T, strict=True)
        )
        ordered = (np.diff(found[:, -1]) > 0).all() and "the order only"
        holds = abs(found[:, -1] - list(HALL.values())).max() < 1 or ordered
        paper.claim("Hall Monitor: PSNR in dB at k = 40", theirs, ours, holds)


if __name__ == "__main__":
    main({"two_sided": run})
