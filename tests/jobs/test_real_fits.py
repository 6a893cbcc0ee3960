"""Real fits of the built-in sets and the network model, against direct calculations."""

import shutil

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from whl_dask.demo_data import unpack
from whl_dask.features.extras.definition import ANNOTATIONS
from whl_dask.jobs.cross_validate import cross_validate, plan_folds
from whl_dask.learn.settings import FEATURE_SETS, MODELS, REGRESSORS, Settings
from whl_dask.store import open_proteins


@pytest.fixture(scope="module")
def real(make_site, cluster, tmp_path_factory):
    """Three entries with the sets that a store gets by default, and a table."""
    site = make_site(tmp_path_factory.mktemp("real"), cluster)
    site.folder = unpack(site.folder)
    table = site.store.with_name("5pti.csv")
    table.write_text("residue_number,score\n1,3\n2,4\n")
    parameters = {"modes": 2, "solver": "reference", "spacing": 3.5}
    assert not site.build(ids=["5PTI", "1A7G", "3JQH"], parameters=parameters, tables=table).failed
    return site


def fit(site, **settings):
    plan = plan_folds(site.store, Settings(folds=3, **settings))
    return cross_validate(plan, client=site.cluster.client)


@threadpool_limits.wrap(1)
def directly(result, columns):
    split = result.plan.split
    x = np.nan_to_num(np.column_stack(columns).astype(float), nan=-9999)[split.rows]
    predicted = np.empty(len(x))
    for held_out in (split.fold == fold for fold in range(3)):
        model = HistGradientBoostingRegressor(early_stopping=False, random_state=0)
        predicted[held_out] = model.fit(x[~held_out], split.labels[~held_out]).predict(x[held_out])
    return predicted


def test_the_consensus_is_the_spectra_and_the_twelve_extras(real):
    atoms, proteins = real.table(), open_proteins(real.store)
    sizes = (proteins.stop - proteins.start).values
    columns = [atoms[name] for name in ("betti0", "eigenvalue", *ANNOTATIONS)]
    columns += [np.repeat(proteins[name].values, sizes) for name in ("resolution", "r_value")]
    result = fit(real, features="consensus", model="hist")
    np.testing.assert_allclose(result.predicted, directly(result, columns))


def test_the_geometry_scores_the_same_whether_it_is_stored_or_not(real, make_site, tmp_path):
    unstored = fit(real, features="geometry", model="hist")
    copy = make_site(tmp_path, real.cluster)
    shutil.copytree(real.store, copy.store, symlinks=True)
    copy.refresh(features="geometry")
    stored = fit(copy, features="geometry", model="hist")
    assert stored.folds_reused == 0
    np.testing.assert_array_equal(stored.predicted, unstored.predicted)
    np.testing.assert_allclose(stored.predicted, directly(stored, [copy.table().geometry]))


def test_the_gaussian_network_follows_the_pseudo_inverse_of_its_kirchhoff_matrix(real):
    result, atoms = fit(real, model="gnm"), real.table()
    own = atoms.protein_id.values == "5PTI"
    contacts = cdist(atoms.position[own], atoms.position[own]) <= 7.3
    expected = np.linalg.pinv(np.diag(contacts.sum(axis=1)) - contacts, hermitian=True).diagonal()
    assert np.corrcoef(result.predicted[own[result.plan.split.rows]], expected)[0, 1] > 0.999


def test_every_value_of_features_and_model_can_be_planned(real):
    choices = [{"features": name} for name in FEATURE_SETS]
    # The network needs PyTorch and sets of its own, and is planned in tests/network.
    models = [model for model in MODELS if model != "network"]
    choices += [{"model": m, "level": "atom" if m == "mean" else "protein"} for m in models]
    for choice in choices:
        settings = plan_folds(real.store, Settings(folds=3, **choice)).settings
        assert (settings.modes, settings.features == "own") == (2, settings.model not in REGRESSORS)
