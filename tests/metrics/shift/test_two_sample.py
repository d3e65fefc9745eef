import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skot import metrics
from skot.metrics import two_sample_test


def samples(seed, shift=0.0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(30, 2)), shift + rng.normal(size=(20, 2))


@pytest.mark.parametrize(
    ("distance", "function", "params"),
    [
        ("energy", metrics.energy_distance, {}),
        ("mmd", metrics.maximum_mean_discrepancy, {"gamma": 0.5}),
        ("mmd", metrics.maximum_mean_discrepancy, {"gamma": 0.5, "unbiased": True, "squared": True}),
        ("wasserstein", metrics.wasserstein_distance, {"p": 1}),
    ],
)
def test_it_finds_drift(distance, function, params):
    X, Y = samples(0, shift=1.5)
    result = two_sample_test(X, Y, distance=distance, n_permutations=99, **params)
    assert result.statistic == pytest.approx(function(X, Y, **params))
    assert result.pvalue == 0.01


@pytest.mark.parametrize("distance", ["energy", "sliced"])
def test_without_drift_the_p_values_are_uniform(distance):
    results = [
        two_sample_test(*samples(seed), distance=distance, n_permutations=39, random_state=seed)
        for seed in range(100)
    ]
    assert stats.kstest([result.pvalue for result in results], "uniform").pvalue > 0.01


def test_against_every_split():
    x, y = [0, 1, 1, 4], [1, 3, 5]
    exact = stats.permutation_test((x, y), stats.energy_distance, alternative="greater").pvalue
    assert two_sample_test(x, y, n_permutations=9999).pvalue == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("distance", ["energy", "sliced"])
def test_workers_do_not_change_the_result(distance):
    serial, parallel = (
        two_sample_test(*samples(1), distance=distance, n_permutations=50, n_jobs=n) for n in (1, 2)
    )
    assert_allclose(parallel.null_distribution, serial.null_distribution)
