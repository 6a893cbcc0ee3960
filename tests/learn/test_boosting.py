"""The ranked program against scikit-learn's gradient boosting."""

import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingRegressor

from whl_dask.learn.boosting import RankedBoosting

ARGUMENTS = {"learning_rate": 0.1, "min_samples_split": 5, "random_state": 0}


@pytest.fixture(scope="module")
def problem():
    """With tied values, a constant column, and a stand-in for missing values."""
    rng = np.random.default_rng(0)
    x = rng.random((900, 9))
    x[:, 1], x[:, 2], x[::7, 3] = x[:, 1].round(1), 4.0, -9999
    y = 5 * x[:, 0] * x[:, 1] + np.sin(6 * x[:, 4]) + (x[:, 3] < 0) + rng.normal(0, 0.3, 900)
    return x[:600], y[:600], x[600:]


@pytest.mark.parametrize("depth", [2, 7])
def test_without_random_draws_the_fit_is_scikit_learns(problem, depth):
    x, y, unseen = problem
    arguments = ARGUMENTS | {"n_estimators": 15, "max_depth": depth}
    arguments |= {"subsample": 1.0, "max_features": None}
    # In a small node two columns can cut alike, and only unseen rows would tell them apart.
    test = unseen if depth == 2 else x
    expected = GradientBoostingRegressor(**arguments).fit(x, y).predict(test)
    np.testing.assert_allclose(RankedBoosting(**arguments).fit_predict(x, y, test), expected)


def test_with_draws_it_differs_from_scikit_learn_as_another_seed_does(problem):
    x, y, unseen = problem
    arguments = ARGUMENTS | {"n_estimators": 200, "learning_rate": 0.01, "max_depth": 7}
    arguments |= {"subsample": 0.8, "max_features": "sqrt"}
    first, *others = (
        GradientBoostingRegressor(**arguments | {"random_state": seed}).fit(x, y).predict(unseen)
        for seed in range(3)
    )
    ours = RankedBoosting(**arguments).fit_predict(x, y, unseen)
    assert np.std(ours - first) < 1.3 * max(np.std(other - first) for other in others)
    np.testing.assert_array_equal(RankedBoosting(**arguments).fit_predict(x, y, unseen), ours)


def test_constant_columns_are_passed_over():
    x = np.zeros((40, 16))
    x[20:, 11] = 1
    arguments = ARGUMENTS | {"n_estimators": 1, "learning_rate": 1.0, "max_depth": 3}
    model = RankedBoosting(**arguments, subsample=1.0, max_features="sqrt")
    np.testing.assert_allclose(model.fit_predict(x, 3 * x[:, 11], x[[0, -1]]), [0, 3])
