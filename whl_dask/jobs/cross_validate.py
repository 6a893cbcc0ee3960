"""Cross-validation of a store, one Dask task per fold."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from distributed import Client
from numpy.typing import NDArray

from whl_dask.jobs.cluster import Progress, map_unordered
from whl_dask.learn.features import select_features
from whl_dask.learn.folds import Split, split_atoms
from whl_dask.learn.metrics import Scores, score
from whl_dask.learn.models import predict_fold
from whl_dask.learn.settings import Settings
from whl_dask.store import open_store
from whl_dask.store.catalog import find_version
from whl_dask.store.location import Location, StoreLike
from whl_dask.store.parts import require_visible
from whl_dask.store.reading import reporting_damage


@dataclass(frozen=True)
class Plan:
    """A cross-validation that has been checked against one version of a store.

    Attributes
    ----------
    store
        The store's URL or absolute path, since workers have working directories of their own.
    version
        The version that every fold reads, whatever is published meanwhile.
    settings
        As they were given, but with the number of modes filled in.
    split
        The labelled atoms and their folds.
    """

    store: str
    version: int
    settings: Settings
    split: Split


@dataclass(frozen=True, eq=False)
class Result:
    """A finished cross-validation.

    Attributes
    ----------
    plan
        What was run.
    scores
        The correlations of `predicted` with the labels.
    predicted : ndarray, shape (n,)
        Out-of-fold B-factors in Å², for the store's rows ``plan.split.rows``.
    """

    plan: Plan
    scores: Scores
    predicted: NDArray[np.float64]


def plan_folds(
    store: StoreLike, settings: Settings | None = None, *, version: int | None = None
) -> Plan:
    """Pin a version of a store and split it. Needs no cluster, and reads no features.

    Raises
    ------
    ParameterError
        If the store lacks the features or the modes, or is too small for the folds.
    """
    settings = settings or Settings()
    location = Location.of(store)
    dataset = open_store(location, version)
    version = int(dataset.attrs["version"])
    modes = select_features(dataset, settings.features, settings.modes).sizes["mode"]
    split = split_atoms(_read(dataset[["b_factor"]], location, version), settings)
    return Plan(str(location), version, replace(settings, modes=modes), split)


def cross_validate(plan: Plan, *, client: Client, progress: Progress | None = None) -> Result:
    """Run the folds of a plan on a cluster whose workers can read the store.

    The result does not depend on the number of workers.

    Parameters
    ----------
    plan
        From `plan_folds`.
    client
        Runs the folds. It sends a path and the settings, and receives only predictions.
    progress
        Told of the finished folds, at the start and after each.
    """
    folds = plan.settings.folds
    report = progress or (lambda stage, done, total: None)
    report("Fitting folds", 0, folds)
    task = partial(_fit_fold, Location.of(plan.store), plan.version, plan.settings)
    predicted = np.full(plan.split.rows.size, np.nan)
    for done, (fold, values) in enumerate(map_unordered(client, "fold", task, range(folds)), 1):
        predicted[plan.split.fold == fold] = values
        report("Fitting folds", done, folds)
    return Result(plan, score(plan.split, predicted), predicted)


def _fit_fold(
    location: Location, version: int, settings: Settings, fold: int
) -> NDArray[np.float64]:
    """The task of one fold: read the store, repeat the seeded split, train and predict."""
    require_visible(location)
    dataset = open_store(location, version)
    split = split_atoms(_read(dataset[["b_factor"]], location, version), settings)
    features = select_features(dataset, settings.features, settings.modes)
    return predict_fold(_read(features, location, version), split, fold, settings)


def _read(lazy: xr.Dataset, location: Location, version: int) -> xr.Dataset:
    """Load variables in this thread: a task that waits on its own cluster can wait for ever."""
    with reporting_damage(location, find_version(location, version)):
        return lazy.compute(scheduler="synchronous")
