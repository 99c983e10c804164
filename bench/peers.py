"""Other libraries and plain code, each given its input in the form that it likes best."""

import numpy as np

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
    core, factors = data, []
    allowed = tol**2 * float(np.vdot(data, data)) / data.ndim
    for _ in range(data.ndim):  # each product moves its mode to the back, so nothing is copied
        unfolding = core.reshape(len(core), -1)
        energies, vectors = np.linalg.eigh(unfolding @ unfolding.T)
        dropped = min(np.searchsorted(np.cumsum(energies), allowed), len(core) - 1)
        factors.append(vectors[:, dropped:])
        core = (unfolding.T @ factors[-1]).reshape(*core.shape[1:], -1)
    return core, factors


def plain_numpy(data, tol, target=None):
    floats = np.ascontiguousarray(data, np.result_type(data, "f4"))
    error = error_against(data, lambda model: multiply(*model))
    return Runner("plain NumPy", lambda: plain_tucker(floats, tol), error, target)


def plain_bytes(model):
    core, factors = model
    return core.nbytes + sum(factor.nbytes for factor in factors)
