"""Training, baselines and clusters, on made-up columns whose truth is known."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import whl_dask
from whl_dask.errors import InputError, ParameterError
from whl_dask.features.model_inputs import SOURCES
from whl_dask.learn import training
from whl_dask.learn.clusters import read_clusters
from whl_dask.learn.folds import split_atoms
from whl_dask.learn.model_file import encode_model, load_model
from whl_dask.learn.models import predict_fold
from whl_dask.learn.settings import Settings

ATTRIBUTES = {"parameters": {"modes": 6}, "method_revision": 1}


@pytest.fixture(scope="module")
def examples():
    """The profile follows one band of the spectra, and the level follows the resolution."""
    rng = np.random.default_rng(0)
    protein = np.repeat(np.arange(30), 100)
    inputs = {name: rng.normal(size=3000) for name in (*training._LEVELS[0], "spectra.band_0")}
    inputs["header.resolution"] = np.linspace(1, 3, 30)[protein]
    return inputs, inputs["header.resolution"] ** 2 * (10 + inputs["spectra.band_0"]), protein


@pytest.fixture(scope="module")
def model(examples):
    inputs, b_factors, protein = examples
    seen = protein != 15
    inputs = {name: values[seen] for name, values in inputs.items()}
    return training.train_predictor(inputs, b_factors[seen], protein[seen], ATTRIBUTES)


def test_training_finds_the_columns_that_matter(examples, model, tmp_path):
    inputs, b_factors, protein = examples
    unseen = {name: values[protein == 15] for name, values in inputs.items()}
    flexibility, predicted = model.apply(unseen)
    assert model.needs_spectra
    assert (flexibility.mean(), flexibility.std()) == pytest.approx((0, 1))
    assert np.corrcoef(flexibility, b_factors[protein == 15])[0, 1] > 0.95
    assert predicted.mean() == pytest.approx(b_factors[protein == 15].mean(), rel=0.05)
    assert np.isfinite(model.apply(unseen | {"header.resolution": np.full(100, np.nan)})).all()
    for compress in (False, True):
        (tmp_path / "model").write_bytes(encode_model(model, compress=compress))
        assert load_model(tmp_path / "model") == model


def test_a_model_refuses_other_parameters_but_not_another_solver(model):
    model.require_parameters({"parameters": {"modes": 6, "solver": "exact"}})
    with pytest.raises(ParameterError, match="mass identity, not weighted"):
        model.require_parameters({"parameters": {"modes": 6, "mass": "weighted"}})


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda m: m.update(format_version=3), "has format 3.*upgrade"),
        (lambda m: m.pop("format"), "not a whl-dask model"),
        (lambda m: m["profile"]["members"][0][0]["weights"].pop(), "do not fit together"),
        (lambda m: m["levels"][0]["scaling"]["centre"].__setitem__(0, np.nan), "damaged"),
        (lambda m: m["parameters"].update(spacing=-1), "parameters cannot be used"),
    ],
)
def test_a_spoilt_model_is_refused(model, tmp_path, spoil, cause):
    document = model.model_dump(mode="json")
    spoil(document)
    (tmp_path / "bad.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=rf"bad\.json: .*{cause}"):
        load_model(tmp_path / "bad.json")


def test_a_model_of_format_1_predicts_what_it_did_when_written():
    """Never rewrite the file: it guards the format, and the meaning of each column's name."""
    entry = Path(whl_dask.__file__).parent / "demo_data/5PTI.cif.gz"
    result = whl_dask.predict(entry, model=Path(__file__).with_name("model-format-1.json.gz"))
    flexibility = [2.229, -0.5, 0.376, 0.135, -0.958, 0.087, 0.054, 2.59]
    b_factors = [16.69, 9.92, 12.09, 11.5, 8.78, 11.38, 11.3, 17.59]
    np.testing.assert_allclose(result.flexibility[::8], flexibility, atol=2e-3)
    np.testing.assert_allclose(result.predicted_b_factor[::8], b_factors, atol=2e-2)
    assert result.flexibility_alone.equals(result.flexibility)
    assert result.flexibility_low.isnull().all()


def test_held_out_labels_never_reach_the_predictor(dataset, monkeypatch):
    monkeypatch.setitem(training.RECIPE, "most_epochs", 1)
    rng, count = np.random.default_rng(1), dataset.sizes["atom"]
    atoms = dataset.assign({name: ("atom", rng.random(count)) for name in SOURCES})
    atoms["position"] = ("atom", "xyz"), np.cumsum(rng.normal(0, 2, (count, 3)), axis=0)
    atoms["chain"], atoms.attrs = ("atom", np.full(count, "A")), ATTRIBUTES
    settings = Settings(model="predictor", folds=3)
    split = split_atoms(atoms, settings)
    expected = predict_fold(atoms, split, 0, settings)
    atoms["b_factor"][split.fold == 0] *= -1
    np.testing.assert_array_equal(
        predict_fold(atoms, split_atoms(atoms, settings), 0, settings), expected
    )


def test_the_protein_mean_is_of_the_training_atoms():
    atoms = xr.Dataset({"b_factor": ("atom", [1.0, 2, 6, 20])})
    atoms = atoms.assign_coords(protein_id=("atom", list("aaab")))
    settings = Settings(model="mean", level="atom", folds=4)
    split = split_atoms(atoms, settings)
    assert [predict_fold(atoms, split, k, settings)[0] for k in split.fold] == [4, 3.5, 1.5, 3]


def test_clusters_stay_in_one_fold(dataset, tmp_path):
    table, ids = tmp_path / "clusters.csv", dataset.protein_id.values
    # P00 is in two clusters, which joins them.
    rows = [f"p{n:02};family {n % 5}\n" for n in range(12)] + ["P00;family 4\n"]
    table.write_text("Protein ID;Cluster\n" + "".join(rows))
    settings = Settings(folds=4, clusters=table)
    fold = split_atoms(dataset, settings, read_clusters(table, ids)).fold
    assert {frozenset(int(name[1:]) % 5 for name in ids[fold == k]) for k in range(4)} == set(
        map(frozenset, ({0, 4}, {1}, {2}, {3}))
    )
    with pytest.raises(InputError, match=r"clusters\.csv: there is no row for the protein 'new'"):
        read_clusters(table, ["P01", "new"])


@pytest.mark.parametrize(
    "options",
    [
        {"model": "predictor", "level": "atom"},
        {"model": "mean"},
        {"model": "gnm", "features": "consensus"},
        {"clusters": "c.csv", "level": "atom"},
    ],
)
def test_settings_that_would_mislead(options):
    with pytest.raises(ParameterError, match=r"level only|its own features"):
        Settings(**options)
