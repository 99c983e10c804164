"""Yi, Wang, Wang and Wang, "Effective streaming low-tubal-rank tensor approximation via FD"."""

import os

import numpy as np
import scipy.fft
from scipy.sparse.linalg import eigsh

import tensorsketch as ts
from bench import tubal_baselines as baselines
from bench.papers.common import main, spread
from tests.support import real

SPECTRA = {
    "linear": lambda k: 1 - np.arange(k) / k,
    "polynomial": lambda k: 1 / np.arange(1, k + 1),
    "exponential": lambda k: 2.0 ** -np.arange(1, k + 1),
}


def synthetic(shape, rank, spectrum):
    """S * D * U + N / 10, for Gaussian S and N, an orthonormal U, and this spectrum in D."""
    rng, (rows, columns, *tubes) = np.random.default_rng(0), shape
    basis = ts.tubal.tqr(rng.standard_normal((columns, rank, *tubes)))[0]
    weights = (rng.standard_normal((rows, *tubes, rank)) * SPECTRA[spectrum](rank)).swapaxes(1, -1)
    weights = weights.reshape(rows, rank, *tubes)
    data, turned = rng.standard_normal(shape), ts.tubal.ttranspose(basis)
    for start in range(0, rows, 1000):
        part = data[start : start + 1000]
        part[...] = part / 10 + ts.tubal.tprod(weights[start : start + 1000], turned)
    return data


class Errors:
    """The paper's two measures, as in `ts.tubal`, with the data's Gram matrices made once."""

    def __init__(self, data, rank):
        self.rank, self.grams, last = rank, 0, data.shape[-1]
        twice = 1 + (np.arange(last // 2 + 1) * 2 % last > 0)
        self.counts = np.broadcast_to(twice, (*data.shape[2:-1], len(twice))).ravel()
        for start in range(0, len(data), 1000):
            self.grams = self.grams + self.gram(self.slices(data[start : start + 1000]))
        self.tail = self.counts @ np.linalg.eigvalsh(self.grams)[:, :-rank].sum(1)
        self.size = np.prod(data.shape[2:])

    def slices(self, tensor):
        spectrum = scipy.fft.rfftn(tensor, axes=range(2, tensor.ndim), workers=-1)
        return np.ascontiguousarray(spectrum.reshape(*tensor.shape[:2], -1).transpose(2, 0, 1))

    def gram(self, stack):
        return stack.conj().mT @ stack

    def of(self, sketch):
        stack = self.slices(sketch)
        vh = np.linalg.svd(stack, full_matrices=False)[2][:, : self.rank]
        lost = np.trace(self.grams, 0, 1, 2) - np.trace(vh @ self.grams @ vh.conj().mT, 0, 1, 2)
        gaps = self.grams - self.gram(stack)
        norm = max(abs(eigsh(gap, 1, tol=1e-2, return_eigenvectors=False)[0]) for gap in gaps)
        return self.counts @ lost.real / self.tail, norm * self.size / self.tail


def matrix_fd(data, size):
    """MtFD through our own kernel, so that it is as tuned as t-FD."""
    flat = data.reshape(len(data), -1)
    rows = ts.FrequentDirections(flat.shape, size).append(flat).directions()
    return rows.reshape(size, *data.shape[1:])


METHODS = {
    "t-FD": lambda data, size: ts.FrequentDirections(data.shape, size).append(data).directions(),
    "MtFD": matrix_fd,
    "srt-SVD": lambda data, size: baselines.srt_svd(data, size, np.random.default_rng(1)),
    "NormSamp": lambda data, size: baselines.norm_sampling(data, size, np.random.default_rng(1)),
}


def compare(paper, where, name, cases, rank, sizes, differs, as_stated):
    panels, found = {}, []
    for label, data in cases:
        errors = Errors(data, rank)
        found.append([[errors.of(run(data, size)) for size in sizes] for run in METHODS.values()])
        for i, measure in enumerate(("projection error", "covariance error")):
            panels[label, measure] = (
                sizes,
                dict(zip(METHODS, np.array(found[-1])[..., i], strict=True)),
            )
    paper.curves(name.replace(" ", "-"), panels, "sketch size", 2)
    found = np.array(found)  # case, method, size, measure
    for i, measure in enumerate(("projection", "covariance")):
        ratios = found[:, 1:, :, i] / found[:, :1, :, i]
        ours = ", ".join(
            f"{n} {spread(ratios[:, m], '.3g')}" for m, n in enumerate(list(METHODS)[1:])
        )
        claim, measured = f"{name}: t-FD has the least {measure} error", f"over t-FD's: {ours}"
        paper.claim(where, claim, measured, ratios.min() > 1, differs, as_stated)


def constant(paper):
    shape, rng = paper.pick((3000, 300, 20), (200, 40, 20)), np.random.default_rng(0)
    same, spread_out = rng.standard_normal((*shape[:2], 1)), rng.random(shape)
    found = {}
    for alpha in (0.01, 0.1, 1, 10, 100):
        sketch = ts.FrequentDirections(shape, shape[1] // 6).append(same + alpha * spread_out)
        found[alpha] = sketch.c
    figure, (ax,) = paper.figure(1)
    ax.semilogx(list(found), list(found.values()), "o-")
    ax.set(xlabel="alpha", ylabel="c")
    paper.save(figure, "c")
    for alpha, theirs in ((0.01, 19.75), (100, 1.01)):
        holds = abs(found[alpha] / theirs - 1) < 0.05
        claim, differs = f"c is {theirs} at alpha = {alpha}", "size 50, since it names none"
        paper.claim(f"V.C, figure {2 + (alpha > 1)}", claim, f"{found[alpha]:.2f}", holds, differs)


def scene_features(paper):
    """Section V.D clusters on the left factor of the sketch's t-SVD. Show what that holds."""
    stream = (
        real("bikes")[: paper.pick(None, 9), :: paper.pick(1, 8)].transpose(2, 1, 0).astype(float)
    )
    sketch = ts.FrequentDirections(stream.shape, 20).append(stream).directions()
    sizes = abs(np.fft.rfft(ts.tubal.tsvd(sketch).U))
    off = abs(sizes - np.eye(20)[..., None])[:19, :19].max()  # the last direction may be empty
    measured = f"its magnitudes differ from the identity by at most {off:.0e} at each frequency"
    paper.finding("what the left factor U of the sketch of the bikes video holds", measured)


def run(paper):
    matrix, rank, sizes = paper.pick(((10_000, 1000), 10, [20, 40]), ((150, 30), 3, [6, 12]))
    for tubes in ((10,), (10, 3)):
        cases = ((name, synthetic((*matrix, *tubes), rank, name)) for name in SPECTRA)
        where, name = f"V.A, table {'I' * len(tubes)}", f"order {2 + len(tubes)}"
        differs = "rank 10 alone; one kind of spectrum in each tensor; one draw"
        compare(paper, where, name, cases, rank, sizes, differs, as_stated=False)
    constant(paper)
    video = real("bikes")[30 : paper.pick(76, 34), :: paper.pick(1, 8)].transpose(2, 1, 0)
    cases = [("bikes video", video.astype(float))]
    if os.environ.get("TENSORSKETCH_DATA"):
        cases.append(("taxi trips", real("taxi").transpose(2, 0, 1)[: paper.pick(None, 40)]))
    differs = " and ".join(label for label, _ in cases) + ", for its four data sets; one draw"
    scene_features(paper)
    compare(
        paper, "V.B, tables I and II", "real data", cases, rank, sizes, differs, as_stated=False
    )


if __name__ == "__main__":
    main({"directions": run})
