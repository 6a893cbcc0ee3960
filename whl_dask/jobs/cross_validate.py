"""Cross-validation of a store, one Dask task per fold."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr
from distributed import Client
from numpy.typing import NDArray

from whl_dask.errors import ParameterError, StoreError
from whl_dask.jobs.cluster import Progress, map_unordered, no_progress, one_blas_thread
from whl_dask.jobs.network_folds import course_of, held_out, trained_members
from whl_dask.learn.clusters import read_clusters
from whl_dask.learn.features import failed_sets, require_full_atoms, stored_modes
from whl_dask.learn.folds import Split, split_atoms
from whl_dask.learn.metrics import Scores, score
from whl_dask.learn.models import describe_regressor, predict_fold, select_variables
from whl_dask.learn.network.checkpoints import Course
from whl_dask.learn.network.examples import Example, known_labels
from whl_dask.learn.network.inputs import SETS, Singles
from whl_dask.learn.network.model import Estimate, Member, bounded, lowest_for
from whl_dask.learn.network.recipe import require_torch
from whl_dask.learn.proteins import load, open_atoms
from whl_dask.learn.settings import LEARNING_REVISION, OWN_FEATURES, REGRESSORS, Settings
from whl_dask.store.format.catalog import VersionLike, find_version, require_visible
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.query.reading import open_proteins
from whl_dask.store.query.results import ResultFolder, result_key
from whl_dask.store.query.selection import Table

__all__ = ["ParameterError", "Plan", "Result", "Settings", "cross_validate", "plan_folds", "recall"]

log = logging.getLogger(__name__)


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
        As they were given, but with the number of modes filled in if the store has spectra.
    split
        The labelled atoms and their folds.
    clusters
        The cluster of each protein, if the settings name a table of them.
    notes
        A sentence for each chosen feature set that failed for some proteins, and for each
        label that the table of clusters spells in several ways.
    """

    store: str
    version: int
    settings: Settings
    split: Split
    clusters: dict[str, str] | None = None
    notes: tuple[str, ...] = ()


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
    folds_reused
        How many folds the store already held.
    path, not_kept
        The folder of the store that keeps this result, or else why none does.
    """

    plan: Plan
    scores: Scores
    predicted: NDArray[np.float64]
    folds_reused: int
    path: str | None
    not_kept: str | None


def plan_folds(
    store: StoreLike, settings: Settings | None = None, *, version: VersionLike = None
) -> Plan:
    """Pin a version of a store and split it. Needs no cluster, and reads no features.

    Raises
    ------
    ParameterError
        If the store lacks the features or the modes, or is too small for the folds.
    """
    settings = settings or Settings()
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
    task = partial(_fit_fold, Location.of(plan.store), plan.version, plan.settings, plan.clusters)
    fitted = map_unordered(client, "fold", task, folds.missing)
    for done, (fold, values) in enumerate(fitted, folds.reused + 1):
        folds.add(fold, values)
        report("Fitting folds", done, plan.settings.folds)
    return folds.finish()


def recall(plan: Plan) -> Result | None:
    """The result of a plan if the store holds all its folds, so that no cluster is needed."""
    folds = Folds(plan)
    return None if folds.missing else folds.finish()


class Folds:
    """The predictions of a plan: those that the store holds, and new ones on their way into it."""

    def __init__(self, plan: Plan) -> None:
        location = Location.of(plan.store)
        self._plan = plan
        self._recipe = {
            "settings": plan.settings.recorded(),
            "regressor": describe_regressor(plan.settings),
        }
        key = result_key(self._recipe | {"revision": LEARNING_REVISION, "clusters": plan.clusters})
        self._folder = ResultFolder(location, find_version(location, plan.version), key)
        self._predicted = np.full(plan.split.rows.size, np.nan)
        self.not_kept: str | None = None
        self.missing = [fold for fold in range(plan.settings.folds) if not self._reuse(fold)]
        self.reused = plan.settings.folds - len(self.missing)

    def add(self, fold: int, values: NDArray[np.float64]) -> None:
        held_out = self._plan.split.fold == fold
        self._predicted[held_out] = values
        with self._trying_to_keep():
            self._folder.write_fold(fold, self._plan.split.rows[held_out], values)

    @cached_property
    def course(self) -> Course:
        """The training of the plan's networks."""
        plan = self._plan
        return course_of(
            Table.pin(plan.store, plan.version), plan.settings, plan.split, plan.clusters
        )

    def networks(
        self, folds: Iterable[int], client: Client, progress: Progress
    ) -> dict[int, Member]:
        """The networks of some folds, trained on from the checkpoints that the store holds."""

        def keep(fold: int, content: bytes) -> None:
            with self._trying_to_keep():
                self._folder.write_checkpoint(fold, content)

        kept = {fold: self._folder.read_checkpoint(fold) for fold in folds}
        return trained_members(self.course, kept, keep, client, progress)

    def add_estimates(self, fold: int, estimates: Mapping[Example, Singles]) -> None:
        """Take a network's predictions of the label in the first of their views."""
        split = self._plan.split
        lowest = lowest_for(self._plan.settings.label, split.labels[split.fold != fold])
        values = np.full(self._folder.version.atoms, np.nan)
        for example, views in estimates.items():
            rows = slice(example.rows.start, example.rows.stop)
            values[rows] = bounded(Estimate(*views[0].astype(np.float64)).value, lowest)
        self.add(fold, values[split.rows[split.fold == fold]])

    def finish(self) -> Result:
        scores = score(self._plan.split, self._predicted)
        if self.not_kept is None:
            with self._trying_to_keep():
                self._folder.write_summary(**self._recipe, scores=asdict(scores))
        path = None if self.not_kept else self._folder.location.url(self._folder.path)
        return Result(self._plan, scores, self._predicted, self.reused, path, self.not_kept)

    def _reuse(self, fold: int) -> bool:
        held_out = self._plan.split.fold == fold
        with suppress(StoreError):
            rows, values = self._folder.read_fold(fold)
            if np.array_equal(rows, self._plan.split.rows[held_out]):
                self._predicted[held_out] = values
                return True
        return False

    @contextmanager
    def _trying_to_keep(self) -> Iterator[None]:
        """A read-only store, or a full disk, must not cost the scores."""
        try:
            yield
        except (OSError, NotImplementedError, StoreError) as error:
            self.not_kept = getattr(error, "strerror", None) or str(error) or "it is read-only"


def _fit_fold(
    location: Location,
    version: int,
    settings: Settings,
    clusters: dict[str, str] | None,
    fold: int,
) -> NDArray[np.float64]:
    """The task of one fold: read the store, repeat the seeded split, train and predict."""
    require_visible(location)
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
