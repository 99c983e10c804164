"""Cheng, Yu, Cai and Qi, "An efficient two-sided sketching method for large-scale tensor ..."."""

import functools
import os

import numpy as np
from sklearn.datasets import load_sample_image

import tensorsketch as ts
from bench import tubal_baselines as baselines
from bench.harness import error_against
from bench.papers.common import main, spread
from tests.support import real

HALL = {  # the PSNRs of the paper's figure 10
    "T-Sketch": 16.90,
    "DCT Gaussian": 19.74,
    "rt-SVD": 20.60,
    "T-Sketch, power": 21.32,
    "DCT Gaussian, power": 22.78,
    "truncated t-SVD": 25.24,
}
SYNTHETIC = ["slow decay", "fast decay"]


def decay(side, power):
    """Frontal slice j is diagonal: min(10, j) ones, and then 2^-p, 3^-p and so on."""
    data = np.zeros((side, side, 10))
    for j in range(10):
        diagonal = np.maximum(1.0, np.arange(side) - j + 1) ** -power
        data[np.arange(side), np.arange(side), j] = diagonal
    return data


def literal(data, k, rng):
    """The paper's methods. Each gives a function that rebuilds the data, which is not timed."""

    def theirs(transform, kind, powers=0):
        def run():
            maps = baselines.papers_maps(data, k, 2 * k + 1, kind, rng)
            return baselines.literal_two_sided(data, maps, transform, powers)

        return run

    return {
        "DCT Gaussian": theirs("dct", "gaussian"),
        "DFT Gaussian": theirs("dft", "gaussian"),
        "U Gaussian": theirs("data", "gaussian"),
        "DCT SRHT": theirs("dct", "srht"),
        "DCT count": theirs("dct", "count"),
        "DCT Gaussian, power": theirs("dct", "gaussian", 1),
        "T-Sketch": lambda: baselines.t_sketch(data, k, 2 * k + 1, rng),
        "T-Sketch, power": lambda: baselines.t_sketch(data, k, 2 * k + 1, rng, 1),
        "rt-SVD": lambda: baselines.rt_svd(data, k, rng),
    }


def library(data, k, seed):
    """Our own forms, at the same sizes."""

    def ours(guided=True, **options):
        guide = data[:, :, 0] if guided else None
        sketch = ts.TwoSidedSketch(data.shape, range_size=k, seed=seed, guide=guide)
        return sketch.add(data).recover(**options).to_dense

    again = {"source": data, "power_iterations": 1}
    return {
        "unguided": lambda: ours(False),
        "guided": ours,
        "guided algorithm 2": lambda: ours(core_from="sketch", **again),
        "guided and projected": lambda: ours(**again),
    }


class Results:
    """Each method's median error and least time, for each case and each k."""

    def __init__(self, paper, cases, sizes, draws):
        self.errors, self.seconds = {}, {}
        for case, data in cases.items():
            error, found = error_against(data), {}
            for k in sizes:
                for seed in range(draws):
                    methods = literal(data, k, np.random.default_rng(seed)) | library(data, k, seed)
                    if not seed:
                        methods["truncated t-SVD"] = functools.partial(
                            baselines.truncated_t_svd, data, k
                        )
                    for name, method in methods.items():
                        took, rebuild = paper.timed(method, 0)
                        found.setdefault(name, {}).setdefault(k, []).append(
                            (took, error(rebuild()))
                        )
            for name, by_size in found.items():
                self.seconds[case, name] = [np.min(runs, axis=0)[0] for runs in by_size.values()]
                self.errors[case, name] = [np.median(runs, axis=0)[1] for runs in by_size.values()]

    def over(self, name, other, cases, measure="errors"):
        """Return the ratios of one method's figures to another's."""
        table = getattr(self, measure)
        return np.array([np.divide(table[case, name], table[case, other]) for case in cases])

    def beside(self, name, others, cases, measure="errors"):
        """Word those ratios for several others, and say whether none is over 1, or a tie."""
        ratios = {other: self.over(name, other, cases, measure) for other in others}
        words = "; ".join(f"{spread(r, '.2f')} x {other}" for other, r in ratios.items())
        return words, max(r.max() for r in ratios.values()) < 1.02


def synthetic_claims(paper, found):
    ratios = [found.over(f"{name} Gaussian", "DFT Gaussian", SYNTHETIC) for name in ("DCT", "U")]
    measured = f"DCT and U over DFT: {spread(ratios, '.2f')}"
    alike = np.max(np.abs(np.log(ratios))) < 0.25
    paper.claim("5.1.1, figure 1", "the three transforms give like errors", measured, alike, "none")
    rivals = ["DFT Gaussian", "T-Sketch", "rt-SVD", "truncated t-SVD"]
    paper.claim(
        "5.1.1, figure 1",
        "the DCT form is faster than the others",
        *found.beside("DCT Gaussian", rivals, SYNTHETIC, "seconds"),
        "NumPy for MATLAB",
        as_stated=False,
    )
    paper.claim(
        "5.1.1, figure 1",
        "on fast decay, one pass is more accurate than T-Sketch and rt-SVD",
        *found.beside("DCT Gaussian", ["T-Sketch", "rt-SVD"], ["fast decay"]),
        "our own baselines",
        as_stated=False,
    )
    paper.claim(
        "5.1.2, figure 2",
        "Gaussian maps are more accurate than SRHT and count maps",
        *found.beside("DCT Gaussian", ["DCT SRHT", "DCT count"], SYNTHETIC),
        "none",
    )
    paper.claim(
        "5.1.3, figure 3",
        "a power iteration beats none, T-Sketch with one, and rt-SVD",
        *found.beside(
            "DCT Gaussian, power", ["DCT Gaussian", "T-Sketch, power", "rt-SVD"], SYNTHETIC
        ),
        "our own baselines",
        as_stated=False,
    )


def real_claims(paper, found, cases, sizes):
    differs = "`china.jpg`, 427 x 640, at a smaller k; our own baselines"
    for claim, name, others in (
        (
            "one pass beats T-Sketch and rt-SVD (on its larger image)",
            "DCT Gaussian",
            ["T-Sketch", "rt-SVD"],
        ),
        (
            "a power iteration is second only to the t-SVD",
            "DCT Gaussian, power",
            ["T-Sketch, power", "rt-SVD"],
        ),
    ):
        measured = found.beside(name, others, ["colour image"])
        paper.claim("5.2.1, figure 5", claim, *measured, differs, as_stated=False)
    if "Hall Monitor" not in cases:
        return
    data = cases["Hall Monitor"]
    top = 20 * np.log10(data.max() / np.sqrt(np.mean(data**2)))
    psnr = np.array([top - 20 * np.log10(found.errors["Hall Monitor", name]) for name in HALL])
    paper.claim(
        "5.2.3, figure 10",
        "the order of the PSNRs at k = 40: " + ", ".join(f"{n} {db:.1f}" for n, db in HALL.items()),
        "; ".join(
            f"k = {k}: " + ", ".join(f"{db:.1f}" for db in column)
            for k, column in zip(sizes, psnr.T, strict=True)
        ),
        (np.diff(psnr[:, -1]) > 0).all(),
        "10 frames for 30; the PSNR of all frames; our own baselines",
        as_stated=False,
    )


def run(paper):
    side, sizes, draws, step = paper.pick((1000, [10, 40], 3, 1), (40, [2, 5], 1, 8))
    cases = dict(zip(SYNTHETIC, (decay(side, 0.5), decay(side, 2)), strict=True))
    cases["colour image"] = load_sample_image("china.jpg")[::step, ::step].astype(float)
    if os.environ.get("TENSORSKETCH_DATA"):
        cases["Hall Monitor"] = real("hall").astype(float)
    warm = {"A1B temperatures": real("a1b")[: paper.pick(None, 20)].transpose(1, 2, 0)}
    found = Results(paper, cases, sizes, draws)
    lines = {case: {n: e for (c, n), e in found.errors.items() if c == case} for case in cases}
    paper.curves(
        "errors", {(case, "relative error"): (sizes, lines[case]) for case in cases}, "k", 2
    )
    synthetic_claims(paper, found)
    real_claims(paper, found, cases, sizes)
    for question, name, others in (
        ("error with `guide=`, on all the cases", "guided", ["unguided", "DCT Gaussian", "rt-SVD"]),
        (
            "error of a last projection, after a power iteration",
            "guided and projected",
            ["guided algorithm 2", "truncated t-SVD"],
        ),
    ):
        paper.finding(question, found.beside(name, others, cases)[0])
    in_kelvin = Results(paper, warm, sizes[:1], draws)
    measured = in_kelvin.beside("DCT Gaussian", ["unguided", "guided"], warm)[0]
    paper.finding("error of the paper's maps on A1B temperatures in float32, in kelvin", measured)


if __name__ == "__main__":
    main({"two_sided": run})
