import numpy as np
import pytest
from sklearn.model_selection import KFold

from whl_dask.errors import ParameterError
from whl_dask.learn.folds import split_atoms
from whl_dask.learn.settings import Settings


@pytest.mark.parametrize(("level", "shares_proteins"), [("protein", False), ("atom", True)])
def test_only_the_atom_level_puts_a_protein_on_both_sides(dataset, level, shares_proteins):
    split = split_atoms(dataset, Settings(level=level))
    ids = dataset.protein_id.values[split.rows]
    for fold in range(10):
        held_out, training = set(ids[split.fold == fold]), set(ids[split.fold != fold])
        assert held_out
        assert bool(held_out & training) == shares_proteins


@pytest.mark.parametrize("seed", [0, 3])
def test_protein_folds_are_kfold_over_the_ids_in_store_order(dataset, seed):
    ids = dataset.protein_id.values
    listed = np.array(list(dict.fromkeys(ids)))
    assert list(listed) != sorted(listed)
    split = split_atoms(dataset, Settings(folds=5, seed=seed))
    for fold, (_, test) in enumerate(KFold(5, shuffle=True, random_state=seed).split(listed)):
        assert set(ids[split.fold == fold]) == set(listed[test])


def test_atom_folds_are_kfold_over_the_rows(dataset):
    split = split_atoms(dataset, Settings(level="atom", seed=2))
    for fold, (_, test) in enumerate(KFold(10, shuffle=True, random_state=2).split(split.rows)):
        np.testing.assert_array_equal(split.rows[split.fold == fold], test)


@pytest.mark.parametrize("level", ["protein", "atom"])
def test_what_has_no_label_changes_nothing(dataset, level):
    ids = dataset.protein_id.values
    unlabelled = (ids == ids[0]) | (np.arange(ids.size) % 7 == 0)
    dataset.b_factor[unlabelled] = np.nan
    split = split_atoms(dataset, Settings(level=level))
    without = split_atoms(dataset.isel(atom=~unlabelled), Settings(level=level))
    np.testing.assert_array_equal(split.rows, np.flatnonzero(~unlabelled))
    np.testing.assert_array_equal(split.fold, without.fold)
    np.testing.assert_array_equal(split.labels, without.labels)
    assert (split.proteins, split.unlabelled) == (11, unlabelled.sum())


def test_a_protein_without_labels_does_not_count_towards_the_folds(dataset):
    assert split_atoms(dataset, Settings(folds=12)).fold.max() == 11
    dataset.b_factor[dataset.protein_id == "P03"] = np.nan
    with pytest.raises(ParameterError, match="too few proteins for 12 folds: the store has 11"):
        split_atoms(dataset, Settings(folds=12))


@pytest.mark.parametrize(
    ("atoms", "folds", "message"),
    [(0, 2, "nothing to learn from"), (4, 5, "too few atoms for 5 folds"), (3, 2, "single atom")],
)
def test_too_few_labels(dataset, atoms, folds, message):
    dataset.b_factor[atoms:] = np.nan
    with pytest.raises(ParameterError, match=message):
        split_atoms(dataset, Settings(level="atom", folds=folds))
