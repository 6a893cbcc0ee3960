"""The models that a cross-validation can score, and the fit of one fold."""

from dataclasses import asdict
from typing import Any

import numpy as np
import sklearn
import xarray as xr
from numpy.typing import NDArray
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from whl_dask.errors import ParameterError
from whl_dask.features.geometry.elastic import gaussian_network, inverse_contact_number
from whl_dask.features.model_inputs import SOURCES, predictor_inputs
from whl_dask.features.variables import Columns
from whl_dask.learn.features import feature_table, lowest_modes, select_features
from whl_dask.learn.folds import Split
from whl_dask.learn.network.examples import select_inputs
from whl_dask.learn.network.recipe import recipe_for
from whl_dask.learn.proteins import per_protein, runs
from whl_dask.learn.settings import REGRESSORS, Settings
from whl_dask.learn.training import RECIPE, train_predictor

_PAPER: dict[str, Any] = {
    "n_estimators": 1000,
    "learning_rate": 0.002,
    "max_depth": 7,
    "min_samples_split": 5,
    "subsample": 0.8,
    "max_features": "sqrt",
}


def regressor(settings: Settings) -> Any:
    """A new regressor of the kind, and with the seed, that `settings` names."""
    if settings.model == "hist":
        # Left to itself it would set atoms aside and stop early, but only above 10,000 rows.
        return HistGradientBoostingRegressor(
            max_iter=100, early_stopping=False, random_state=settings.seed
        )
    if settings.model == "ranked":
        # Imported here, so that the other models never load Numba.
        from whl_dask.learn.boosting import RankedBoosting

        return RankedBoosting(**_PAPER, random_state=settings.seed)
    return GradientBoostingRegressor(loss="squared_error", **_PAPER, random_state=settings.seed)


def describe_regressor(settings: Settings) -> dict[str, Any]:
    """What decides a fit besides its data, as JSON values. Folds are reused only if it is equal."""
    name, arguments = settings.model, RECIPE if settings.model == "predictor" else {}
    if settings.model == "network":
        arguments = asdict(recipe_for(settings))
    if settings.model in REGRESSORS:
        model = regressor(settings)
        name, arguments = type(model).__name__, model.get_params()
    return {"class": name, "arguments": arguments, "scikit_learn": sklearn.__version__}


def select_variables(dataset: xr.Dataset, settings: Settings) -> xr.Dataset:
    """Narrow a dataset to what a model reads. Raises ParameterError if it lacks some of that."""
    if settings.model in REGRESSORS:
        return select_features(dataset, settings.features, settings.modes)
    if settings.model == "network":
        return select_inputs(dataset, settings.label)
    names = [*SOURCES, *_spectra(dataset)] if settings.model == "predictor" else ["position"]
    if not all(name in dataset for name in names):
        raise ParameterError(
            "the predictor reads the feature set 'extras', which this store lacks: "
            "add it with `whl-dask refresh --features extras`"
        )
    return lowest_modes(dataset, settings.modes, names)


def predict_fold(
    features: xr.Dataset, split: Split, fold: int, settings: Settings
) -> NDArray[np.float64]:
    """Train on the atoms outside one fold, on one thread, and predict those inside it.

    Parameters
    ----------
    features
        What `select_variables` returned for the dataset that `split` was made from.

    Returns
    -------
    ndarray, shape (atoms in the fold,)
        In the dataset's order. B-factors in Å², but for the two untrained network models.
    """
    held_out = split.fold == fold
    train, test, labels = split.rows[~held_out], split.rows[held_out], split.labels[~held_out]
    if settings.model == "mean":
        seen = np.bincount(split.protein[~held_out], minlength=split.proteins)
        totals = np.bincount(split.protein[~held_out], labels, split.proteins)
        means = np.where(seen > 0, totals / np.maximum(seen, 1), labels.mean())
        return np.asarray(means[split.protein[held_out]])
    if settings.model in ("gnm", "wcn"):
        scores = per_protein(_untrained, features, ["position"])
        return np.asarray(scores[settings.model][test], dtype=np.float64)
    if settings.model == "predictor":
        inputs = all_inputs(features)
        seen_inputs = {name: values[train] for name, values in inputs.items()}
        trained = train_predictor(
            seen_inputs, labels, split.protein[~held_out], features.attrs, settings.seed
        )
        predicted = np.full(features.sizes["atom"], np.nan)
        for rows in runs(features["protein_id"].to_numpy()):
            if ((rows.start <= test) & (test < rows.stop)).any():
                predicted[rows] = trained.apply({name: v[rows] for name, v in inputs.items()})[1]
        return np.asarray(predicted[test])

    model = regressor(settings)
    with threadpool_limits(limits=1, user_api="openmp"):
        tables = feature_table(features, train), feature_table(features, test)
        if settings.model == "ranked":
            predicted = model.fit_predict(tables[0], labels, tables[1])
        else:
            predicted = model.fit(tables[0], labels).predict(tables[1])
    return np.asarray(predicted, dtype=np.float64)


def all_inputs(features: xr.Dataset) -> Columns:
    """The predictor's columns for every row of a dataset."""
    return per_protein(predictor_inputs, features, (*SOURCES, *_spectra(features)))


def _spectra(dataset: xr.Dataset) -> list[str]:
    return ["eigenvalue"] if dataset.attrs["parameters"] else []


def _untrained(protein: Columns) -> Columns:
    positions = protein["position"]
    return {"gnm": gaussian_network(positions), "wcn": inverse_contact_number(positions)}
