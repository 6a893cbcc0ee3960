import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingRegressor

from whl_dask.learn.features import select_features
from whl_dask.learn.folds import split_atoms
from whl_dask.learn.metrics import score
from whl_dask.learn.models import predict_fold
from whl_dask.learn.settings import Settings


def cross_validate(dataset, settings):
    split, features = split_atoms(dataset, settings), select_features(dataset, "whl")
    predicted = np.empty(split.rows.size)
    for fold in range(settings.folds):
        predicted[split.fold == fold] = predict_fold(features, split, fold, settings)
    return score(split, predicted)


@pytest.mark.parametrize("level", ["protein", "atom"])
def test_true_labels_score_high_and_shuffled_labels_near_zero(dataset, level):
    settings = Settings(level=level, model="hist", folds=4)
    true = cross_validate(dataset, settings)
    assert min(true.pcc, true.pcc_within) > 0.95

    dataset.b_factor[:] = np.random.default_rng(1).permutation(dataset.b_factor.values)
    shuffled = cross_validate(dataset, settings)
    # Chance gives a standard deviation of about 0.04 on this many atoms.
    assert max(abs(shuffled.pcc), abs(shuffled.pcc_within)) < 0.15


@pytest.mark.slow
def test_the_default_is_the_papers_regressor(dataset):
    dataset = dataset.isel(atom=slice(None, None, 6))
    settings = Settings(seed=4)
    split = split_atoms(dataset, settings)
    x, y = np.column_stack([dataset.betti0, dataset.eigenvalue]), dataset.b_factor.values
    test = split.fold == 3
    papers = GradientBoostingRegressor(
        n_estimators=1000,
        max_depth=7,
        min_samples_split=5,
        learning_rate=0.002,
        subsample=0.8,
        max_features="sqrt",
        random_state=4,
    ).fit(x[~test], y[~test])
    predicted = predict_fold(select_features(dataset, "whl"), split, 3, settings)
    np.testing.assert_allclose(predicted, papers.predict(x[test]), rtol=1e-12)


@pytest.mark.parametrize("model", ["gbr", "hist"])
def test_missing_modes_are_something_to_learn_from(dataset, model):
    dataset = dataset.isel(atom=slice(None, None, 4)).copy(deep=True)
    tiny = np.arange(dataset.sizes["atom"]) % 2 == 0
    dataset.eigenvalue[tiny, 4] = np.nan
    dataset.eigenvalue[:, 5] = np.nan
    dataset.b_factor[:] = np.where(tiny, 80.0, 20.0)
    settings = Settings(model=model)
    split = split_atoms(dataset, settings)
    predicted = predict_fold(select_features(dataset, "whl"), split, 0, settings)
    np.testing.assert_array_equal(predicted > 50, tiny[split.fold == 0])
