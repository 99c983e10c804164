import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.kernel_approximation import PolynomialCountSketch
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from tensorsketch.sklearn import MultilinearPCA, PolynomialSketch, TubalPCA
from tests.support import chunks, error

DIGITS = load_digits()
both = pytest.mark.parametrize("kind", [MultilinearPCA, TubalPCA])


@parametrize_with_checks([MultilinearPCA(), TubalPCA(), PolynomialSketch()])
def test_estimator_checks(estimator, check):
    check(estimator)


@both
def test_a_pipeline_under_cross_validation(kind):
    scores = cross_val_score(make_pipeline(kind(rank=5), SVC()), DIGITS.images, DIGITS.target)
    flat = cross_val_score(make_pipeline(kind(5, shape=(8, 8)), SVC()), DIGITS.data, DIGITS.target)
    assert scores.mean() > 0.95
    np.testing.assert_array_equal(flat, scores)


@both
@pytest.mark.parametrize("size", [1, 37])
def test_batches_are_centred_as_they_stream(kind, size):
    images = DIGITS.images[np.argsort(DIGITS.target[:300])] + 1e4
    whole, streamed = kind(rank=3).fit(images), kind(rank=3)
    for batch in chunks(images, size):
        streamed.partial_fit(batch)
    np.testing.assert_allclose(streamed.mean_, images.mean(0))
    features = streamed.transform(images)
    rebuilt = streamed.inverse_transform(features)
    assert error(rebuilt - 1e4, whole.inverse_transform(whole.transform(images)) - 1e4) < 0.01
    variances = np.array([streamed.explained_variance_, features.var(0, ddof=1)])
    grouped = variances.reshape(2, -1, 8 if kind is TubalPCA else 1).sum(2)
    np.testing.assert_allclose(*grouped, rtol=0.01)
    lost = error(rebuilt - images.mean(0), images - images.mean(0)) ** 2
    assert streamed.explained_variance_ratio_.sum() == pytest.approx(1 - lost, rel=0.01)


@both
def test_on_vectors_it_is_pca(kind):
    data = DIGITS.data[:, 18:26]
    ours, theirs = kind(rank=4).fit(data), PCA(4).fit(data)
    np.testing.assert_allclose(abs(ours.transform(data)), abs(theirs.transform(data)), atol=1e-6)
    np.testing.assert_allclose(ours.explained_variance_, theirs.explained_variance_)


@both
def test_one_sample_and_refused_batches(kind):
    fitted = kind(rank=2).partial_fit(DIGITS.images[:1])
    np.testing.assert_allclose(fitted.transform(DIGITS.images[:1]), 0)
    for batch, message in [(DIGITS.images * np.nan, "NaN"), (np.ones((3, 4, 16)), "of shape")]:
        with pytest.raises(ValueError, match=message):
            fitted.partial_fit(batch)
    assert fitted.n_samples_seen_ == 1


def test_what_would_be_misread_is_refused():
    samples = np.random.default_rng(0).normal(size=(10, 4, 5))
    with pytest.raises(ValueError, match="orthogonal"):
        TubalPCA(2, domain=np.tril(np.ones((5, 5)))).fit(samples)
    with pytest.raises(ValueError, match="masked"):
        MultilinearPCA(2).fit([np.ma.masked_greater(sample, 2) for sample in samples])


@pytest.mark.parametrize(("degree", "coef0"), [(1, 0), (2, 0), (3, 1.5)])
@pytest.mark.thorough
def test_its_kernel_is_unbiased_with_the_variance_of_scikit_learns(degree, coef0):
    samples = np.random.default_rng(0).random((2, 12))
    options = {"degree": degree, "coef0": coef0, "gamma": 0.5, "n_components": 31}
    ours, theirs = (
        np.array(
            [
                np.dot(*kind(random_state=seed, **options).fit_transform(samples))
                for seed in range(1500)
            ]
        )
        for kind in (PolynomialSketch, PolynomialCountSketch)
    )
    kernel = (0.5 * np.dot(*samples) + coef0) ** degree
    assert abs(ours.mean() - kernel) < 4 * ours.std() / 1500**0.5
    assert ours.std() == pytest.approx(theirs.std(), rel=0.15)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_sparse_samples_give_the_features_of_dense_ones(form):
    sparse = scipy.sparse.random_array((300, 900), density=0.01, format=form, dtype="f4", rng=0)
    fitted = PolynomialSketch(coef0=1, n_components=1001, random_state=1).fit(sparse)
    features = fitted.transform(sparse)
    assert features.dtype == "f4"
    np.testing.assert_allclose(
        features, fitted.transform(sparse.toarray().astype(float)), atol=1e-5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coef0": -1}, "not negative"),
        ({"degree": 0}, "at least 1"),
        ({"degree": 900}, "too large"),
    ],
)
def test_a_bad_kernel_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        PolynomialSketch(**options).fit_transform(np.full((2, 3), 9.0))
