"""Shi and Anandkumar, "Multi-dimensional tensor sketch"."""

import functools
import importlib.util
import math

import numpy as np

import tensorsketch as ts
from bench.papers.common import main, spread
from tests.support import error, multiply, normal


def _count_sketch(vector, buckets, signs, size):
    return np.bincount(buckets, signs * vector, size)


def literal_cts(a, b, size, rng):
    """Figure 5: sketch the outer product of each pair of rows by itself. Return what decodes it."""
    (first, second), flips = rng.integers(size, size=(2, len(a))), rng.choice([-1, 1], (2, len(a)))
    rows = [
        np.fft.irfft(
            np.fft.rfft(_count_sketch(u, first, flips[0], size))
            * np.fft.rfft(_count_sketch(v, second, flips[1], size)),
            size,
        )
        for u in a
        for v in b
    ]
    return lambda: np.array(rows)[:, np.add.outer(first, second).ravel() % size] * np.kron(*flips)


def literal_mts(a, b, size, rng):
    """Algorithm 4. Return what decodes it."""
    buckets, flips = rng.integers(size, size=(2, 2, len(a))), rng.choice([-1, 1], (2, 2, len(a)))
    hashing = (buckets[..., None] == np.arange(size)) * flips[..., None]
    spectra = [
        np.fft.rfft2(rows.T @ x @ columns)
        for x, (rows, columns) in zip((a, b), hashing, strict=True)
    ]
    table = np.fft.irfft2(spectra[0] * spectra[1], (size, size))
    places = [np.add.outer(*buckets[:, mode]).ravel() % size for mode in (0, 1)]
    return lambda: table[np.ix_(*places)] * np.outer(*(np.kron(*flips[:, mode]) for mode in (0, 1)))


def kronecker(paper):
    ratios, rng = [4, 6.25, 16, 25], np.random.default_rng(0)
    pairs = normal((paper.pick(40, 1), 2, 10, 10))
    seconds, errors, batched = {}, {}, {}
    for ratio in ratios:
        sizes = {"CTS": round(100 / ratio), "MTS": round(100 / ratio**0.5)}
        for (method, size), literal in zip(sizes.items(), (literal_cts, literal_mts), strict=True):
            run = functools.partial(literal, *pairs[0], size, rng)
            seconds.setdefault(method, []).append(paper.timed(run, 20)[0])
            run = functools.partial(ts.count.kron, *pairs[0], size, method=method.lower())
            batched.setdefault(method, []).append(paper.timed(run, 20)[0])
            found = [
                error(np.median([literal(a, b, size, rng)() for _ in range(5)], 0), np.kron(a, b))
                for a, b in pairs
            ]
            errors.setdefault(method, []).append(np.mean(found))
    panels = {("Kronecker", "seconds"): (ratios, seconds), ("Kronecker", "error"): (ratios, errors)}
    paper.curves("kronecker", panels, "compression ratio", 2)
    time, lost, ours = (np.divide(x["MTS"], x["CTS"]) for x in (seconds, errors, batched))
    where, differs = "1; 4.1, figure 8", f"ratios 4 to 25; the mean of {len(pairs)} pairs"
    claim = "at equal compression, MTS takes about a tenth of the time of CTS"
    paper.claim(where, claim, spread(time), time.max() < 0.2, "ratios 4 to 25")
    claim = "at equal compression, MTS has the smaller error"
    paper.claim(where, claim, f"{spread(lost, '.2f')} times CTS's", lost.max() < 1, differs)
    paper.finding(
        "time of MTS over that of our CTS, which takes all pairs of rows at once", spread(ours)
    )


def factored(paper):
    side, rank = paper.pick((60, 8), (10, 2))
    factors = [np.linalg.qr(normal((side, rank), mode))[0] for mode in range(3)]
    core = normal((rank,) * 3)
    train = [factors[0][None], normal((rank, side, rank)), factors[2].T[..., None]]
    forms = {
        "tucker": ((core, factors), multiply(core, factors)),
        "cp": ((None, factors), np.einsum("ir,jr,kr->ijk", *factors)),
        "tt": (train, np.einsum("ia,ajb,kb->ijk", factors[0], train[1], factors[2], optimize=True)),
    }
    panels, sizes = {}, [side**3 // ratio for ratio in (16, 4, 1)]
    for name, (model, dense) in forms.items():
        seconds, errors = {}, {}
        for size in sizes:  # as in the paper's tables, m1 m2 = c
            choices = {"cts": size, "mts": (size // rank, rank), "exact": round(size ** (1 / 3))}
            for method, chosen in choices.items():
                run = functools.partial(
                    getattr(ts.count, name), model, chosen, method=method, repeats=5
                )
                took, estimate = paper.timed(run, 1)
                seconds.setdefault(method, []).append(took)
                errors.setdefault(method, []).append(error(estimate, dense))
        panels |= {(name, "seconds"): (sizes, seconds), (name, "error"): (sizes, errors)}
        time, lost = (np.divide(x["mts"], x["cts"]) for x in (seconds, errors))
        ours = f"{spread(time)} of the time, {spread(lost)} times the error"
        paper.finding(f"{name} form, {side}^3 at rank {rank}: MTS beside CTS at m1 m2 = c", ours)
    paper.curves("forms", panels, "c", 2)


def covariance(paper):
    errors, repeats = [], paper.pick(300, 9)
    for seed in range(paper.pick(10, 1)):
        rng = np.random.default_rng(seed)
        a = rng.uniform(-1, 1, (10, 10))
        a[8] = 0.9 * a[1] + 0.1 * a[8]
        found = {
            "Pagh, 4 cells": ts.count.covariance(a, 4, repeats=repeats, seed=seed),
            "Pagh, 40 cells": ts.count.covariance(a, 40, repeats=repeats, seed=seed),
            "MTS, 1,600 cells": ts.count.covariance(
                a, 40, method="mts", repeats=repeats, seed=seed
            ),
        }
        errors.append([error(estimate, a @ a.T) for estimate in found.values()])
    figure, axes = paper.figure(4, 4)
    for ax, (title, matrix) in zip(axes, ({"true": a @ a.T} | found).items(), strict=True):
        figure.colorbar(ax.imshow(np.asarray(matrix), vmin=-5, vmax=5, cmap="RdBu_r"))
        ax.set_title(title)
    paper.save(figure, "covariance")
    *pagh, mts = np.mean(errors, axis=0)
    for theirs, reading in zip(
        pagh, ("a row of 10 to 4 cells", "all 100 entries to 40 cells"), strict=True
    ):
        claim = "MTS estimates a covariance better than Pagh's product"
        measured = f"error {mts:.3f}; Pagh's {theirs:.3f}"
        differs = f"its ratio of 2.5 is read as {reading}; the mean of {len(errors)} draws"
        paper.claim("4.2, figure 9", claim, measured, mts < theirs, differs)


def equation_8(shape, outputs, sizes, rank):
    """The paper's MTS layer: every factor is an m1 x m2 table, and the core has m2 rows."""
    import torch

    class Layer(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.tables = torch.nn.Parameter(
                torch.randn(len(shape), *sizes) / math.prod(sizes) ** 0.5
            )
            self.core = torch.nn.Parameter(torch.randn(sizes[1], rank))
            self.last = torch.nn.Linear(rank, outputs)
            buckets = sum(np.ix_(*(torch.randint(sizes[0], (n,)).numpy() for n in shape)))
            signs = math.prod(np.ix_(*(2 * torch.randint(2, (n,)).numpy() - 1 for n in shape)))
            one_hot = buckets.reshape(-1, 1) % sizes[0] == np.arange(sizes[0])
            hashing = one_hot * signs.reshape(-1, 1)
            self.hashing = torch.tensor(hashing).float()

        def forward(self, batch):
            product = torch.fft.irfft2(torch.fft.rfft2(self.tables).prod(0), sizes)
            return self.last(batch.flatten(1) @ self.hashing @ product @ self.core)

    return Layer()


def regression(paper):
    """Digits stand in for CIFAR-10, and one convolution for ResNet-18."""
    import torch
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    digits, shape = load_digits(), (32, 4, 4)
    parts = train_test_split(
        digits.images[:, None] / 16, digits.target, test_size=0.3, random_state=0
    )
    train, test = (torch.tensor(part).float() for part in parts[:2])
    labels, truth = map(torch.tensor, parts[2:])
    sketched = functools.partial(ts.nn.SketchedTensorRegression, shape, 10)
    large, small = (16, 4, 4, 10), (4, 2, 2, 8)
    layers = {
        "unsketched": lambda seed: ts.nn.TensorRegression(shape, 10, large),
        "equation 8": lambda seed: equation_8(shape, 10, (22, 4), 8),
        "unsketched, small rank": lambda seed: ts.nn.TensorRegression(shape, 10, small),
        "`mts`, small rank": lambda seed: sketched(small, (16, None, None), seed=seed),
        "`cts`, small rank": lambda seed: sketched(small, 21, method="cts", seed=seed),
        "`mts`, full rank": lambda seed: sketched(large, (16, None, None), seed=seed),
        "`cts`, full rank": lambda seed: sketched(large, 21, method="cts", seed=seed),
    }
    told, scores = [], {}
    for name, make in layers.items():
        each = []
        for seed in range(paper.pick(3, 1)):
            torch.manual_seed(seed)
            front = torch.nn.Conv2d(1, 32, 3, padding=1), torch.nn.ReLU(), torch.nn.MaxPool2d(2)
            net = torch.nn.Sequential(*front, make(seed))
            optimiser = torch.optim.Adam(net.parameters(), 0.01)
            for _ in range(paper.pick(30, 1)):
                for batch in torch.randperm(len(train)).split(128):
                    optimiser.zero_grad()
                    torch.nn.functional.cross_entropy(net(train[batch]), labels[batch]).backward()
                    optimiser.step()
            each.append((net(test).argmax(1) == truth).float().mean().item())
        scores[name] = np.mean(each)
        told.append(
            f"{name} {scores[name]:.1%} with {sum(p.numel() for p in net[-1].parameters()):,}"
        )
    paper.claim(
        "4.3, figure 12",
        "an MTS layer with 8 times fewer parameters loses 4 points of accuracy",
        "; ".join(told[:2]),
        scores["equation 8"] >= scores["unsketched"] - 0.045,
        "digits for CIFAR-10, and one convolution for ResNet-18; the mean of three runs",
        as_stated=False,
    )
    paper.finding("layers at the ranks (4, 2, 2, 8)", "; ".join(told[2:5]))
    paper.finding("sketched layers at the unsketched ranks (16, 4, 4, 10)", "; ".join(told[5:]))


def run(paper):
    kronecker(paper)
    factored(paper)
    covariance(paper)
    if importlib.util.find_spec("torch"):
        regression(paper)
    else:
        paper.finding("the regression layers", "not run: PyTorch is not installed")


if __name__ == "__main__":
    main({"count": run})
