import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.base import is_clusterer
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from skot import (
    WassersteinBarycenter,
    WassersteinDictionaryLearning,
    WassersteinKMeans,
    WassersteinNearestCentroid,
    WassersteinPCA,
)
from skot.geometry import Grid
from skot.metrics import pairwise_distances, wasserstein_distance
from tests.problems import clouds

DIGITS, DIGIT_LABELS = (array[:150] for array in load_digits(n_class=3, return_X_y=True))


def three_kinds(seed):
    """Clouds with one mean, which only their shapes tell apart."""
    rng, kinds = np.random.default_rng(seed), np.arange(18) % 3
    return [rng.normal(size=(rng.integers(30, 50), 2)) * [[1, 1], [4, 1], [1, 4]][k] for k in kinds], kinds


def bumps(centres, widths):
    return stats.norm.pdf(np.arange(100), np.c_[centres], np.c_[widths])


@pytest.mark.parametrize(
    ("data", "support"), [(three_kinds(0), None), ((DIGITS, DIGIT_LABELS), Grid((8, 8)))]
)
def test_clusters(data, support):
    X, kinds = data
    model = WassersteinKMeans(3, support=support, n_init=3)
    labels, distances = model.fit_predict(X), model.transform(X)
    assert is_clusterer(model)
    assert adjusted_rand_score(kinds, labels) > 0.7
    assert_array_equal(labels, model.predict(X))
    assert_array_equal(labels, distances.argmin(axis=1))
    assert model.inertia_ == pytest.approx(np.sum(distances.min(axis=1) ** 2))
    assert model.score(X) == pytest.approx(-model.inertia_)


def test_centres_are_the_barycenters_of_their_clusters():
    rows, weights = bumps([10, 14, 20, 70, 80], [2, 3, 2, 5, 4]), np.array([1, 3, 0, 2, 5])
    model = WassersteinKMeans(2).fit(rows, sample_weight=weights)
    assert adjusted_rand_score(model.labels_, [0, 0, 0, 1, 1]) == 1
    for label, centre in enumerate(model.cluster_centers_):
        expected = WassersteinBarycenter().fit(rows, sample_weight=weights * (model.labels_ == label))
        assert_allclose(centre.weights, expected.barycenter_.weights, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_no_cluster_is_empty_even_when_centres_are_blurred(seed):
    model = WassersteinKMeans(10, support=Grid((8, 8)), reg=0.3, debias=False, random_state=seed).fit(
        DIGITS[:14]
    )
    assert len(set(model.labels_)) == 10
    assert_array_equal(model.predict(DIGITS[:14]), model.labels_)


def test_too_few_samples():
    with pytest.warns(ConvergenceWarning, match="fewer than 3 distinct"):
        assert len(set(WassersteinKMeans(3).fit_predict(np.eye(2)[[0, 0, 1, 1]]))) == 3
    with pytest.raises(ValueError, match="n_samples=2"):
        WassersteinKMeans(3).fit(np.eye(2))


def test_nearest_centroid():
    (X, kinds), (new, new_kinds), names = three_kinds(0), three_kinds(1), np.array(["round", "wide", "tall"])
    model = WassersteinNearestCentroid().fit(X, names[kinds])
    assert model.score(new, names[new_kinds]) == 1
    assert_allclose(model.decision_function(new), -pairwise_distances(new, model.centroids_))
    model = WassersteinNearestCentroid(Grid((8, 8))).fit(DIGITS[:90], DIGIT_LABELS[:90])
    assert model.score(DIGITS[90:], DIGIT_LABELS[90:]) > 0.85


def test_the_components_of_bumps_are_their_place_and_width():
    centres, widths = np.tile([30, 45, 60], 2), np.repeat([3, 7], 3)
    pca = WassersteinPCA(3)
    scores = pca.fit_transform(bumps(centres, widths))
    assert_allclose(np.abs(scores[:, :2]), np.abs(np.c_[centres - 45, widths - 5]), atol=0.03)
    assert_allclose(pca.explained_variance_, [centres.var(ddof=1), widths.var(ddof=1), 0], atol=0.1)
    assert_allclose(np.abs(pca.components_[0]), 1, atol=0.01)
    new = bumps([52], [4])
    assert pairwise_distances(pca.inverse_transform(pca.transform(new)), new).item() < 0.3


def test_pca_of_clouds_keeps_distances_and_is_centred_on_the_barycenter():
    rng = np.random.default_rng(0)
    shape = rng.normal(size=(25, 2))
    samples = [rng.permutation(rng.uniform(1, 3) * shape + rng.normal(size=2)) for _ in range(10)]
    pca = WassersteinPCA(3).fit(samples)
    scores = pca.transform(samples)
    assert pca.explained_variance_ratio_.sum() == pytest.approx(1)
    assert_allclose(cdist(scores, scores), pairwise_distances(samples), atol=1e-9)
    assert wasserstein_distance(pca.barycenter_, WassersteinBarycenter().fit(samples).barycenter_) < 1e-3
    assert wasserstein_distance(pca.inverse_transform(scores)[4], samples[4]) < 1e-9


def test_a_dictionary_recovers_the_weights_that_made_the_samples():
    rng = np.random.default_rng(0)
    weights = np.vstack([np.eye(3), rng.dirichlet(np.ones(3), 20)])
    rows = bumps(weights @ [25, 75, 50], weights @ [3, 3, 10])
    model = WassersteinDictionaryLearning(3).fit(rows[:15])
    codes = model.transform(rows)
    assert_allclose(codes[:, codes[:3].argmax(axis=1)], weights, atol=0.02)
    assert pairwise_distances(model.inverse_transform(codes), rows).diagonal().max() < 0.35


def test_the_inverse_is_a_barycenter_whose_coordinates_come_back():
    model, code = WassersteinDictionaryLearning(3, n_support=20).fit(clouds(0, n=10)), [[0.2, 0.5, 0.3]]
    assert_allclose(model.transform(model.inverse_transform(code)), code, atol=1e-6)
    with pytest.raises(ValueError, match="Row 0 of X has a negative"):
        model.inverse_transform([[2, -1, 0]])


def test_more_atoms_rebuild_images_better():
    errors = []
    for count in (1, 5):
        model = WassersteinDictionaryLearning(count, support=Grid((8, 8))).fit(DIGITS[:60])
        rebuilt = model.inverse_transform(model.transform(DIGITS[60:80]))
        errors.append(
            np.mean(pairwise_distances(rebuilt, DIGITS[60:80], support=Grid((8, 8))).diagonal() ** 2)
        )
    assert errors[1] < 0.6 * errors[0]
