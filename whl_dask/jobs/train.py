"""Train a predictor on a store, and save it."""

import os
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client

from whl_dask.errors import ParameterError
from whl_dask.files.ids import protein_id
from whl_dask.files.output import PathLike, replacing
from whl_dask.jobs.cluster import Progress, no_progress, one_blas_thread
from whl_dask.jobs.cross_validate import plan_folds
from whl_dask.jobs.train_network import train_network
from whl_dask.jobs.workers import Workers
from whl_dask.learn.model_file import Model, encode_model
from whl_dask.learn.models import all_inputs, select_variables
from whl_dask.learn.network.recipe import settings_of
from whl_dask.learn.predictor import Predictor
from whl_dask.learn.proteins import load, open_atoms
from whl_dask.learn.settings import MEMBERS, TRAINED, Settings
from whl_dask.learn.training import train_predictor
from whl_dask.store.format.catalog import VersionLike, find_version
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.query.targets import target_beside


@dataclass(frozen=True, kw_only=True)
class TrainReport:
    """The model's absolute path, where it came from, its `training` record, and any notes."""

    path: str
    store: str
    version: int
    training: dict[str, Any]
    notes: list[str] = field(default_factory=list)


def train(
    store: StoreLike,
    out: PathLike,
    version: VersionLike = None,
    *,
    seed: int = 0,
    spectra: bool = True,
    model: str = "predictor",
    label: str = "b_factor",
    clusters: PathLike = "",
    folds: int | None = None,
    epochs: int | None = None,
    client: Client | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> TrainReport:
    """Fit a model for `predict` to every residue of a store that has a label.

    Parameters
    ----------
    store, version
        As for `open_store`.
    out
        The model's file, outside the store. It holds JSON, gzipped if the name ends in ``.gz``.
    seed
        Seeds the folds and the networks.
    spectra
        Whether the predictor tries the spectra as inputs. The network never reads them.
    model : {"predictor", "network"}
        The small predictor, which trains in the calling process, or the graph network that the
        shipped model is. That needs PyTorch, and it alone takes the next six arguments.
    label
        The variable to learn, such as a column of an attached table.
    clusters
        A CSV file of ``protein_id`` and ``cluster``. Each cluster stays in one fold.
    folds
        How many networks to train, each without one fold. By default 4, or fewer in a tiny store.
    epochs
        The passes over the store. By default 12.
    client, workers
        The cluster to train on, or the size of a local one. By default, one worker for each core.
    progress
        Called with the name of a stage, the amount of it that is done, and its total.
    """
    if model not in TRAINED:
        raise ParameterError(f"model must be {' or '.join(TRAINED)}, not {model!r}")
    settings = settings_of(
        model=model, seed=seed, label=label, epochs=epochs, clusters=os.fspath(clusters)
    )
    if model == "predictor" and (clusters or (folds, client, workers) != (None, None, None)):
        raise ParameterError("only the model network takes clusters, folds or a cluster of workers")
    location, notes = Location.of(store), list[str]()
    number = find_version(location, version).version
    target = model_target(out, location, settings.clusters)
    trained: Model
    if model == "predictor":
        settings = replace(settings, modes=None if spectra else 0)
        trained = _predictor(location, number, settings, progress or no_progress)
    else:
        with Workers(client, workers, progress) as cluster:
            plan = plan_folds(
                location, replace(settings, folds=2 if folds is None else folds), version=number
            )
            if folds is None:
                groups = len(set(plan.clusters.values())) if plan.clusters else plan.split.proteins
                settings = replace(settings, folds=min(MEMBERS, groups))
                plan = plan_folds(location, settings, version=number)
            running = cluster.client()
            assert running is not None
            trained, notes = train_network(plan, running, cluster.progress)
    with replacing(target) as file:
        file.write(encode_model(trained, compress=target.suffix.lower() == ".gz"))
    return TrainReport(
        path=str(target),
        store=str(location),
        version=number,
        training=trained.training,
        notes=notes,
    )


def model_target(out: PathLike, location: Location, *inputs: PathLike) -> Path:
    """The file to write a model to, if that loses none of the user's."""
    target = target_beside(out, location, inputs)
    if protein_id(target).lower() != target.name.lower().removesuffix(".gz"):
        raise ParameterError(f"{os.fspath(out)} is the name of a structure file, not of a model")
    return target


def _predictor(
    location: Location, version: int, settings: Settings, progress: Progress
) -> Predictor:
    dataset = open_atoms(location, version)
    b_factors = load(dataset[["b_factor"]], location)["b_factor"].to_numpy()
    rows = np.flatnonzero(np.isfinite(b_factors))
    if not len(rows):
        raise ParameterError("no protein in the store has real B-factors to learn from")
    features = load(select_variables(dataset, settings), location)
    protein = np.unique(features["protein_id"].to_numpy()[rows], return_inverse=True)[1]
    stage = partial(progress, "Training")
    with one_blas_thread:
        inputs = {name: values[rows] for name, values in all_inputs(features).items()}
        return train_predictor(
            inputs, b_factors[rows], protein, dataset.attrs, settings.seed, stage
        )
