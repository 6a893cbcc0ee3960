"""Cross-validation of a real, tiny store: the job and the command."""

import errno
import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from distributed import Client
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

from whl_dask import Parameters, list_results, open_store
from whl_dask.cli import main
from whl_dask.errors import StoreError
from whl_dask.jobs.cross_validate import cross_validate, plan_folds, recall
from whl_dask.jobs.ingest.build import build
from whl_dask.learn.settings import Settings
from whl_dask.store.format.location import Location

LABELLED = ["f", "b", "e", "a", "d", "c"]
QUICK = Settings(model="hist", folds=3, modes=3, seed=1)


def write_chain(path, seed, labelled=True):
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(14, 3))
    positions = np.cumsum(3.8 * steps / np.linalg.norm(steps, axis=1, keepdims=True), axis=0)
    b_factors = rng.uniform(10, 60, 14) if labelled else np.zeros(14)
    path.write_text(
        "".join(
            f"ATOM  {n:5}  CA  ALA A{n:4}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00{b:6.2f}           C\n"
            for n, ((x, y, z), b) in enumerate(zip(positions, b_factors, strict=True), 1)
        )
    )
    return path


def threaded_cluster(workers):
    return Client(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )


@pytest.fixture(scope="module")
def one_worker():
    """A single thread, on which a fold that waited for other tasks would never finish."""
    with threaded_cluster(1) as client:
        yield client


@pytest.fixture(scope="module")
def tiny_store(one_worker, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cv")
    ids = ["unlabelled", *LABELLED]
    files = [write_chain(folder / f"{id}.pdb", n, id in LABELLED) for n, id in enumerate(ids)]
    parameters = Parameters(modes=4, solver="reference", spacing=2)
    build(files, folder / "store", client=one_worker, parameters=parameters, ids=ids)
    return folder / "store"


@pytest.fixture(scope="module")
def quick_result(tiny_store, one_worker):
    return cross_validate(plan_folds(tiny_store, QUICK), client=one_worker)


@pytest.fixture
def store_copy(tiny_store, tmp_path):
    """The store without its kept results."""
    ignore = shutil.ignore_patterns("results")
    return shutil.copytree(tiny_store, tmp_path / "store", symlinks=True, ignore=ignore)


@pytest.fixture
def run_cv(tiny_store, one_worker):
    def run(options, store=tiny_store):
        where = [str(store), "--scheduler", one_worker.scheduler.address]
        return CliRunner().invoke(main, ["cv", *where, *options.split()], catch_exceptions=False)

    return run


def test_a_new_learning_revision_reuses_no_fold(tiny_store, quick_result, monkeypatch):
    plan = plan_folds(tiny_store, QUICK)
    assert recall(plan).path == quick_result.path
    monkeypatch.setattr("whl_dask.jobs.kept_folds.LEARNING_REVISION", 99)
    assert recall(plan) is None


@threadpool_limits.wrap(1)  # OpenMP's threads crawl on a busy machine.
def test_scores_agree_with_plain_scikit_learn(tiny_store, quick_result):
    atoms = (
        open_store(tiny_store).compute(scheduler="synchronous").dropna("atom", subset=["b_factor"])
    )
    x = np.column_stack([atoms.betti0, atoms.eigenvalue[:, :3]])
    y, ids = atoms.b_factor.values.astype(float), atoms.protein_id.values
    predicted, folds = np.empty(y.size), []
    for _, held_out in KFold(3, shuffle=True, random_state=1).split(LABELLED):
        test = np.isin(ids, np.array(LABELLED)[held_out])
        model = HistGradientBoostingRegressor(random_state=1).fit(x[~test], y[~test])
        predicted[test] = model.predict(x[test])
        folds.append(np.corrcoef(y[test], predicted[test])[0, 1])
    groups = [ids == id for id in LABELLED if np.ptp(predicted[ids == id])]
    within = [np.corrcoef(y[rows], predicted[rows])[0, 1] for rows in groups]

    np.testing.assert_allclose(quick_result.predicted, predicted)
    scores = quick_result.scores
    assert (scores.pcc, scores.pcc_sd, scores.pcc_within) == pytest.approx(
        (np.mean(folds), np.std(folds), np.mean(within))
    )


def test_the_number_of_workers_changes_nothing(quick_result, store_copy):
    seen, plan = [], plan_folds(store_copy, QUICK)
    with threaded_cluster(2) as client:
        result = cross_validate(
            plan, client=client, progress=lambda _, *counts: seen.append(counts)
        )
    np.testing.assert_array_equal(result.predicted, quick_result.predicted)
    assert seen == [(0, 3), (1, 3), (2, 3), (3, 3)]


def test_folds_read_the_planned_version(store_copy, one_worker, quick_result, tmp_path):
    plan = plan_folds(store_copy, QUICK)
    build([write_chain(tmp_path / "late.pdb", 99)], store_copy, client=one_worker)
    assert plan_folds(store_copy, QUICK).split.proteins == plan.split.proteins + 1
    assert cross_validate(plan, client=one_worker).scores == quick_result.scores


def test_only_the_workers_read_the_eigenvalues(store_copy, one_worker):
    (chunk,) = [path for path in (store_copy / "current/eigenvalue/c").rglob("*") if path.is_file()]
    chunk.write_bytes(b"damaged")
    plan = plan_folds(store_copy, QUICK)
    with pytest.raises(StoreError, match="damaged"):
        cross_validate(plan, client=one_worker)


def test_a_relative_path_is_resolved_for_the_workers(tiny_store, monkeypatch):
    monkeypatch.chdir(tiny_store.parent)
    assert plan_folds("store", QUICK).store == str(tiny_store.resolve())


def test_json_gives_the_scores_and_what_they_came_from(run_cv, quick_result, tiny_store):
    scores = quick_result.scores
    assert json.loads(run_cv("--model hist --folds 3 --modes 3 --seed 1 --json").stdout) == {
        **{"pcc": scores.pcc, "pcc_sd": scores.pcc_sd, "pcc_within": scores.pcc_within},
        **{"pcc_folds": list(scores.pcc_folds), "proteins_scored": scores.proteins_scored},
        **{"proteins": 6, "atoms": 84, "atoms_unlabelled": 14},
        **{"store": str(tiny_store.resolve()), "version": 1, "features": "whl"},
        **{"level": "protein", "modes": 3, "model": "hist", "folds": 3, "seed": 1},
        **{"rows": "all", "clusters": "", "folds_reused": 3, "path": quick_result.path},
        "notes": [],
    }


def test_merged_clusters_are_told_once(run_cv, tmp_path, caplog):
    rows = zip(LABELLED, ["KINASE", "kinase", "a", "a", "b", "b"], strict=True)
    (tmp_path / "c.csv").write_text("\n".join(map(",".join, [("protein_id", "cluster"), *rows])))
    note = "c.csv: 'KINASE' and 'kinase' are taken for one cluster"
    options = f"--model hist --clusters {tmp_path / 'c.csv'} --json --folds"
    run = run_cv(f"{options} 3")
    assert json.loads(run.stdout)["notes"] == [note]
    assert (run.stderr.count(note), caplog.messages.count(note)) == (1, 1)
    (line,) = run_cv(f"{options} 4").stderr.splitlines()
    assert "too few clusters" in line
    assert note in line


def test_the_text_says_how_to_read_the_scores(run_cv, quick_result):
    text = " ".join(run_cv("--model hist --folds 3 --modes 3 --seed 1").stdout.split())
    scores = quick_result.scores
    assert f"Pooled PCC {scores.pcc:.3f} mean of 3 folds (SD {scores.pcc_sd:.3f})" in text
    assert f"Within-protein PCC {scores.pcc_within:.3f}" in text
    assert "14 atoms without a B-factor" in text
    assert "recognising the protein" not in text

    text = " ".join(run_cv("--model hist --folds 3 --level atom").stdout.split())
    assert "4 modes" in text
    assert "recognising the protein" in text


def test_undefined_correlations_are_null_or_said_to_be_undefined(run_cv, monkeypatch):
    # Leaves of more atoms than there are: every prediction of a fold is the same.
    monkeypatch.setattr(
        "whl_dask.learn.models.regressor",
        lambda _: HistGradientBoostingRegressor(max_iter=1, min_samples_leaf=100),
    )
    document = json.loads(run_cv("--folds 2 --json").stdout)
    assert [document[key] for key in ("pcc", "pcc_sd", "pcc_within")] == [None] * 3
    assert document["pcc_folds"] == [None] * 2
    assert "Pooled PCC undefined" in " ".join(run_cv("--folds 2").stdout.split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--folds 7", "too few proteins for 7 folds: the store has 6"),
        ("--folds 1", "folds must be"),
        ("--folds 3 --modes 5", "the store holds 4"),
        ("--folds 3 --features consensus", "'consensus' needs full-atom files"),
    ],
)
def test_bad_arguments_are_one_line_before_any_cluster(run_cv, monkeypatch, options, message):
    monkeypatch.setattr("whl_dask.jobs.cluster.connect", lambda *_: pytest.fail("connected"))
    result = run_cv(options)
    assert (result.exit_code, result.stdout) == (1, "")
    (line,) = result.stderr.splitlines()
    assert message in line


def test_a_result_is_kept_with_what_it_came_from(store_copy, one_worker, tmp_path):
    result = cross_validate(plan_folds(store_copy, QUICK), client=one_worker)
    build([write_chain(tmp_path / "late.pdb", 99)], store_copy, client=one_worker)
    assert list_results(store_copy) == []
    (kept,) = list_results(store_copy, version=1)
    assert (kept.version, kept.parameters["spacing"], kept.settings) == (1, 2, asdict(QUICK))
    assert kept.scores == json.loads(json.dumps(asdict(result.scores)))
    (first_version,) = store_copy.glob("versions/000001-*/")
    assert Path(kept.path).parent == store_copy / "results" / first_version.name

    atoms, split = kept.predictions(), result.plan.split
    np.testing.assert_array_equal(atoms.predicted, result.predicted)
    np.testing.assert_array_equal(atoms.b_factor, split.labels)
    np.testing.assert_array_equal(atoms.fold, split.fold)
    np.testing.assert_array_equal(atoms.row, np.arange(14, 98))
    assert atoms.protein_id.values[::14].tolist() == LABELLED


def test_an_interrupted_run_fits_only_the_other_folds(store_copy, one_worker, quick_result):
    def interrupt(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    plan, seen = plan_folds(store_copy, QUICK), []
    with pytest.raises(KeyboardInterrupt):
        cross_validate(plan, client=one_worker, progress=interrupt)
    assert list_results(store_copy) == []
    result = cross_validate(plan, client=one_worker, progress=lambda _, n, total: seen.append(n))
    assert (seen, result.folds_reused, len(list_results(store_copy))) == ([2, 3], 2, 1)
    np.testing.assert_array_equal(result.predicted, quick_result.predicted)


@pytest.mark.parametrize("damage", ["cut", "altered", "swapped"])
def test_a_damaged_fold_is_fitted_again(store_copy, one_worker, quick_result, damage):
    plan = plan_folds(store_copy, QUICK)
    folder = Path(cross_validate(plan, client=one_worker).path)
    sound = (folder / "fold-1.npz").read_bytes()
    value = quick_result.predicted[plan.split.fold == 1][0].tobytes()
    damaged = {
        "cut": sound[:-30],
        "altered": sound.replace(value, bytes(8)),
        "swapped": (folder / "fold-0.npz").read_bytes(),
    }
    (folder / "fold-1.npz").write_bytes(damaged[damage])
    result = cross_validate(plan, client=one_worker)
    assert result.folds_reused == 2
    np.testing.assert_array_equal(result.predicted, quick_result.predicted)


def test_other_settings_or_another_scikit_learn_reuse_nothing(store_copy, one_worker, monkeypatch):
    def reused(**changes):
        plan = plan_folds(store_copy, replace(QUICK, folds=2, **changes))
        return cross_validate(plan, client=one_worker).folds_reused

    assert [reused(modes=4), reused(modes=None), reused(modes=3)] == [0, 2, 0]
    monkeypatch.setattr("sklearn.__version__", "0.1")
    assert reused(modes=3) == 0


def test_a_store_at_a_url_keeps_its_results(tiny_store, one_worker, quick_result, tmp_path):
    url = f"memory://{tmp_path.name}"  # The worker is a thread, and so sees it too.
    for path in tiny_store.rglob("*"):
        name = path.relative_to(tiny_store)
        if path.is_file() and name.parts[0] != "results":
            Location.of(url).write(name.as_posix(), path.read_bytes())
    runs = [cross_validate(plan_folds(url, QUICK), client=one_worker) for _ in range(2)]
    assert [run.folds_reused for run in runs] == [0, 3]
    (kept,) = list_results(url)
    np.testing.assert_array_equal(kept.predictions().predicted, quick_result.predicted)


def test_an_older_version_can_be_asked_for(run_cv, store_copy, one_worker, quick_result, tmp_path):
    build([write_chain(tmp_path / "late.pdb", 99)], store_copy, client=one_worker)
    run = run_cv("--model hist --folds 3 --modes 3 --seed 1 --version 1 --json", store_copy)
    assert json.loads(run.stdout)["pcc"] == quick_result.scores.pcc


def test_a_finished_run_starts_no_cluster(run_cv, quick_result, monkeypatch):
    monkeypatch.setattr("whl_dask.jobs.cluster.connect", lambda *_: pytest.fail("connected"))
    assert "Reused: 3 folds" in run_cv("--model hist --folds 3 --modes 3 --seed 1").stdout


def test_a_read_only_store_still_cross_validates(run_cv, store_copy, quick_result, monkeypatch):
    def refuse(*_):  # Permissions would not stop a test that runs as root.
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(Location, "write", refuse)
    run = run_cv("--model hist --folds 3 --modes 3 --seed 1 --json", store_copy)
    document = json.loads(run.stdout)
    assert (run.exit_code, document["pcc"], document["path"]) == (0, quick_result.scores.pcc, None)
    assert run.stderr.count("not kept") == run.stderr.count("Read-only file system") == 1
