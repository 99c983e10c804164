"""Solvers, functions of slices and batches, against matrix algebra on the definitions."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import tensorsketch as ts
from tensorsketch import tubal
from tests.support import error, host, normal, peak_bytes
from tests.tubal.definitions import KINDS, circulant, shrunk, slices, transform_of


def same(found, expected, tol=1e-9):
    found = host(found)
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found, expected, atol=tol * max(abs(np.asarray(expected)).max(), 1))


def lowered(values):
    return np.maximum(values - 1.5, 0)


@pytest.mark.parametrize("tubes", [(1,), (2,), (5,), (3, 4), (32,)], ids=str)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_each_function_is_that_of_the_block_circulant_matrix(backend, tubes, dtype):
    a, b, c = (normal((*shape, *tubes), shape, dtype) for shape in ((4, 3), (4, 2), (4, 4)))
    hermitian, place = c + tubal.ttranspose(c), backend.from_host

    def of(result):
        assert backend.dtype_of(result) == dtype
        return circulant(host(result))

    same(of(tubal.tsolve(place(c), place(b))), np.linalg.solve(circulant(c), circulant(b)))
    same(of(tubal.tlstsq(place(a), place(b))), np.linalg.lstsq(circulant(a), circulant(b))[0])
    same(of(tubal.svt(place(a), 1.5)), shrunk(circulant(a), lowered))
    same(of(tubal.tfunc(place(a), backend.xp.sqrt)), shrunk(circulant(a), np.sqrt))
    same(of(tubal.tpinv(place(a), rtol=0.3)), np.linalg.pinv(circulant(a), rtol=0.3))
    values, vectors = tubal.teigh(place(hermitian))
    diagonal = circulant(np.eye(4).reshape(4, 4, *[1] * len(tubes)) * host(values))
    same(np.linalg.eigvalsh(diagonal), np.linalg.eigvalsh(circulant(hermitian)))
    same(of(vectors) @ diagonal @ of(vectors).conj().T, circulant(hermitian))
    q, r = map(of, tubal.tqr(place(a), full=True))
    u, s, v = map(of, tubal.tsvd(place(a), full=True))
    same(q @ r, circulant(a))
    same(u @ s @ v.conj().T, circulant(a))
    for factor in (q, u, v):
        same(factor @ factor.conj().T, np.eye(len(factor)))


@pytest.mark.filterwarnings("ignore:the transform's condition number")
@pytest.mark.parametrize("tubes", [(), (6,), (2, 3), (2, 1, 3), (30,), (9, 20)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_each_function_acts_on_each_transformed_slice(tubes, kind, dtype):
    (transform, matrix), tol = transform_of(kind, tubes), 1e-3 if dtype == "float32" else 1e-9
    a, b, c = (normal((*shape, *tubes), shape, dtype) for shape in ((3, 4), (3, 2), (3, 3)))
    c += 40 * tubal.teye(3, tubes, transform).real.astype(dtype)

    def of(tensor):
        return slices(tensor, matrix)

    same(tubal.to_slices(a, transform), of(a), tol)
    again = tubal.from_slices(tubal.to_slices(a, transform), tubes, transform)
    same(again, a, tol)
    assert again.dtype == (np.result_type(dtype, "c8") if kind == "complex" else dtype)
    same(of(tubal.tprod(c, a, transform)), of(c) @ of(a), tol)
    same(of(tubal.tsolve(c, b, transform)), np.linalg.solve(of(c), of(b)), tol)
    same(of(tubal.tlstsq(a, b, transform)), np.linalg.pinv(of(a)) @ of(b), tol)
    same(of(tubal.svt(a, 1.5, transform)), shrunk(of(a), lowered), tol)
    gram = tubal.tprod(a, tubal.ttranspose(a, transform), transform)
    same(of(tubal.teigh(gram, transform).values[None])[:, 0], np.linalg.eigvalsh(of(gram)), tol)


BATCHED = {
    "tprod": lambda a, t, **k: tubal.tprod(a, a, t, **k),
    "ttranspose": tubal.ttranspose,
    "tinv": tubal.tinv,
    "tpinv": lambda a, t, **k: tubal.tpinv(a, t, rtol=0.2, **k),
    "tsolve": lambda a, t, **k: tubal.tsolve(a, a * a, t, **k),
    "tlstsq": lambda a, t, **k: tubal.tlstsq(a, a * a, t, **k),
    "tqr": lambda a, t, **k: tubal.tprod(*tubal.tqr(a, t, full=True, **k), t, **k),
    "tsvd": lambda a, t, **k: tuple(tubal.tsvd(a, 2, transform=t, **k))[1],
    "teigh": lambda a, t, **k: tubal.teigh(a + tubal.ttranspose(a, t, **k), t, **k).values,
    "svt": lambda a, t, **k: tubal.svt(a, 0.5, t, **k),
    "tfunc": lambda a, t, **k: tubal.tfunc(a, lambda s: s * s, t, **k),
    "to_slices": tubal.to_slices,
    "from_slices": lambda a, t, **k: tubal.from_slices(tubal.to_slices(a, t, **k), (2, 3), t, **k),
    "fro": lambda a, t, **k: tubal.tnorm(a, "fro", t, **k),
    "spectral": lambda a, t, **k: tubal.tnorm(a, 2, t, **k),
    "nuclear": lambda a, t, **k: tubal.tnorm(a, "nuclear", t, **k),
    "tubal_rank": lambda a, t, **k: tubal.tubal_rank(a, t, rtol=0.5, **k),
    "bcirc": lambda a, t, **k: tubal.bcirc(a, **k),
    "fold": lambda a, t, **k: tubal.fold(tubal.unfold(a, **k), a.shape, **k),
    "unfold": lambda a, t, **k: tubal.unfold(a, **k),
}


@pytest.mark.parametrize("name", BATCHED)
@pytest.mark.parametrize("kind", ["dft", "each axis"])
def test_a_batch_is_each_tensor_by_itself(backend, name, kind):
    transform, scales = transform_of(kind, (2, 3))[0], np.array([1, 1e-30, 1e20])
    batch = normal((2, 3, 3, 3, 2, 3)) * scales.reshape(3, 1, 1, 1, 1)
    with backend.scope():
        found = host(BATCHED[name](backend.from_host(batch), transform, batch=2))
    for at in np.ndindex(2, 3):
        expected = BATCHED[name](batch[at], transform)
        np.testing.assert_allclose(found[at], expected, atol=1e-9 * np.max(np.abs(expected)))


@pytest.mark.parametrize("function", [tubal.tprod, tubal.tsolve, tubal.tlstsq])
@pytest.mark.parametrize("length", [4, 32])
def test_batches_broadcast(function, length):
    a, b = normal((2, 1, 3, 3, length)), normal((1, 4, 3, 2, length), 1)
    same(function(a, b, batch=2), [[function(x[0], y) for y in b[0]] for x in a])


@pytest.mark.parametrize("shape", [(40, 50, 2), (30, 30, 7), (3, 3, 40), (90, 90, 14)], ids=str)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("kind", ["dft", "dct", "orthogonal"])
def test_tprod_finds_a_bad_value_that_meets_only_zeros(shape, bad, kind):
    a, zeros = normal(shape), np.zeros((shape[1], *shape[1:]))
    a[2, 1, 1], transform = bad, transform_of(kind, shape[2:])[0]
    with pytest.raises(ValueError, match=r"a has .* at index \(2, 1, 1\)"):
        tubal.tprod(a, zeros, transform)
    with pytest.raises(ValueError, match=r"b has .* at index \(1, 2, 1\)"):
        tubal.tprod(zeros, a.swapaxes(0, 1), transform)


def test_svt_is_the_proximal_step_of_the_nuclear_norm():
    for kind in ("dft", "dct", "each axis"):
        a, transform = normal((5, 4, 2, 3)), transform_of(kind, (2, 3))[0]

        def cost(x, a=a, transform=transform):
            return 2 * tubal.tnorm(x, "nuclear", transform) + np.sum((x - a) ** 2) / 2

        best = tubal.svt(a, 2, transform)
        others = [best * 0.99, best * 1.01, *(best + 0.01 * normal(a.shape, s) for s in range(20))]
        assert cost(best) < min(map(cost, others))
    with pytest.warns(UserWarning, match="not the proximal step"):
        tubal.svt(a, 2, transform_of("skewed", (2, 3))[0])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(4, 3, 200), (10, 10, 100), (3, 3, 12), (40, 5, 150)], ids=str)
@pytest.mark.parametrize("kind", ["dft", "dct", "orthogonal", "random", "graded rows"])
def test_rounding_is_not_taken_for_rank(kind, shape, dtype):
    rows, columns, length = shape
    transform = normal((length, length), 1)
    if kind != "random":
        transform = transform_of(kind.replace("graded rows", "orthogonal"), [length])[0]
    if kind == "graded rows":
        transform = np.logspace(0, 2, length)[:, None] * transform
    left, right = normal((rows, 2, length), 2, dtype), normal((2, columns, length), 3, dtype)
    a = tubal.tprod(left, right, transform)
    assert tubal.tubal_rank(a, transform) == 2
    assert tubal.tubal_rank(normal(shape, 4, dtype), transform) == min(rows, columns)
    if dtype == "float64":
        inverse = tubal.tpinv(a, transform)
        same(tubal.tprod(tubal.tprod(a, inverse, transform), a, transform), a, 1e-7)
    if rows == columns:
        with pytest.raises(ValueError, match="singular"):
            tubal.tinv(a, transform)


def test_the_nuclear_norm_under_a_rounded_dft_matrix():
    a = normal((5, 5, 6))
    rounded = tubal.tnorm(a, "nuclear", scipy.linalg.dft(6).round(2))
    assert rounded == pytest.approx(tubal.tnorm(a, "nuclear"), rel=0.01)


@pytest.mark.parametrize(
    "name", ["tprod", "tinv", "tpinv", "tsolve", "tlstsq", "tqr", "to_slices", "teigh"]
)
def test_a_result_that_depends_on_a_derived_transform_warns(name):
    with pytest.warns(UserWarning, match="data_transform") as caught:
        BATCHED[name](normal((3, 3, 2, 3)), "data")
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["svt", "tfunc", "tsvd", "nuclear", "tubal_rank", "ttranspose"])
def test_a_result_that_stands_by_itself_may_derive_its_transform(name):
    a = normal((3, 3, 2, 3))
    same(np.asarray(BATCHED[name](a, "data")), BATCHED[name](a, tubal.data_transform(a)))


def test_matrices_for_long_tubes_are_never_multiplied_out():
    matrices, data = transform_of("each axis", (90, 2))[0][:1] * 2, normal((3, 2, 90, 90))

    def work():
        model = tubal.tsvd(data, transform=matrices)
        ts.save("model.npz", model)
        sketch = ts.FrequentDirections((None, 2, 90, 90), 2, transform=matrices).append(data)
        twin = pickle.loads(pickle.dumps(sketch)).merge(sketch)
        assert error(ts.load("model.npz") + model, 2 * data) < 1e-10
        assert error(twin.project(data, 2), data) < 1e-10
        same(tubal.tprod(model.U, model.S, twin.transform), tubal.tprod(model.U, model.S, matrices))

    assert peak_bytes(work) < 8100**2  # an eighth of their Kronecker product


@pytest.mark.parametrize("per_slice", [False, True])
def test_several_matrices_are_the_same_as_their_kronecker_product(per_slice):
    (matrices, whole), data = transform_of("each axis", (2, 3)), normal((9, 4, 2, 3))
    model = tubal.tsvd(data, 2, transform=matrices, per_slice=per_slice)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).transform, whole)
    same(model.to_dense(), tubal.tsvd(data, 2, transform=whole, per_slice=per_slice).to_dense())
    sketches = [ts.TwoSidedSketch(data.shape, 2, transform=t).add(data) for t in (matrices, whole)]
    assert sketches[0].merge(sketches[1]).recover().rank == 2


@pytest.mark.parametrize("method", ["two-sided", "frequent-directions"])
@pytest.mark.parametrize("kind", [*KINDS, "data"])
def test_compress_takes_a_transform(method, kind):
    transform = transform_of("orthogonal" if kind == "data" else kind, (2, 3))[0]
    data = tubal.tprod(normal((30, 2, 2, 3)), normal((2, 20, 2, 3), 1), transform)
    transform = "data" if kind == "data" else transform

    def stop(done, total):
        if done >= 20:
            raise KeyboardInterrupt

    options = {"method": method, "rank": 2, "transform": transform}
    blocks, saving = np.split(data, 3), {"checkpoint": "run.npz", "checkpoint_every": 0}
    with pytest.raises(KeyboardInterrupt):
        ts.compress(blocks, progress=stop, **saving, **options)
    with pytest.raises(ValueError, match="is a checkpoint with transform="):
        ts.compress(blocks, **saving, **options | {"transform": np.eye(6)})
    model = ts.compress(blocks, **saving, **options)
    if kind == "data":
        same(abs(model.transform), abs(tubal.data_transform(data)))
    else:
        assert error(model, data) < 1e-7


def test_the_command_takes_a_transform(run):
    np.save("data.npy", normal((9, 8, 4)))
    run("compress data.npy -o model.npz --rank 2 --method two-sided --transform dft")
    assert ts.load("model.npz").transform == "dft"
    assert (
        "transform goes with"
        in run("compress data.npy -o m.npz --rank 2 --transform dft", status=2).err
    )


@pytest.mark.parametrize("scale", [1e-25, 1e20])
@pytest.mark.parametrize("name", ["tinv", "tpinv", "tqr", "tsvd", "teigh", "nuclear", "fro"])
def test_scale_changes_nothing_in_single_precision(name, scale):
    batch = normal((300, 3, 3, 4), dtype="f4") + 9 * tubal.teye(3, 4, dtype="f4")
    found = BATCHED[name](batch * np.float32(scale), "dft", batch=1)
    assert found.dtype == "float32"
    same(found * scale ** (1 if "inv" in name else -1), BATCHED[name](batch, "dft", batch=1), 1e-4)


def test_a_tight_tolerance_is_met_in_single_precision():
    data = (288 + normal((3000, 40, 3)) * 0.5 ** np.arange(40)[:, None]).astype("f4")
    for tol in (5e-6, 3e-5, 3e-4):
        assert error(tubal.tsvd(data, tol=tol), data) <= tol


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: tubal.tsolve(a, a), "square slices.*use tlstsq"),
        (lambda a: tubal.tsolve(a[:3], a[:3]), "singular.*use tlstsq"),
        (lambda a: tubal.tlstsq(a, a[:3]), "a has 4 rows and b has 3"),
        (
            lambda a: tubal.tinv(np.stack([np.eye(3), a[:3, :, 0]]), batch=1),
            r"index \(1,\) is sing",
        ),
        (lambda a: tubal.teigh(normal((3, 3, 5))), "not Hermitian"),
        (lambda a: tubal.svt(a, -1), "not negative"),
        (lambda a: tubal.svt(a, np.nan), "must be finite"),
        (lambda a: tubal.tpinv(a, rtol=np.nan), "rtol must be finite"),
        (lambda a: tubal.tfunc(a, np.sum), "real values of shape"),
        (lambda a: tubal.tfunc(a, lambda s: s * np.inf), "not finite at the singular value"),
        (lambda a: tubal.tqr(a, batch=2), "needs at least 4 axes"),
        (lambda a: tubal.tqr(a, batch=-1), "batch must be at least 0"),
        (lambda a: tubal.tprod(a, a[:2], batch=1), "batches of shapes"),
        (lambda a: tubal.tsvd(a, 2, full=True), "truncates nothing"),
        (lambda a: tubal.tsvd(a, tol=0.1, batch=1), "share one rank"),
        (lambda a: tubal.tqr(np.ones((10**6, 1, 5)), full=True), "leave out full=True"),
        (lambda a: tubal.from_slices(a, 5), r"need \(5, rows, columns\)"),
        (lambda a: tubal.from_slices(a, 4, "data"), "data_transform"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((4, 3, 5)))


def test_the_level_of_rounding_is_that_of_the_tensor_to_invert():
    a, b = tubal.tprod(normal((5, 4, 4)), normal((4, 5, 4), 1)).astype("f4"), normal((5, 1, 4))
    same(tubal.tlstsq(a, b), tubal.tlstsq(a, b.astype("f4")), 1e-3)
    with pytest.raises(ValueError, match="singular"):
        tubal.tsolve(a, b)


def test_tall_slices_with_a_large_mean_in_single_precision():
    data = (288 + normal((20_000, 5, 4))).astype("f4")
    assert tubal.tubal_rank(data) == 5
    assert tubal.tnorm(data[None], batch=1) == pytest.approx(np.linalg.norm(data.astype(float)))
    for rows in (100, 3000, 300_000):
        assert tubal.tubal_rank(np.full((rows, 5, 3), 0.1, "f4")) == 1


def test_an_operand_is_converted_once():
    class Lazy:
        reads = 0

        def __array__(self, dtype=None, copy=None):
            self.reads += 1
            return np.ones((3, 2, 4))

    assert tubal.tubal_rank(lazy := Lazy()) == 1
    assert lazy.reads == 1
