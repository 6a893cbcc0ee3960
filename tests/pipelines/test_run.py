"""The ``run`` command: what a first run does, and what each kind of repeat does."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from whl_dask.cli import main
from whl_dask.store import open_proteins

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(project, scheduler):
    project.edit("[[cv]]", f'[cluster]\nscheduler = "{scheduler}"\n\n[[cv]]')

    def run(file=project.file, exit_code=0):
        """The report, or the last message if there is none."""
        result = CliRunner().invoke(main, ["run", str(file), "--json"], catch_exceptions=False)
        assert result.exit_code == exit_code, result.stderr
        return json.loads(result.stdout) if result.stdout else result.stderr.splitlines()[-1]

    return run


def work(report):
    """Proteins solved, the version, and the folds reused by each cross-validation."""
    return report["computed"], report["version"], [job["folds_reused"] for job in report["cv"]]


def ids(store):
    return open_proteins(store).protein_id.values.tolist()


@pytest.mark.slow
def test_the_example_runs_as_it_is(tmp_path):
    shutil.copytree(ROOT / "whl_dask/demo_data", tmp_path / "whl_dask/demo_data")
    (tmp_path / "pipelines").mkdir()
    example = shutil.copy(ROOT / "pipelines/example.toml", tmp_path / "pipelines")
    result = CliRunner().invoke(main, ["run", example], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    assert "3 computed, 0 reused, 0 failed" in result.stdout
    assert result.stdout.count("Within-protein PCC") == 2
    assert ids(tmp_path / "whl-demo-pipeline/store") == ["5PTI", "1A7G", "3JQH"]


def test_a_repeat_does_only_what_is_new(project, run):
    def files():
        paths = (path for path in project.store.rglob("*") if path.is_file())
        return {path: path.stat().st_mtime_ns for path in paths if path.name != "lock"}

    assert work(run()) == (3, 1, [0])
    before = files()
    assert work(run()) == (0, 1, [2])
    assert files() == before

    project.edit("folds = 2", 'folds = 2\n[[cv]]\nmodel = "hist"\nfolds = 3')
    assert work(run()) == (0, 1, [2, 0])
    project.add("d", 9)
    assert work(run()) == (1, 2, [0, 0])
    project.edit("modes = 3", "modes = 4")
    assert "modes 3, not 4" in run(exit_code=1)


def test_the_b_column_can_be_declared(project, run):
    project.edit('[[cv]]\nmodel = "hist"\nfolds = 2', "")
    run()
    assert set(open_proteins(project.store).b_factor_note.values) == {""}
    project.edit("[inputs]", '[inputs]\nb_column = "plddt"')
    assert run()["computed"] == 0
    assert all("pLDDT" in note for note in open_proteins(project.store).b_factor_note.values)


def test_only_prune_drops_what_is_gone_or_no_longer_listed(project, run):
    project.add("d", 9)
    project.edit('["structures"]', '["structures"]\nids = ["d", "c", "b", "a"]')
    run()
    (project.structures / "a.pdb").unlink()
    project.edit('"c", ', "")
    assert set(run()["missing"]) == {"a", "c"}
    assert ids(project.store) == ["d", "c", "b", "a"]
    project.edit("[inputs]", "[inputs]\nprune = true")
    assert work(run()) == (0, 2, [0])
    assert ids(project.store) == ["d", "b"]


def test_a_missing_folder_prunes_nothing_even_as_the_inputs_change(project, run):
    project.edit("[inputs]", "[inputs]\nprune = true")
    run()
    project.structures.rename(project.structures.with_name("away"))
    assert "folder is missing" in run(exit_code=1)
    project.edit('"structures"', '"structures", "away/a.pdb"')
    assert "folder is missing" in run(exit_code=1)
    assert ids(project.store) == ["a", "b", "c"]


def test_a_moved_project_solves_nothing(project, run, tmp_path):
    run()
    moved = project.file.parent.rename(tmp_path / "moved [1]")
    assert [work(run(moved / "pipeline.toml")) for _ in range(2)] == [(0, 2, [0]), (0, 2, [2])]


def test_a_bad_file_or_job_stops_no_other_and_fails_the_run(project, run):
    project.edit("[[cv]]", "[[cv]]\nfolds = 4\n[[cv]]")
    report = run(exit_code=1)
    assert (work(report), report["failed"]) == ((3, 1, [0]), 0)
    assert "cv[1]: too few proteins" in report["cv_failures"][0]

    project.edit("[[cv]]\nfolds = 4\n", "")
    (project.structures / "bad.pdb").write_text("no atoms")
    report = run(exit_code=1)
    assert (work(report), report["failed"], report["cv_failures"]) == ((0, 1, [2]), 1, [])


def test_the_store_may_be_a_url(project, run, tmp_path):
    project.edit('"store"', f'"memory://{tmp_path.name}"')  # The worker is a thread.
    assert [work(run()) for _ in range(2)] == [(3, 1, [0]), (0, 1, [2])]


def test_a_pipeline_adds_and_drops_feature_sets(project, run, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    project.file.with_name("beside_pipeline.py").write_text(
        "import whl_dask\n"
        "@whl_dask.feature_set(revision=1, variables={'height': ''})\n"
        "def heights(structure): return {'height': structure.positions[:, 1]}\n"
    )
    project.edit(
        "[inputs]", 'features = ["whl", "beside_pipeline:heights"]\n[inputs]\nquick = true'
    )
    project.edit("folds = 2", 'folds = 2\nfeatures = "heights+geometry"')
    assert run()["computed_by_set"] == {"whl": 3, "heights": 3}
    project.edit('features = ["whl",', 'drop_features = ["whl"]\nfeatures = ["geometry",')
    report = run()
    assert (report["computed_by_set"], report["version"]) == ({"heights": 0, "geometry": 3}, 2)
    assert work(run()) == (0, 2, [2])
    project.edit("heights+", "hights+")
    assert "cv[1].features: there is no feature set 'hights'; did you mean heights?" in run(
        exit_code=1
    )


def test_a_table_that_leaves_the_pipeline_is_detached_with_a_note(project, run):
    project.file.with_name("a.csv").write_text("residue_number,score\n1,2\n")
    project.edit("[inputs]", '[inputs]\ntables = ["a.csv"]')
    assert run()["notes"] == []
    project.edit('tables = ["a.csv"]', "")
    assert "a.csv was not given again" in run()["notes"][0]


def test_a_training_that_cannot_work_is_refused_before_the_build(project, run):
    for section, cause in (
        ('out = "pipeline.toml"', "train.out: .* is an input"),
        ('out = "model.json"\nepochs = 3', 'train.epochs is for train.model = "network" only'),
        ("seed = 1", "the key train.out is missing"),
    ):
        before = project.file.read_text()
        project.file.write_text(f"{before}\n[train]\n{section}\n")
        assert re.search(cause, run(exit_code=1))
        project.file.write_text(before)
    project.file.write_text(f'features = ["whl"]\n{before}\n[train]\nout = "model.json"\n')
    assert "reads extras, which features lacks" in run(exit_code=1)
    assert not project.store.exists()
