"""Filling gaps in real data, beside the usual ways at their best setting; and long records."""

import numpy as np
import pytest
import xarray as xr
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter

import tensorsketch as ts
from bench.harness import Runner
from tests.fill.data import clouds, rmse, scattered, smooth, without
from tests.support import host, real, shared

CASES = {
    "a1b, clouds": lambda pick: (x := pick(real("a1b")), clouds(x.shape)),
    "t2m, clouds": lambda pick: (x := pick(real("t2m")[240:480]), clouds(x.shape)),
    "pines, dead lines": lambda pick: (
        x := pick(real("pines")[:80, :80, ::4]),
        scattered(x.shape, 0.25, [0]),
    ),
    "mri, 60% of cells": lambda pick: (
        x := pick(real("mri")[50:130, 60:140]),
        scattered(x.shape, 0.6),
    ),
    "airport, lost frames": lambda pick: (
        x := pick(real("airport")[:100, :100, :40]),
        scattered(x.shape, 0.25, [0, 1]),
    ),
    "taxi, lost pairs": lambda pick: (
        x := pick(real("taxi")[:, :, 200:290]),
        scattered(x.shape, 0.3, [2]),
    ),
}


def interpolated(data, axis):
    array = xr.DataArray(data)
    found = array.interpolate_na(array.dims[axis]).values
    return np.where(np.isnan(found), blurred(data, 2), found)


def blurred(data, width):
    known, mean = ~np.isnan(data), np.nanmean(data)
    sums = gaussian_filter(np.where(known, data - mean, 0), width)
    return mean + sums / (gaussian_filter(known.astype("f4"), width) + 1e-12)


def by_tubal_norm(data, axis):
    mean = np.nanmean(data)
    return mean + np.moveaxis(
        ts.tubal.complete(np.moveaxis(data - mean, axis, 2), tol=1e-3), 2, axis
    )


def by_tensorly(data, rank):
    from tensorly.decomposition import parafac

    mean, known = np.nanmean(data), ~np.isnan(data)
    start = np.nan_to_num(data - mean).astype(float)
    return mean + parafac(start, rank, 60, "random", mask=known, random_state=0).to_tensor()


PEERS = {
    "xarray's interpolate_na": (interpolated, range(3)),
    "a Gaussian blur": (blurred, (0.5, 0.8, 1.5, 3)),
    "tubal nuclear norm": (by_tubal_norm, range(3)),
    "TensorLy's CP": (by_tensorly, (10, 40)),
}


@pytest.mark.parametrize("case", CASES)
def test_real_gaps(bench, settings, case):
    """Each peer takes the setting that does best on the very cells that are scored."""
    truth, gaps = CASES[case](settings.floats)
    data, peers = without(truth, gaps), []

    def error(values):
        return rmse(values, truth, gaps)

    for name, (peer, choices) in PEERS.items():
        choices = choices[: settings.pick(None, 1)]
        best = min(choices, key=lambda choice, peer=peer: error(peer(data, choice)))
        peers.append(Runner(name, lambda peer=peer, best=best: peer(data, best), error))
    placed = settings.place(data)
    ours = Runner("fill", lambda: ts.fill(placed), lambda filled: error(host(filled.values)))
    bench.race(case, ours, *peers, rounds=1)
    bench.rows[-1 - len(peers)]["estimate"] = ours.result.rmse


@pytest.mark.parametrize("pattern", ["30% of cells", "70% of cells", "30% of days", "blackouts"])
def test_metro(bench, settings, pattern):
    """The Hangzhou counts with the masks of Chen's transdim notebooks, where zeros are missing."""
    counts = loadmat(shared("traffic/Hangzhou_tensor.mat"))["tensor"].transpose(0, 2, 1)
    draw = np.random.RandomState(1000).rand
    if pattern == "blackouts":
        gaps = np.repeat(draw(450) <= 0.3, 6).reshape(25, 108).T
    else:
        gaps = draw(80, 1 if "days" in pattern else 108, 25) <= int(pattern[:2]) / 100
    part = slice(settings.pick(None, 10))
    truth, gaps = counts[part].astype("f4"), np.broadcast_to(gaps, counts.shape)[part]
    data = settings.place(without(truth, gaps | (truth == 0)))
    scored = gaps & (truth > 0)
    ours = Runner("fill", lambda: ts.fill(data), lambda found: rmse(found.values, truth, scored))
    bench.race(f"metro, {pattern}", ours, rounds=1)
    bench.rows[-1]["estimate"] = ours.result.rmse


def test_a_long_record(bench, settings, tmp_path):
    count, shape = settings.pick((400, (32, 32)), (20, (12, 12)))
    truth = smooth((10 * count, *shape), noise=0.05)
    gaps, found = clouds(truth.shape), {}

    def work():
        for length, memory in ((count, "32MB"), (10 * count, "32MB"), (10 * count, "2GB")):
            np.save(tmp_path / "in.npy", without(truth, gaps)[:length])
            line = ["fill", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--memory", memory]
            facts = bench.command(*line, "--device", settings.device)
            error = rmse(np.load(tmp_path / "out.npy"), truth[:length], gaps[:length])
            found[f"{length} slices in {memory}"] = facts | {"error": error}

    bench.whole(work)
    first = next(iter(found.values()))["seconds"]
    for name, facts in found.items():
        bench.note("a smooth field under clouds", name, **facts, ratio=facts["seconds"] / first)
