import numpy as np
import pytest

from whl_dask.learn.folds import Split
from whl_dask.learn.metrics import Scores, pearson, score


def scores(labels, predicted, protein, fold):
    split = Split(
        np.arange(len(labels)), np.array(labels, float), np.array(protein), np.array(fold), 0
    )
    return score(split, np.array(predicted, float))


def test_folds_are_averaged_not_pooled():
    result = scores([1, 7, 2, 8, 3, 9], [1, 7, 2, 9, 3, 8], [0, 1] * 3, [0, 1] * 3)
    assert result.pcc_folds == pytest.approx((1, 0.5))
    assert (result.pcc, result.pcc_sd) == pytest.approx((0.75, 0.25))


def test_knowing_only_each_proteins_level_scores_high_pooled_and_low_within():
    result = scores([1, 2, 3, 101, 102, 103], [3, 2, 1, 103, 102, 101], [0] * 3 + [1] * 3, [0] * 6)
    assert result.pcc > 0.99
    assert result.pcc_within == pytest.approx(-1)


def test_undefined_correlations_are_skipped():
    groups = [0, 0, 0, 1, 2, 2]
    result = scores([1, 2, 3, 4, 5, 6], [1, 3, 2, 4, 5, 5], groups, groups)
    half = pytest.approx(0.5)
    assert result == Scores(half, None, half, (half, None, None), proteins_scored=1)


def test_nothing_defined():
    result = scores([1, 2, 3, 4], [5, 5, 6, 6], [0, 0, 1, 1], [0, 0, 1, 1])
    assert result == Scores(None, None, None, (None, None), proteins_scored=0)


def test_a_constant_whose_mean_rounds_is_still_a_constant():
    constant = np.full(3, 0.1)
    assert constant.std() > 0
    assert pearson(constant, np.arange(3.0)) is None
    assert pearson(np.arange(3.0), constant) is None
