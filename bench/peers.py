"""Other libraries and plain code, each given its input in the form that it likes best."""

import contextlib
import sys

import numpy as np

import tensorsketch as ts
from bench.harness import Runner, error_against
from tests.support import multiply


def pyttb_hosvd(data, rank=None, tol=0.0, target=None):
    import pyttb

    tensor = pyttb.tensor(np.asfortranarray(data, float), copy=False)
    ranks = rank and [min(rank, n) for n in data.shape]
    return Runner(
        "pyttb hosvd",
        lambda: pyttb.hosvd(tensor, tol, verbosity=0, ranks=ranks),
        error_against(data, lambda model: model.full().data),
        target,
    )


def pyttb_numbers(model):
    return model.core.data.size + sum(factor.size for factor in model.factor_matrices)


def tensorly_tucker(data, rank, name="TensorLy tucker", **options):
    import tensorly

    floats = np.ascontiguousarray(data, np.result_type(data, "f4"))
    ranks = np.minimum(rank, data.shape).tolist()
    return Runner(
        name,
        lambda: tensorly.decomposition.tucker(floats, ranks, random_state=0, **options),
        error_against(data, tensorly.tucker_to_tensor),
    )


def plain_tucker(data, tol):
    """What a user would write: each mode in turn drops its share, by `eigh` of a Gram matrix."""
    xp = sys.modules[type(data).__module__.partition(".")[0]]  # NumPy, CuPy or PyTorch
    core, factors, flat = data, [], data.reshape(-1)
    allowed = tol**2 * float(flat @ flat) / data.ndim
    for _ in range(data.ndim):  # each product moves its mode to the back, so nothing is copied
        unfolding = core.reshape(len(core), -1)
        energies, vectors = xp.linalg.eigh(unfolding @ unfolding.T)
        dropped = min(int((energies.cumsum(0) < allowed).sum()), len(core) - 1)
        factors.append(vectors[:, dropped:])
        core = (unfolding.T @ factors[-1]).reshape(*core.shape[1:], -1)
    return core, factors


def plain_tubal(xp, operation, a, b=None):
    """Transform the tubes, do the operation on all slices at once, and transform back."""

    def slices(tensor):
        return xp.moveaxis(xp.fft.rfft(tensor), -1, 0)

    def tensor(stack):
        return xp.fft.irfft(xp.moveaxis(stack, 0, -1), n=a.shape[-1])

    if operation == "tprod":
        return tensor(slices(a) @ slices(b))
    if operation == "tqr":
        return [tensor(factor) for factor in xp.linalg.qr(slices(a))]
    u, s, vh = xp.linalg.svd(slices(a), full_matrices=False)
    return tensor(u), tensor(s), tensor(vh.conj().swapaxes(-2, -1))


def plain_libraries(settings):
    """Return the back ends that a user could write plain code for on this device, by name."""
    if not settings.device.startswith("cuda"):
        return {"NumPy": ts.backends.get_backend("cpu")}
    found = {"CuPy": settings.backend}
    with contextlib.suppress(ImportError, ValueError):  # PyTorch may lack that GPU
        found["PyTorch"] = ts.backends.get_backend(f"torch:{settings.device}")
    return found


def on(backend, run):
    """Run on a back end's device, and wait for it."""

    def whole():
        with backend.scope() if backend.distant else contextlib.nullcontext():
            result = run()
        backend.wait()
        return result

    return whole


def plain_code(data, tol, library, backend):
    placed = backend.from_host(np.ascontiguousarray(data, np.result_type(data, "f4")))

    def dense(model):
        return multiply(backend.to_host(model[0]), map(backend.to_host, model[1]))

    run = on(backend, lambda: plain_tucker(placed, tol))
    return Runner(f"plain {library}", run, error_against(data, dense), 0.7)


def plain_bytes(model):
    core, factors = model
    return core.nbytes + sum(factor.nbytes for factor in factors)
