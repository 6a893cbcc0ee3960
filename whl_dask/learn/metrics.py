"""Pearson correlations (PCC) of out-of-fold predictions. An undefined one is None, never NaN."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean, pstdev
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:  # The folds load scikit-learn, which takes longer than a prediction.
    from whl_dask.learn.folds import Split


@dataclass(frozen=True)
class Scores:
    """How well predictions follow the B-factors. Means skip the undefined correlations.

    Attributes
    ----------
    pcc
        Mean over the folds of `pcc_folds`.
    pcc_sd
        Their standard deviation, dividing by their number. None for fewer than two.
    pcc_within
        Mean over the proteins of the PCC within each.
    pcc_folds
        Each fold's PCC, pooled over the atoms that it holds out.
    proteins_scored
        The number of proteins behind `pcc_within`.
    """

    pcc: float | None
    pcc_sd: float | None
    pcc_within: float | None
    pcc_folds: tuple[float | None, ...]
    proteins_scored: int


def pearson(x: NDArray[np.float64], y: NDArray[np.float64]) -> float | None:
    """The correlation of two finite series, or None unless both vary."""
    # Compare the values themselves: the variance of a constant can round to above zero.
    if x.size < 2 or x.min() == x.max() or y.min() == y.max():
        return None
    return float(np.corrcoef(x, y)[0, 1])


def score(split: "Split", predicted: NDArray[np.float64]) -> Scores:
    """Score out-of-fold predictions, given in the order of ``split.rows``."""
    by_fold = _pearson_by(split.fold, split.labels, predicted)
    folds = _defined(by_fold)
    proteins = _defined(_pearson_by(split.protein, split.labels, predicted))
    return Scores(
        pcc=fmean(folds) if folds else None,
        pcc_sd=pstdev(folds) if len(folds) > 1 else None,
        pcc_within=fmean(proteins) if proteins else None,
        pcc_folds=by_fold,
        proteins_scored=len(proteins),
    )


def _pearson_by(
    group: NDArray[np.intp], x: NDArray[np.float64], y: NDArray[np.float64]
) -> tuple[float | None, ...]:
    """One correlation for each of the groups 0, 1, 2, …"""
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return tuple(pearson(x[rows], y[rows]) for rows in members)


def _defined(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]
