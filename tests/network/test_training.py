"""Training the network, on pieces of the demo's entries and real worker processes."""

import gzip
import json
import shutil

import gemmi
import numpy as np
import pytest
from click.testing import CliRunner
from other_readers import DEMO, as_pdb, demo_entry

import whl_dask
from whl_dask.cli import main
from whl_dask.errors import ParameterError
from whl_dask.jobs.cross_validate import cross_validate, plan_folds
from whl_dask.jobs.kept_folds import Folds
from whl_dask.learn.model_file import load_model
from whl_dask.learn.network import batches, examples, layers
from whl_dask.learn.network.inputs import graph_of, joined
from whl_dask.learn.network.model import scaled
from whl_dask.learn.network.prediction import computed_inputs
from whl_dask.learn.settings import NetworkSettings
from whl_dask.store.query.selection import Table

torch = pytest.importorskip("torch", reason="training needs the extra 'network'")

NAMES = ("1A7G", "1HVR", "3JQH", "4CUP", "5PTI")
QUICK = {"model": "network", "folds": 2, "epochs": 2}
PIPELINE = """
store = "store"
features = ["fields", "residue_graph"]
[inputs]
ids = ["1A7G", "1HVR", "3JQH", "4CUP", "5PTI"]
fetch_into = "structures"
[[cv]]
model = "network"
folds = 2
epochs = 2
[train]
model = "network"
folds = 2
epochs = 2
out = "model.json.gz"
"""


@pytest.fixture(scope="module")
def client():
    with whl_dask.connect(workers=2) as client:
        yield client


@pytest.fixture(scope="module")
def project(tmp_path_factory, client):
    """The folder of a pipeline that has run, and what it printed."""
    folder = tmp_path_factory.mktemp("network")
    shutil.copytree(DEMO, folder / "structures")
    (folder / "pipeline.toml").write_text(PIPELINE)
    words = [
        "run",
        str(folder / "pipeline.toml"),
        "--json",
        "--scheduler",
        client.scheduler.address,
    ]
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return folder, json.loads(result.stdout)


@pytest.fixture
def store(project, tmp_path):
    """A copy of the project's store, with no results."""
    return shutil.copytree(
        project[0] / "store",
        tmp_path / "store",
        symlinks=True,
        ignore=shutil.ignore_patterns("results"),
    )


def test_numpy_gives_what_pytorch_gives():
    from whl_dask.learn.network.fitting import forward

    model = load_model()
    paths = (DEMO / "1HVR.pdb.gz", DEMO / "5PTI.cif.gz")
    inputs = [computed_inputs(model, whl_dask.read_structure(path), "crystal") for path in paths]
    graphs, profiles = [graph_of(protein, "crystal") for protein in inputs], []
    for member in model.members:
        weights = {name: torch.tensor(values) for name, values in member.arrays.items()}
        theirs = forward(weights, scaled(joined(graphs), member.scaling)).numpy()
        ours = [layers.forward(member.arrays, scaled(graph, member.scaling)) for graph in graphs]
        np.testing.assert_allclose(np.concatenate(ours), theirs, atol=1e-4)
        profiles.append((theirs[:198, 0] - theirs[:198, 0].mean()) / theirs[:198, 0].std())
    mean = np.mean(profiles, axis=0)
    np.testing.assert_allclose(whl_dask.predict(paths[0]).flexibility, mean / mean.std(), atol=1e-4)


def test_a_pipeline_goes_from_ids_to_scores_and_a_model(project):
    folder, printed = project
    assert printed["cv"][0]["pcc_within"] > 0.3
    training = printed["train"]["training"]
    assert training["pcc_within"]["crystal"] == pytest.approx(
        printed["cv"][0]["pcc_within"], abs=1e-4
    )
    assert len(list((folder / "store").rglob("checkpoint-*"))) == 2  # They were trained once.
    model = load_model(folder / "model.json.gz")
    assert model.feature_sets["fields"].parameters["context"] == "crystal"
    from_file = whl_dask.predict(DEMO / "1HVR.pdb.gz", model=folder / "model.json.gz")
    assert np.corrcoef(from_file.flexibility, from_file.b_factor)[0, 1] > 0.6
    assert str(folder) not in model.model_dump_json()


def test_an_interrupted_training_resumes_and_gives_the_same_file(project, store, client, tmp_path):
    def interrupt(stage, done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        whl_dask.train(
            store, tmp_path / "model.json.gz", client=client, progress=interrupt, **QUICK
        )
    assert not (tmp_path / "model.json.gz").exists()
    damaged = next(store.rglob("checkpoint-1.npz"))
    damaged.write_bytes(damaged.read_bytes()[:-999])
    seen = []
    options = {"client": client, "progress": lambda *step: seen.append(step)}
    whl_dask.train(store, tmp_path / "model.json.gz", **options, **QUICK)
    assert seen[0] == ("Training networks", 2, 6)
    assert (tmp_path / "model.json.gz").read_bytes() == (project[0] / "model.json.gz").read_bytes()


def test_held_out_labels_never_reach_a_network(project, client, tmp_path):
    plan = plan_folds(project[0] / "store", NetworkSettings(**QUICK))
    held_out = plan.split.fold == 0
    folder = shutil.copytree(project[0] / "structures", tmp_path / "structures")
    for name in set(whl_dask.open_store(plan.store).protein_id.values[held_out]):
        (path,) = folder.glob(f"{name}.*")
        path.write_text(with_other_b_factors(path))
    whl_dask.build(folder, tmp_path / "store", features="fields,residue_graph", client=client)
    other = plan_folds(tmp_path / "store", NetworkSettings(**QUICK))
    assert (other.split.labels != plan.split.labels)[held_out].mean() > 0.9
    before, after = (cross_validate(each, client=client).predicted for each in (plan, other))
    np.testing.assert_array_equal(before[held_out], after[held_out])
    assert (before != after)[~held_out].all()


def with_other_b_factors(path):
    text = gzip.decompress(path.read_bytes()).decode()
    if not text.startswith("data_"):
        lines = text.splitlines(True)
        return "".join(
            f"{x[:60]}{5 + k % 17:6.2f}{x[66:]}" if x.startswith(("ATOM", "HETATM")) else x
            for k, x in enumerate(lines)
        )
    document = gemmi.cif.read_string(text)
    column = document[0].find_values("_atom_site.B_iso_or_equiv")
    for k in range(len(column)):
        column[k] = str(5 + k % 17)
    return document.as_string()


def test_another_label_is_learnt_from_a_table(store, client, tmp_path):
    """The label is minus the logarithm of B, and is missing for every fifth residue."""
    atoms = whl_dask.open_store(store)[["b_factor"]].compute(scheduler="synchronous")
    table = atoms.to_dataframe().assign(order=lambda t: -np.log(t.b_factor))
    columns = ["protein_id", "chain", "residue_number", "order"]
    table[np.arange(len(table)) % 5 > 0][columns].to_csv(tmp_path / "order.csv", index=False)
    inputs = whl_dask.store.open_proteins(store).source.values.tolist()
    assert not whl_dask.build(
        inputs, store, tables=[tmp_path / "order.csv"], client=client
    ).failures
    out = tmp_path / "model.json"
    report = whl_dask.train(store, out, label="user_order", client=client, **QUICK)
    assert (
        report.training["atoms"]
        == np.isfinite(whl_dask.open_store(store).user_order).sum().compute()
    )
    result = whl_dask.predict(DEMO / "1HVR.pdb.gz", tmp_path / "order.html", model=out)
    assert np.corrcoef(result.flexibility, result.b_factor)[0, 1] < -0.5
    assert result.predicted_user_order.mean() < 0
    assert result.predicted_b_factor.isnull().all()
    (kept,) = whl_dask.list_results(store)
    assert kept.predictions().user_order.max() < 0
    for label in ("user_missing", "escape_time", "position"):
        with pytest.raises(ParameterError, match=f"the store has b_factor.*no such '{label}'"):
            whl_dask.train(store, out, label=label, client=client, **QUICK)


def test_an_epoch_holds_only_a_window_of_the_store(project, monkeypatch):
    course = Folds(plan_folds(project[0] / "store", NetworkSettings(**QUICK))).course
    scaling, read, rows = load_model().members[0].scaling, Table.read, []
    monkeypatch.setattr(examples, "_BLOCK", 1)
    monkeypatch.setattr(batches, "_WINDOW", 2)
    monkeypatch.setattr(Table, "read", lambda *given: rows.append(given[2]) or read(*given))
    drawn = batches.batches(
        course.table, "b_factor", course.examples, scaling, course.recipe, np.random.default_rng(0)
    )
    next(drawn)
    assert [len(spans) for spans in rows] == [1, 1]
    assert list(drawn)[-1].done == 1
    assert len(rows) == len(NAMES)


def test_a_store_of_traces_with_no_crystals_trains_too(client, tmp_path):
    for name in ("1HVR.pdb", "4CUP.cif", "5PTI.cif"):
        trace = gemmi.Selection("//*//CA[C]").copy_structure_selection(demo_entry(name))
        atoms = (
            line for line in as_pdb(trace).splitlines(True) if line.startswith(("ATOM", "HETATM"))
        )
        (tmp_path / f"{name[:4]}.pdb").write_text("".join(atoms))
    store, out = tmp_path / "store", tmp_path / "model.json"
    whl_dask.build(tmp_path, store, features="fields", client=client)
    with pytest.raises(ParameterError, match="refresh STORE --features residue_graph"):
        whl_dask.train(store, out, model="network", client=client)
    whl_dask.refresh(store, features="residue_graph", client=client)
    assert (
        whl_dask.train(store, out, model="network", epochs=1, client=client).training["folds"] == 3
    )
    # Atoms, which it has never seen, must not wake untrained weights.
    whole, bare = (
        whl_dask.predict(path, model=out, context="alone")
        for path in (DEMO / "1HVR.pdb.gz", tmp_path / "1HVR.pdb")
    )
    np.testing.assert_allclose(whole.flexibility, bare.flexibility, atol=1e-4)
