"""Cross-validation of a store, one Dask task per fold."""

import logging
import os
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import xarray as xr
from distributed import Client
from numpy.typing import NDArray

from whl_dask.errors import ParameterError
from whl_dask.jobs.cluster import Progress, map_unordered, no_progress, one_blas_thread
from whl_dask.jobs.kept_folds import Folds, Plan, Result
from whl_dask.jobs.needs import Needs
from whl_dask.jobs.network_folds import held_out
from whl_dask.learn.clusters import read_clusters
from whl_dask.learn.features import failed_sets, require_full_atoms, stored_modes
from whl_dask.learn.folds import split_atoms
from whl_dask.learn.models import predict_fold, select_variables
from whl_dask.learn.network.examples import known_labels
from whl_dask.learn.network.inputs import SETS
from whl_dask.learn.network.recipe import require_torch, settings_of
from whl_dask.learn.proteins import load, open_atoms
from whl_dask.learn.settings import OWN_FEATURES, REGRESSORS, Settings
from whl_dask.store.format.catalog import VersionLike, find_version
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.query.reading import open_proteins

__all__ = ["ParameterError", "Plan", "Result", "Settings", "cross_validate", "plan_folds", "recall"]

log = logging.getLogger(__name__)


def plan_folds(
    store: StoreLike, settings: Settings | None = None, *, version: VersionLike = None
) -> Plan:
    """Pin a version of a store and split it. Needs no cluster, and reads no features.

    Raises
    ------
    ParameterError
        If the store lacks the features or the modes, or is too small for the folds.
    """
    settings = settings_of(**asdict(settings or Settings()))
    if settings.model == "network":
        require_torch()
    location = Location.of(store)
    dataset = open_atoms(location, version)
    variables = select_variables(dataset, settings)
    if settings.modes is None and settings.model != "network":
        stored = stored_modes(dataset, list(map(str, variables)))
        settings = replace(settings, modes=stored or (0 if settings.model == "predictor" else None))
    if settings.model not in REGRESSORS:
        settings = replace(settings, features=OWN_FEATURES)
    else:
        require_full_atoms(variables, settings.features, location)
    labels, clusters = _labels(dataset, location, settings), None
    merged: list[str] = []
    if settings.clusters:
        settings = replace(settings, clusters=os.path.abspath(settings.clusters))
        labelled = labels["protein_id"].to_numpy()[np.isfinite(labels["b_factor"].to_numpy())]
        clusters = read_clusters(settings.clusters, dict.fromkeys(labelled), merged.append)
    try:
        split = split_atoms(labels, settings, clusters)
    except ParameterError as error:
        # The merging may be why there are too few clusters.
        raise ParameterError(". ".join([str(error), *merged[:3]])) from None
    number = int(dataset.attrs["version"])
    fate = "are left out" if settings.model == "network" else "take part with fill values"
    notes = (*failed_sets(variables, open_proteins(location, number), fate), *merged)
    for note in notes:
        log.warning("%s", note)
    return Plan(str(location), number, settings, split, clusters, notes)


def cross_validate(plan: Plan, *, client: Client, progress: Progress | None = None) -> Result:
    """Run the folds of a plan on a cluster whose workers can read the store.

    Each fold is kept in the store as it finishes, and those kept earlier are not fitted again.
    A store that cannot be written still gives its result. The result does not depend on the
    number of workers.

    Parameters
    ----------
    plan
        From `plan_folds`.
    client
        Runs the folds. It sends a path and the settings, and receives only predictions.
    progress
        Told of the finished folds, at the start and after each.
    """
    folds = Folds(plan)
    report = progress or no_progress
    if plan.settings.model == "network":
        members = folds.networks(folds.missing, client, report)
        for fold, estimates in held_out(folds.course, members, ["crystal"], client):
            folds.add_estimates(fold, estimates)
        return folds.finish()
    report("Fitting folds", folds.reused, plan.settings.folds)
    location = Location.of(plan.store)
    task = partial(_fit_fold, location, plan.version, plan.settings, plan.clusters)
    needs = Needs.to_read(location, find_version(location, plan.version), "scikit-learn")
    fitted = (
        map_unordered(client, "fold", task, folds.missing, needs=needs) if folds.missing else ()
    )
    for done, (fold, values) in enumerate(fitted, folds.reused + 1):
        folds.add(fold, values)
        report("Fitting folds", done, plan.settings.folds)
    return folds.finish()


def recall(plan: Plan) -> Result | None:
    """The result of a plan if the store holds all its folds, so that no cluster is needed."""
    folds = Folds(plan)
    return None if folds.missing else folds.finish()


def _fit_fold(
    location: Location,
    version: int,
    settings: Settings,
    clusters: dict[str, str] | None,
    fold: int,
) -> NDArray[np.float64]:
    """The task of one fold: read the store, repeat the seeded split, train and predict."""
    dataset = open_atoms(location, version)
    split = split_atoms(_labels(dataset, location, settings), settings, clusters)
    features = load(select_variables(dataset, settings), location)
    with one_blas_thread:
        return predict_fold(features, split, fold, settings)


def _labels(dataset: xr.Dataset, location: Location, settings: Settings) -> xr.Dataset:
    """What `split_atoms` reads, with the label as ``b_factor``."""
    labels = load(
        dataset[[name for name in (settings.label, "paired") if name in dataset]], location
    )
    if settings.model != "network":
        return labels
    values = known_labels(labels[settings.label].to_numpy(), labels[settings.label].attrs)
    proteins = open_proteins(location, int(dataset.attrs["version"]))
    for start, stop, lacking in zip(
        *(proteins[n].values for n in ("start", "stop", "missing_sets")), strict=True
    ):
        if any(features.name in lacking.split() for features in SETS):
            values[start:stop] = np.nan
    if settings.label != "b_factor" and np.isnan(values).all():
        raise ParameterError(f"no residue in the store has a value of {settings.label}")
    return labels.assign(b_factor=("atom", values))
