"""Which atoms take part in a cross-validation, and in which fold each is held out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from sklearn.model_selection import KFold

from whl_dask.errors import ParameterError
from whl_dask.learn.settings import TRAINED, Settings


@dataclass(frozen=True, eq=False)
class Split:
    """The labelled atoms of a dataset, in its order, each given to one fold.

    Attributes
    ----------
    rows : ndarray, shape (n,)
        Each atom's row in the dataset.
    labels : ndarray, shape (n,)
        Its B-factor, in Å².
    protein : ndarray, shape (n,)
        Its protein, numbered from 0 in order of appearance.
    fold : ndarray, shape (n,)
        The fold that holds it out, from 0.
    unlabelled
        How many atoms of the dataset were left out for want of a B-factor.
    """

    rows: NDArray[np.intp]
    labels: NDArray[np.float64]
    protein: NDArray[np.intp]
    fold: NDArray[np.intp]
    unlabelled: int

    @property
    def proteins(self) -> int:
        """The number of proteins that take part."""
        return int(self.protein.max()) + 1


def split_atoms(
    dataset: xr.Dataset, settings: Settings, clusters: Mapping[str, str] | None = None
) -> Split:
    """Deal the labelled atoms into folds. Reads only ``b_factor``, ``paired`` and the ids.

    The folds are those of ``KFold(folds, shuffle=True, random_state=seed)`` over the proteins in
    the dataset's order, over their `clusters`, or over the atoms. What has no label is dropped
    first, so it changes nothing.

    Raises
    ------
    ParameterError
        If there are too few labelled proteins or atoms for the folds.
    """
    b_factors = dataset["b_factor"].to_numpy().astype(np.float64)
    rows = np.flatnonzero(np.isfinite(b_factors))
    if rows.size == 0:
        raise ParameterError(
            "no protein in the store has real B-factors, so there is nothing to learn from"
        )
    unlabelled = b_factors.size - rows.size
    if settings.rows == "paired":
        rows = rows[dataset["paired"].to_numpy()[rows] == 1] if "paired" in dataset else rows[:0]
        if rows.size == 0:
            raise ParameterError("no atom is paired with a table: give `build` a --table")
    ids = dataset["protein_id"].to_numpy()[rows].tolist()
    protein = _number_by_appearance(ids)
    group = protein if settings.level == "protein" else np.arange(rows.size)
    if clusters:
        group = _number_by_appearance([clusters[name] for name in ids])
    fold = _deal(int(group.max()) + 1, settings)[group]
    if rows.size - np.bincount(fold).max() < 2:
        raise ParameterError("too few atoms with B-factors: a fold would train on a single atom")
    return Split(rows, b_factors[rows], protein, fold, unlabelled)


def _number_by_appearance(names: list[str]) -> NDArray[np.intp]:
    # np.unique would sort the ids, and the published folds follow the order of the list.
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return np.array([numbers[name] for name in names], dtype=np.intp)


def _deal(groups: int, settings: Settings) -> NDArray[np.intp]:
    """Give each of `groups` proteins or atoms its fold."""
    if groups < settings.folds:
        advice = f"use at most {groups} folds" if groups > 1 else "add structures"
        unit = "cluster" if settings.clusters else settings.level
        if unit == "protein" and settings.model not in TRAINED:
            advice += ", or split at atom level"
        raise ParameterError(
            f"too few {unit}s for {settings.folds} folds: "
            f"the store has {groups} with B-factors; {advice}"
        )
    fold = np.empty(groups, dtype=np.intp)
    splitter = KFold(settings.folds, shuffle=True, random_state=settings.seed)
    for number, (_, held_out) in enumerate(splitter.split(np.arange(groups))):
        fold[held_out] = number
    return fold
