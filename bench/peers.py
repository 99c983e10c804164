"""Other libraries, each given its input in the form that it likes best."""

import numpy as np

from bench.harness import Runner, error_against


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
