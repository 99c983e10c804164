"""Errors in the data's units, and the warning about a model that says little."""

import functools
import warnings

import numpy as np
import pytest

import tensorsketch as ts
from tests.support import chunks, feed, low_rank, normal, real, shared

DATA = 40 + 3 * low_rank((60, 30, 24), 14, noise=1e-3, decay=0.6)
ASKED = [
    ({"rmse": 0.2}, 0.2),
    ({"rmse": 0.05, "relative_to": "std"}, 0.05 * DATA.std()),
    ({"rmse": 0.003, "relative_to": "range"}, 0.003 * np.ptp(DATA)),
]


def rmse(model, data):
    return float(np.sqrt(np.nanmean(abs(np.asarray(model) - data.astype(complex)) ** 2)))


def merged(data, **ask):
    first, second = (
        feed(ts.IncrementalTucker((None, *data.shape[1:]), **ask), chunks(part, 7))
        for part in chunks(data, 30)
    )
    return first.merge(second).recover()


def recovered(kind, data, **ask):
    return kind((None, *data.shape[1:]), 16).append(data).recover(source=data, **ask)


WAYS = {
    "compress": ts.compress,
    "blocks": lambda data, **ask: ts.compress(iter(chunks(data, 7)), **ask),
    "merged": merged,
    "hosvd": ts.tucker.hosvd,
    "st_hosvd": ts.tucker.st_hosvd,
    "hooi": ts.tucker.hooi,
    "tsvd": ts.tubal.tsvd,
    **{
        method: functools.partial(ts.compress, method=method)
        for method in ("tucker-sketch", "two-sided", "frequent-directions")
    },
    **{
        kind.__name__: functools.partial(recovered, kind)
        for kind in (ts.TuckerSketch, ts.TwoSidedSketch, ts.FrequentDirections)
    },
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("ask", "most"), ASKED, ids=["units", "std", "range"])
def test_rmse_is_met_and_reported(way, ask, most):
    model = WAYS[way](DATA, **ask)
    assert most / 3 < rmse(model, DATA) <= most
    assert model.rmse == pytest.approx(rmse(model, DATA), rel=0.25)


def test_rmse_on_each_back_end(backend):
    ask, most = ASKED[1]
    model = ts.compress(backend.from_host(DATA.astype("f4")), **ask).to("cpu")
    assert rmse(model, DATA) <= model.rmse <= most


def test_missing_cells_count_in_neither_the_error_nor_the_deviation():
    data = np.where(normal(DATA.shape) > 0.8, np.nan, DATA)
    model = ts.compress(chunks(data, 20), rmse=0.1, relative_to="std")
    assert rmse(model, data) <= model.rmse <= 0.1 * np.nanstd(data)


def test_a_stream_whose_deviation_falls():
    data = np.concatenate([DATA[:10], np.full((300, 30, 24), DATA.mean())])
    model = ts.compress(iter(chunks(data, 10)), rmse=0.1, relative_to="std")
    assert rmse(model, data) <= model.rmse <= 0.1 * data.std()


@pytest.mark.parametrize("name", ["pines", "a1b", "bikes", "taxi"])
@pytest.mark.parametrize("share", [0.3, 0.1])
@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.thorough
def test_real_data_ends_just_within_what_was_asked(name, share, relative):
    data = real(name)[: 40 if name == "bikes" else None]
    most = share * float(data.std(dtype=float)) / (10 if name == "a1b" else 1)
    ask = {"rmse": most / data.std(), "relative_to": "std"} if relative else {"rmse": most}
    model = ts.compress(iter(chunks(data, 10)), **ask)
    truth = rmse(model, data)
    assert 0.85 * most <= truth <= model.rmse <= min(most, 1.15 * truth)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        ({"tol": 0.1, "rmse": 1}, "not both"),
        ({"tol": 0.1, "relative_to": "std"}, "give rmse=0.1 with relative_to='std'"),
        ({"rmse": 0}, "above 0"),
        ({"rmse": np.nan}, "rmse"),
        ({"rmse": 1, "relative_to": "mean"}, "relative_to must be one of"),
        ({"tol": 2}, "give rmse"),
    ],
)
def test_bad_targets(ask, message):
    with pytest.raises(ValueError, match=message):
        ts.compress(DATA, **ask)


@pytest.mark.parametrize("way", ["compress", "merged", "hooi", "tsvd"])
def test_a_mean_that_fills_the_tolerance_gives_a_warning(way):
    with pytest.warns(ts.VariationWarning, match="lost much of the data's .* such as rmse="):
        WAYS[way](40 + normal(DATA.shape), tol=0.2)


def test_a_fixed_pattern_that_fills_it_gives_a_warning_and_the_remedy_works():
    change = 0.3 * low_rank((60, 30, 24), 8, seed=1)
    data = 20 * low_rank((30, 24), 2) + change
    with pytest.warns(ts.VariationWarning, match="change along axis 0") as caught:
        ts.compress(data, tol=0.05)
    remedy = float(str(caught[0].message).partition("rmse=")[2].partition(",")[0])
    with warnings.catch_warnings(action="error"):
        assert rmse(ts.compress(data, rmse=remedy), data) < 0.15 * change.std()


@pytest.mark.parametrize("data", [DATA - 40, np.full((9, 8, 7), 3.0), np.tile(DATA[0], (9, 1, 1))])
def test_a_model_that_keeps_the_variation_gives_none(data):
    with warnings.catch_warnings(action="error"):
        assert ts.compress(data, tol=0.005).error <= 0.005


def test_the_command_takes_rmse_and_reports_it(run):
    np.save("data.npy", DATA)
    found = run("compress data.npy -o a.npz --rmse 0.05 --relative-to std --verify --json").json
    assert found["true_rmse"] == pytest.approx(rmse(ts.load("a.npz"), DATA))
    assert found["rmse_over_std"] == pytest.approx(found["rmse"] / DATA.std())
    assert "% of the standard deviation" in run("info a.npz").out
    run("sketch data.npy -o s.npz --method incremental --rmse 0.2")
    assert run("recover s.npz -o b.npz --json").json["rmse"] <= 0.2


def test_a_century_of_temperatures_is_not_made_one_map_in_silence(run):
    path = shared("climate/TREFHT.B06.57.atm.1890-1999ANN.nc")
    with warnings.catch_warnings(action="always"):
        ended = run("compress --variable TREFHT -o a.npz --tol 0.01", path)
    assert "change along axis 'time'" in ended.err
    assert "--rmse" in ended.err
    assert " K, " in ended.out
