"""The main job by tolerance, on the shapes that real data has."""

import numpy as np
import pytest
import scipy.ndimage

import tensorsketch as ts
from bench import peers
from bench.harness import Runner, error_against
from examples import sample_data
from tests.support import feed, real


def climate(steps):
    """A long record with the A1B temperatures' own mean, patterns and spectrum.

    pyttb forms a square matrix of the record's length, which keeps this one to ten years of days.
    """
    fields = scipy.ndimage.zoom(real("a1b"), (1, 2, 2), order=1).reshape(240, -1).astype(float)
    weights = np.random.default_rng(0).standard_normal((steps, 240)) / np.sqrt(240)
    return (fields.mean(0) + weights @ (fields - fields.mean(0))).reshape(steps, 74, 98)


def simulation(shape):
    """Smooth waves that couple every axis, as a solver's output does."""
    rng, grids = np.random.default_rng(0), np.ix_(*(np.linspace(0, 1, n) for n in shape))
    phases = [sum(rng.uniform(2, 9) * grid for grid in grids[i:]) for i in range(2)]
    return np.tanh(2 * np.sin(phases[0])) + np.exp(np.cos(phases[1]))


# Each case: its data at full size or cut down, and a tolerance.
CASES = {
    "long thin climate, float32": (
        lambda full: climate(3650 if full else 50).astype("f4"),
        1e-3,
    ),
    "colour video, uint8": (lambda full: sample_data.bikes("rgb24")[: 250 if full else 4], 0.1),
    "grey video, uint8": (lambda full: real("bikes")[: 250 if full else 4], 0.1),
    "order 4, float64": (lambda full: simulation((120, 32, 64, 128) if full else (9,) * 4), 1e-3),
    "order 5, float32": (
        lambda full: simulation((60, 8, 32, 48, 64) if full else (6,) * 5).astype("f4"),
        1e-2,
    ),
    "one slice at a time": (
        lambda full: simulation((1000, 128, 192) if full else (50, 9, 9)),
        1e-3,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_by_tolerance(bench, settings, name):
    make, tol = CASES[name]
    data = make(settings.pick(True, False))
    placed = settings.place(data)

    def singly():
        sketch = ts.IncrementalTucker((None, *data.shape[1:]), tol=tol)
        return feed(sketch, (placed[i : i + 1, ...] for i in range(len(data)))).recover()

    run = singly if name == "one slice at a time" else lambda: ts.compress(placed, tol=tol)
    ours, theirs = Runner("ours", run, error_against(data)), peers.pyttb_hosvd(data, tol=tol)
    case = f"{name}, {' x '.join(map(str, data.shape))}, {data.nbytes / 1e6:.0f} MB, tol {tol}"
    bench.race(case, ours, theirs, rounds=3)
    bench.rows[-2]["fold"] = data.size * ours.result.dtype.itemsize / ours.result.nbytes
    bench.rows[-1]["fold"] = data.size / peers.pyttb_numbers(theirs.result)
    if data.nbytes > 100e6 and bench.rows[-2]["fold"] >= 20:
        bench.rows[-1]["target"] = 3
