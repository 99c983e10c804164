"""Wavelet pyramids, the trees that code them, and floors that are set aside."""

import numpy as np
import pytest
import scipy.ndimage

import tensorsketch as ts
from tensorsketch._base.arrays import CPU
from tensorsketch.codec import _pyramid, _tree
from tensorsketch.codec._bytes import PCODEC_HEADER, Reader, Writer
from tests.codec import oracle, search
from tests.fixtures.streams import with_pyramids
from tests.support import host, normal, real

# The analysis filters of JPEG 2000 (ITU-T T.800, table J-7), from the middle tap outwards.
SMOOTH_TAPS = [0.6029490182, 0.2668641184, -0.0782232665, -0.0168641184, 0.0267487574]
DETAIL_TAPS = [1.1150870525, -0.5912717631, -0.0575435262, 0.0912717631]
SEEDS = [range(60), pytest.param(range(60, 1000), marks=pytest.mark.slow)]


def body(rng, shape=(40, 48, 36), floor=0.0):
    """A textured lump with a cliff around it, as a brain is in its scan."""
    radius = sum(axis**2 for axis in np.ix_(*(np.linspace(-1, 1, n) for n in shape)))
    texture = scipy.ndimage.gaussian_filter(rng.normal(size=shape), 1.2)
    return np.where(radius + texture < 0.6, 90 + 100 * texture, floor)


def smallest_of_version_1(array, **bound):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tensorsketch.codec._joining.Trial.best", lambda *arguments: None)
        patch.setattr("tensorsketch.codec._tile.floor_of", lambda *arguments: None)
        return ts.codec.encode(array, **bound)


@pytest.mark.parametrize("length", [8, 9, 13, 14])
def test_a_level_is_the_published_filters(length):
    signal = normal((length,))
    smooth, details = (
        scipy.ndimage.correlate1d(signal, [*taps[:0:-1], *taps], mode="mirror")
        for taps in (SMOOTH_TAPS, DETAIL_TAPS)
    )
    expected = np.append(smooth[::2] * 2**0.5, details[1::2] / 2**0.5)
    np.testing.assert_allclose(_pyramid.forward(CPU, signal, [0]), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("shape", "modes"),
    [((33, 8, 20), [0, 1, 2]), ((3, 601, 17), [1, 2]), ((19, 5, 530), [0, 2]), ((1031,), [0])],
)
def test_both_ways_agree_with_the_page_of_the_format(backend, shape, modes):
    array = normal(shape).astype("f4")
    with backend.scope():
        core = host(_pyramid.forward(backend, backend.from_host(array), modes)).astype(float)
        corner = core[tuple(slice(n * 2 // 5) for n in shape)].astype("f4")
        lengths = {mode: shape[mode] for mode in modes}
        back = host(_pyramid.inverse(backend, backend.from_host(corner.copy()), lengths))
    padded = np.zeros(back.shape)
    padded[tuple(map(slice, corner.shape))] = corner
    for found, expected in ((core, array), (padded, back)):
        oracle.undo_pyramid(found, modes)
        np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("seed", range(30))
def test_trees_come_back_by_both_decoders(seed):
    rng, out = np.random.default_rng(seed), Writer()
    shapes = [rng.integers(1, 12, rng.integers(1, 4)) for _ in range(rng.integers(1, 4))]
    sizes = [2.0 ** (rng.random(shape) * rng.choice([1, 5, 16, 31])) for shape in shapes]
    tensors = [
        (own * rng.choice([0, 0, 0, -1, 1], own.shape) * (rng.random() < 0.9)).astype("i4")
        for own in sizes
    ]
    _tree.write(out, tensors)
    found = _tree.read(Reader(memoryview(out)), [own.shape for own in tensors])
    source, second = oracle.Source(out), [np.zeros_like(own) for own in tensors]
    source.pcodec = PCODEC_HEADER
    oracle.trees(source, second)
    for given, *backs in zip(tensors, found, second, strict=True):
        for back in backs:
            np.testing.assert_array_equal(back, given)


@pytest.mark.parametrize("seeds", SEEDS)
def test_odd_arrays_keep_their_bounds_in_pyramids(backend, monkeypatch, seeds):
    with_pyramids(monkeypatch)
    versions = []
    stride = 40 if backend.library == "jax" else 5  # JAX compiles anew for each shape
    for seed in seeds[:: 1 if backend.name == "cpu" else stride]:
        case = search.odd_case(seed)[0]
        if case.tensor is None and backend.supports(case.array.dtype):
            versions.append(search.check_case(seed, backend.name)[3])
    assert 2 in versions or len(versions) < 5


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 80), marks=pytest.mark.slow)])
def test_bodies_keep_their_bounds(backend, seeds):
    for seed in seeds[:: 1 if backend.name == "cpu" else 3]:
        rng = np.random.default_rng(seed)
        shape = search.one_of(rng, [(30, 37, 26), (150, 171), (3, 20, 24, 21)])
        floor = search.one_of(rng, [0, -0.0, 200, 60, -1024])
        array = body(rng, shape, floor).astype(search.one_of(rng, ["f4", "f4", "f8", "f2", "i2"]))
        bound = {search.one_of(rng, ["rmse", "max_error"]): search.one_of(rng, [5, 1, 0.2])}
        placed = backend.from_host(array) if backend.supports(array.dtype) else array
        stream = ts.codec.encode(placed, **bound)
        for back in (ts.codec.decode(stream), oracle.decode(stream)):
            search.assert_kept(array, back, stream, **bound)


@pytest.mark.parametrize(
    ("floor", "bound"), [(0, {"rmse": 0.4}), (200, {"rmse": 0.4}), (0, {"max_error": 3})], ids=str
)
def test_a_floor_under_a_cliff_is_set_aside(bound, floor):
    array = body(np.random.default_rng(0), floor=floor).astype("f4")
    stream = ts.codec.encode(array, **bound)
    assert (ts.codec.decode(stream)[array == floor] == floor).all()
    assert len(stream) < 0.85 * len(smallest_of_version_1(array, **bound))


def test_a_floor_that_is_reached_smoothly_is_not_set_aside():
    array = np.maximum(scipy.ndimage.gaussian_filter(normal((40, 60, 60)), 4), 0) ** 3
    back = ts.codec.decode(ts.codec.encode(array, rmse=0.05, relative_to="std"))
    assert back[array == 0].any()


def test_cells_on_a_floor_leave_their_share_of_an_rmse_to_the_others():
    array = np.where(np.arange(300) < 75, 1 + np.random.default_rng(0).random((200, 300)), 0)
    back = ts.codec.decode(ts.codec.encode(array, rmse=0.001))
    assert 0.00095 < np.sqrt(np.mean((back - array) ** 2)) <= 0.001


@pytest.mark.filterwarnings("error")
def test_a_floor_among_the_largest_floats_is_quiet():
    array = np.where(body(np.random.default_rng(0)) > 0, 1.7e308, -1.7e308)
    stream = ts.codec.encode(array, rmse=1e308)
    search.assert_kept(array, ts.codec.decode(stream), stream, rmse=1e308)


def test_the_least_of_the_largest_integers_is_found():
    array = np.iinfo("u8").max - np.random.default_rng(0).integers(0, 200, (80, 80), "u8")
    stream = ts.codec.encode(array, rmse=5)
    search.assert_kept(array, ts.codec.decode(stream), stream, rmse=5)


def test_stars_on_a_dark_sky_get_no_transform():
    rng = np.random.default_rng(0)
    sky = 100 + rng.normal(size=(300, 300)) + 1e4 * (rng.random((300, 300)) < 0.01)
    assert len(ts.codec.encode(sky, rmse=3)) < 4 * np.count_nonzero(sky > 200)


def test_a_real_scan_is_smaller_in_a_pyramid():
    array = real("mri").astype("f4")
    stream = ts.codec.encode(array, rmse=0.5)
    assert stream[3] == 2
    assert len(stream) < 0.92 * len(smallest_of_version_1(array, rmse=0.5))


def test_streams_that_need_nothing_new_stay_of_version_1():
    array = body(np.random.default_rng(0))
    waves = np.sin(np.add.outer(np.arange(90) / 3, np.arange(80) / 5))
    assert ts.codec.encode(array, rmse=3)[3] == 2
    assert ts.codec.encode(array, rmse=3, effort="fast")[3] == 1
    assert ts.codec.encode(array, rmse=0)[3] == 1
    assert ts.codec.encode(np.multiply.outer(waves, normal((30,))), rmse=0.01)[3] == 1
