"""The regressors, and the fit of one fold."""

from typing import Any

import numpy as np
import sklearn
import xarray as xr
from numpy.typing import NDArray
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from whl_dask.learn.features import feature_table
from whl_dask.learn.folds import Split
from whl_dask.learn.settings import Settings


def regressor(settings: Settings) -> Any:
    """A new scikit-learn regressor of the kind, and with the seed, that `settings` names."""
    if settings.model == "hist":
        # Left to itself it would set atoms aside and stop early, but only above 10,000 rows.
        return HistGradientBoostingRegressor(
            max_iter=100, early_stopping=False, random_state=settings.seed
        )
    return GradientBoostingRegressor(
        loss="squared_error",
        n_estimators=1000,
        learning_rate=0.002,
        max_depth=7,
        min_samples_split=5,
        subsample=0.8,
        max_features="sqrt",
        random_state=settings.seed,
    )


def describe_regressor(settings: Settings) -> dict[str, Any]:
    """What decides a fit besides its data, as JSON values. Folds are reused only if it is equal."""
    model = regressor(settings)
    return {
        "class": type(model).__name__,
        "arguments": model.get_params(),
        "scikit_learn": sklearn.__version__,
    }


def predict_fold(
    features: xr.Dataset, split: Split, fold: int, settings: Settings
) -> NDArray[np.float64]:
    """Train on the atoms outside one fold, on one thread, and predict those inside it.

    Parameters
    ----------
    features
        What `select_features` returned for the dataset that `split` was made from.

    Returns
    -------
    ndarray, shape (atoms in the fold,)
        Predicted B-factors in Å², in the dataset's order.
    """
    held_out = split.fold == fold
    model = regressor(settings)
    with threadpool_limits(limits=1, user_api="openmp"):
        model.fit(feature_table(features, split.rows[~held_out]), split.labels[~held_out])
        predicted = model.predict(feature_table(features, split.rows[held_out]))
    return np.asarray(predicted, dtype=np.float64)
