import hashlib
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from tensorsketch.maps import KhatriRaoMap, RandomMap

KINDS = ["gaussian", "rademacher", "sparse", "ssrft", "srht", "count"]
GOLDEN = {
    "gaussian": [
        [0.201767503723, -0.956672199893, 0.211394714084],
        [0.741458889345, -1.598872636739, 1.257530327077],
    ],
    "rademacher": [[-1.0, -1.0, -1.0], [1.0, 1.0, -1.0]],
    "sparse": [[-0.0, -1.732050807569, -0.0], [0.0, 1.732050807569, -0.0]],
    "ssrft": [
        [-0.998742907454, 0.908528710275, 0.415851992243],
        [1.176807166993, 0.269002559284, 0.972024431959],
    ],
    "srht": [[1.0, 1.0, 1.0], [-1.0, -1.0, 1.0]],
    "count": [[0.0, 1.732050807569, 0.0], [-0.0, -1.732050807569, -0.0]],
}


@pytest.mark.parametrize("kind", KINDS)
def test_golden_values(kind):
    rows = RandomMap(kind, 3, seed=7, role="core/0").rows([0, 2**40])
    np.testing.assert_allclose(rows, GOLDEN[kind], atol=1e-11)


def test_signs_follow_splitmix64_in_plain_integers():
    def mix(key, position):
        z = (key + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    key = int.from_bytes(hashlib.blake2b(b"5/a", digest_size=8).digest(), "little")
    expected = [[1 - 2 * (mix(mix(key, i), j) & 1) for j in range(9)] for i in (0, 3, 2**61)]
    assert RandomMap("rademacher", 9, 5, "a").rows([0, 3, 2**61]).tolist() == expected


@pytest.mark.parametrize("kind", KINDS)
def test_rows_depend_on_position_alone(kind):
    random = RandomMap(kind, 5)
    picks = np.random.default_rng(0).integers(3000, size=200, dtype=np.int32)
    np.testing.assert_array_equal(random.rows(picks), random.rows(np.arange(3000))[picks])


@pytest.mark.parametrize("kind", KINDS)
def test_columns_are_uncorrelated_across_roles_and_seeds(kind):
    maps = [RandomMap(kind, 8), RandomMap(kind, 8, seed=1), RandomMap(kind, 8, role="other")]
    rows = np.hstack([random.rows(np.arange(20_000)) for random in maps])
    assert abs(rows.T @ rows / len(rows) - np.eye(24)).max() < (0.12 if kind == "count" else 0.05)
    assert abs(rows.mean(0)).max() < 0.04


def test_distributions():
    gaussian = RandomMap("gaussian", 50).rows(np.arange(2000))
    assert stats.kstest(gaussian.ravel(), "norm").pvalue > 0.01
    assert np.mean(RandomMap("sparse", 50).rows(np.arange(2000)) != 0) == pytest.approx(1 / 3, 0.02)
    transform = RandomMap("ssrft", 7, length=101).rows(np.arange(101))
    np.testing.assert_allclose(transform.T @ transform, 101 * np.eye(7), atol=1e-10)


def test_khatri_rao_is_the_columnwise_kronecker_product():
    a, b = RandomMap("gaussian", 3, role="a"), RandomMap("gaussian", 3, role="b")
    columns = zip(a.rows(range(4)).T, b.rows(range(5)).T, strict=True)
    expected = np.stack([np.kron(x, y) for x, y in columns], axis=1)
    np.testing.assert_allclose(KhatriRaoMap((a, b)).rows(list(np.ndindex(4, 5))), expected)


def test_one_seed_gives_the_same_bytes_in_any_process():
    script = (
        "import hashlib, pickle, numpy as np, tensorsketch as ts\n"
        "before = np.random.get_state()[1].tobytes()\n"
        "data = np.sin(np.arange(24000.0) ** 2).reshape(20, 30, 40)\n"
        "made = [ts.TuckerSketch(data.shape, 2, seed=3).add(data), ts.compress(data, rank=2)]\n"
        "assert np.random.get_state()[1].tobytes() == before\n"
        "print(hashlib.sha256(pickle.dumps(made)).hexdigest())"
    )
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": n}
        )
        for n in "12"
    }
    assert len(outputs) == 1
