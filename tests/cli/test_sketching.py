from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import tensorsketch as ts
from tests.support import error, low_rank

DATA = low_rank((40, 30, 20), 3)


@pytest.fixture(autouse=True)
def _files():
    for name, part in {"all": DATA, "a": DATA[:25], "b": DATA[25:]}.items():
        np.save(f"{name}.npy", part)


@pytest.mark.parametrize(
    ("flags", "more"),
    [
        ("--rank 3", ""),
        ("--method incremental --tol 1e-6", ""),
        ("--method two-sided --rank 3 --maps srht", "--source all.npy --power-iterations 1"),
        ("--method frequent-directions --size 6", "--source all.npy --rank 3"),
        ("--method count --size none,none,3000 --repeats 3", ""),
    ],
)
@pytest.mark.thorough
def test_parts_are_sketched_merged_and_recovered(run, flags, more):
    run(f"sketch a.npy -o a.npz {flags}")
    run(f"sketch b.npy -o b.npz --at 25 {flags}")
    assert run("merge b.npz a.npz -o both.npz --json").json["shape"] == [40, 30, 20]
    run(f"recover both.npz -o model.npz {more}")
    run("info model.npz")
    run("expand model.npz -o back.npy")
    assert error(np.load("back.npy"), DATA) < 1e-6
    assert "b.npz" in run("merge both.npz b.npz -o twice.npz", status=2).err


def test_tiles(run):
    np.save("left.npy", DATA[:, :9])
    np.save("right.npy", DATA[:, 9:])
    run("sketch left.npy -o a.npz --rank 3 --whole 40,30,20")
    run("sketch right.npy -o b.npz --rank 3 --whole 40,30,20 --at 0,9,0")
    run("merge a.npz b.npz -o both.npz")
    assert error(ts.load("both.npz").recover(), DATA) < 1e-9


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sketch a.npy --method count", "needs --size"),
        ("sketch a.npy --window 5", "use --method incremental or frequent-directions"),
        ("sketch a.npy --range-size wide", "--range-size takes integers"),
        ("sketch a.npy --rank 2 --repeats 3", "--repeats does not apply"),
        ("sketch a.npy --rank 2 --method incremental --at 0,1,0", "whole slices"),
        ("sketch a.npy --rank 2 --axis time", "no names"),
        ("merge a.npz other.npz", "other.npz: cannot merge: seed differs"),
        ("merge a.npz ./a.npz", "twice"),
        ("recover a.npz --power-iterations 1", "does not apply"),
        ("compress a.npz --rank 2", "is a tensorsketch archive"),
        ("plot a.npz --select 0,0", "two axes"),
    ],
)
def test_bad_input(run, line, message):
    run("sketch a.npy -o a.npz --rank 2")
    run("sketch b.npy -o other.npz --rank 2 --seed 1")
    assert message in run(f"{line} -o out.npz", status=2).err
    assert not Path("out.npz").exists()


def test_a_part_of_the_input_is_never_replaced(run):
    for source in (".", "'*.npy'"):
        assert "is the input" in run(f"compress {source} -o a.npy --rank 2 --force", status=2).err


@pytest.mark.parametrize("method", ["incremental", "two-sided"])
@pytest.mark.slow
def test_plot_shows_the_slice_and_keeps_text_as_text(run, method):
    odd = r"$\nothing{$"
    array = xr.DataArray(DATA, dims=["t", odd, "_x"], name=odd, attrs={"units": odd})
    model = ts.compress(array, rank=2, method=method)
    figure = ts.plot(model, array, select=(7,))
    figure.savefig("model.svg")
    images = [image.get_array() for ax in figure.axes for image in ax.images]
    np.testing.assert_allclose(images, [DATA[7], model[7], DATA[7] - model[7]], atol=1e-12)
    ts.save("model.npz", model)
    run("plot model.npz -o model.png --source all.npy --select t=3")
    assert Path("model.png").read_bytes().startswith(b"\x89PNG")
