"""A planned cross-validation, its folds as a store keeps them, and its result."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
from distributed import Client
from numpy.typing import NDArray

from whl_dask.errors import StoreError
from whl_dask.jobs.cluster import Progress
from whl_dask.jobs.network_folds import course_of, trained_members
from whl_dask.learn.folds import Split
from whl_dask.learn.metrics import Scores, score
from whl_dask.learn.models import describe_regressor
from whl_dask.learn.network.checkpoints import Course
from whl_dask.learn.network.examples import Example
from whl_dask.learn.network.inputs import Singles
from whl_dask.learn.network.model import Estimate, Member, bounded, lowest_for
from whl_dask.learn.settings import LEARNING_REVISION, Settings
from whl_dask.store.format.catalog import find_version
from whl_dask.store.format.location import Location
from whl_dask.store.query.results import ResultFolder, result_key
from whl_dask.store.query.selection import Table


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


class Folds:
    """The predictions of a plan: those that the store holds, and new ones on their way into it."""

    def __init__(self, plan: Plan) -> None:
        location = Location.of(plan.store)
        self._plan = plan
        self._recipe = {
            "settings": asdict(plan.settings),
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
