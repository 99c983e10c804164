"""Models in xarray, in notebooks and in plots."""

import operator

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tests.model.kinds import COORDS, KINDS, data_of, labelled, model_of


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("chunks", [None, {"time": 5}])
def test_xarray_opens_an_archive(kind, chunks):
    model = model_of(kind, "changing")
    ts.save("model.npz", model)
    opened = xr.open_dataset("model.npz", engine="tensorsketch", chunks=chunks).t
    dense = model.to_xarray()
    points = xr.DataArray([[2, 0], [1, 1]])
    for key in (
        {},
        {"time": 3, "lat": [5, 1, 1], "lon": slice(None, None, -2)},
        {"time": slice(0)},
        {"lat": points, "lon": points},
        {"time": points, "level": points},
    ):
        xr.testing.assert_allclose(opened.isel(key), dense.isel(key))
    assert opened.attrs == {"units": "K"}


@pytest.mark.parametrize("chunks", [None, {}, {"dim_0": 2}])
def test_xarray_rebuilds_only_what_is_indexed(chunks, monkeypatch):
    ts.save("huge.npz", ts.Tucker(np.ones((1, 1, 1)), [np.ones((n, 1)) for n in (9000, 100, 100)]))
    cells, box = [], ts.Tucker._box

    def counted(model, rows):
        cells.append(np.prod([len(row) for row in rows]))
        return box(model, rows)

    monkeypatch.setattr(ts.Tucker, "_box", counted)
    part = xr.open_dataarray("huge.npz", chunks=chunks)[4:6]
    assert not sum(cells)
    assert (float(part.sum()), sum(cells)) == (20_000, 20_000)


def test_xarray_is_told_that_a_sketch_is_no_model():
    ts.save("sketch.npz", ts.TuckerSketch((4, 5), 2))
    with pytest.raises(ValueError, match="recover a model"):
        xr.open_dataset("sketch.npz", engine="tensorsketch")


def test_users_text_stays_text_in_html():
    array = labelled(data_of()).rename("<b>").rename(lat="<i>").assign_attrs({"<u>": "<script>"})
    text = ts.compress(array, rank=2)._repr_html_()
    assert all(f"&lt;{tag}&gt;" in text for tag in ("b", "i", "u", "script"))
    assert not any(f"<{tag}>" in text for tag in ("b", "i", "u", "script"))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_each_kind_is_drawn_on_its_coordinates(kind):
    model = model_of(kind, "fixed")
    for drawn in (model, model - model):
        figure = ts.plot(drawn, select=(0, slice(None), slice(None), 0))
        figure.savefig("model.png", dpi=30)
    assert (-30, 330) in [ax.get_xlim() for ax in figure.axes]


@pytest.mark.parametrize("labels", [True, False])
@pytest.mark.parametrize("dropped", [{}, {3: 0}, {2: 0, 3: 0}])
@pytest.mark.thorough
def test_eofs_are_drawn(labels, dropped):
    figure = ts.plot(model_of("tucker", "fixed", labels=labels).isel(dropped).eof(2))
    figure.savefig("eofs.png", dpi=30)
    assert {"series 1", "series 2"} < {ax.get_title() for ax in figure.axes}


def test_a_data_array_is_matched_by_its_labels():
    model = model_of("tucker")
    dense, turned = model.to_xarray(), labelled(data_of()).sortby("lat").T
    for operation in (operator.add, operator.sub, operator.mul, operator.truediv):
        xr.testing.assert_allclose(operation(model, turned), operation(dense, turned))
    xr.testing.assert_allclose(model - model.mean("time"), dense - dense.mean("time"))
    np.testing.assert_allclose(model - xr.DataArray(data_of()), dense - data_of())
    with pytest.raises(TypeError, match="add it to an answer"):
        model - 273.15


def test_labelled_weights_follow_a_selection():
    model = model_of("tucker")
    weights, part = np.cos(np.deg2rad(model.to_xarray().lat + 5)), model.isel(lat=[5, 1, 2])
    expected = part.to_xarray().weighted(weights).mean("lat")
    xr.testing.assert_allclose(part.mean("lat", weights=weights), expected)


def test_pictures_have_north_and_the_surface_at_the_top():
    def picture(coords):
        array = xr.DataArray(data_of()[..., 0], coords, ["time", "y", "x"])
        panels = ts.plot(ts.compress(array, rank=2), select=[3]).axes
        return next(ax for ax in panels if ax.get_title().startswith("model"))

    rows = np.arange(8.0)
    latitudes = (["y", "x"], rows[:, None] + np.zeros(6), {"units": "degrees_north"})
    assert picture({}).yaxis_inverted()
    assert not picture({"lat": latitudes}).yaxis_inverted()
    assert not picture({"y": rows}).yaxis_inverted()
    assert picture({"y": ("y", rows, {"positive": "down"})}).yaxis_inverted()
    assert picture({"time": COORDS["time"]}).get_title() == "model, time 1970-01-04"
