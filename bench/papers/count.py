"""Shi and Anandkumar, "Multi-dimensional tensor sketch"."""

import functools
import importlib.util

import numpy as np

import tensorsketch as ts
from bench.papers.common import main, spread
from tests.support import error, multiply, normal


def kronecker(paper):
    panels, ratios = {}, [4, 6.25, 16, 25]
    for side in paper.pick([10, 100], [10]):
        a, b = normal((side, side)), normal((side, side), 1)
        rows = np.random.default_rng(0).choice(side**2, 100, replace=False)
        exact = np.array([np.kron(a[row // side], b[row % side]) for row in rows])
        seconds, errors = {"CTS": [], "MTS": []}, {"CTS": [], "MTS": []}
        for ratio in ratios:
            for method, size in (
                ("CTS", round(side**2 / ratio)),
                ("MTS", round(side**2 / ratio**0.5)),
            ):
                repeats = 5 if side == 10 else 1
                run = functools.partial(
                    ts.count.kron, a, b, size, method=method.lower(), repeats=repeats
                )
                took, estimate = paper.timed(run, 20 if side == 10 else 1)
                seconds[method].append(took)
                errors[method].append(error(estimate[rows], exact))
        case = f"{side} x {side} Kronecker"
        panels |= {(case, "seconds"): (ratios, seconds), (case, "error"): (ratios, errors)}
        time, lost = (np.divide(x["MTS"], x["CTS"]) for x in (seconds, errors))
        paper.claim(
            f"{case}: MTS time over CTS, equal compression", "0.1", spread(time), time.max() < 0.2
        )
        paper.claim(f"{case}: MTS error over CTS", "below 1", spread(lost, ".2f"), lost.max() < 1)
    paper.curves("kronecker", panels, "compression ratio", 2)


def factored(paper):
    side, rank = paper.pick((60, 8), (10, 2))
    factors = [np.linalg.qr(normal((side, rank), mode))[0] for mode in range(3)]
    core, train = (
        normal((rank,) * 3),
        [factors[0][None], normal((rank, side, rank)), factors[2].T[..., None]],
    )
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
        holds = time.max() < 1 and lost.max() < 1.5
        paper.claim(
            f"{name} form: MTS beside CTS at m1 m2 = c", "faster, at the same error", ours, holds
        )
    paper.curves("forms", panels, "c", 2)


def covariance(paper):
    errors, repeats = [], paper.pick(300, 9)
    for seed in range(paper.pick(10, 1)):
        rng = np.random.default_rng(seed)
        a = rng.uniform(-1, 1, (10, 10))
        a[8] = 0.9 * a[1] + 0.1 * a[8]
        found = {
            "Pagh, ratio 2.5": ts.count.covariance(a, 40, repeats=repeats, seed=seed),
            "MTS, ratio 6.25": ts.count.covariance(a, 40, method="mts", repeats=repeats, seed=seed),
        }
        errors.append([error(estimate, a @ a.T) for estimate in found.values()])
    figure, axes = paper.figure(3)
    for ax, (title, matrix) in zip(axes, ({"true": a @ a.T} | found).items(), strict=True):
        figure.colorbar(ax.imshow(np.asarray(matrix), vmin=-5, vmax=5, cmap="RdBu_r"))
        ax.set_title(title)
    paper.save(figure, "covariance")
    pagh, mts = np.mean(errors, axis=0)
    ours = f"error {mts:.3f} from 1,600 cells; Pagh {pagh:.3f} from 40"
    paper.claim("covariance: MTS beside Pagh's product", "more accurate", ours, mts < pagh)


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
    layers = {
        "unsketched": lambda seed: ts.nn.TensorRegression(shape, 10, (16, 4, 4, 10)),
        "MTS": lambda seed: sketched((6, 2, 2, 8), (16, None, None), seed=seed),
        "CTS": lambda seed: sketched((4, 2, 2, 8), 21, method="cts", seed=seed),
        "unsketched at a low rank": lambda seed: ts.nn.TensorRegression(shape, 10, (5, 2, 2, 7)),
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
    holds = scores["MTS"] >= scores["unsketched"] - 0.04
    paper.claim(
        "regression layer with 8 times fewer parameters (digits)",
        "95% to 91%",
        "; ".join(told),
        holds,
    )


def run(paper):
    kronecker(paper)
    factored(paper)
    covariance(paper)
    if importlib.util.find_spec("torch"):
        regression(paper)
    else:
        paper.claim("regression layer", "95% to 91%", "PyTorch is not installed", "not run")


if __name__ == "__main__":
    main({"count": run})
