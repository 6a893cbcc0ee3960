"""Reading a pipeline file, and its schema."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import jsonschema
import pytest
from click.testing import CliRunner

from whl_dask.cli import main
from whl_dask.errors import InputError
from whl_dask.jobs.pipeline import check_pipeline
from whl_dask.jobs.pipeline_file import load_pipeline
from whl_dask.jobs.pipeline_model import pipeline_schema
from whl_dask.learn.settings import Settings

ROOT = Path(__file__).parents[2]
SCHEMA = json.loads((ROOT / "schemas/pipeline.schema.json").read_text())

#: What to replace in a sound file, with what, and the message.
MISTAKES = [
    ("modes = 3", "mode = 3", "unknown key parameters.mode; did you mean modes?"),
    ("[inputs]", "[input]", "unknown key input; did you mean inputs?"),
    ("modes = 3", "weight-width = 3", "did you mean weight_width?"),
    ("modes = 3", "workers = 3", "unknown key parameters.workers; it belongs under [cluster]"),
    ("[inputs]", '[inputs]\nstore = "x"', "inputs.store; it belongs at the top"),
    ("folds = 2", "xyzzy = 2", "unknown key cv[1].xyzzy; the keys here are seeds, sweep, features"),
    ('store = "store"', "", "the key store is missing"),
    ("folds = 2", 'folds = "10"', 'cv[1].folds must be a whole number, not "10"'),
    ("modes = 3", "modes = true", "parameters.modes must be a whole number, not true"),
    ("folds = 2", "folds = 1", "cv[1].folds must be greater than or equal to 2, not 1"),
    ("spacing = 2.5", "spacing = 0", "parameters.spacing must be greater than 0"),
    ('"hist"', '"Hist"', 'or "mean", not "Hist"; did you mean "hist"?'),
    ('["structures"]', '"structures"', "inputs.paths must be a list in square brackets"),
    ('["structures"]', "[]", "inputs.paths must not be empty"),
    ("[inputs]", '[inputs]\nids = ["a", 1e10]', "inputs.ids[2] must be text in quotes"),
    ("[[cv]]", "[cv]", "cv must be a section that starts with [[cv]]"),
    ('"store"', r'"C:\new"', "store has a control character; put a path with backslashes in"),
    ("[[cv]]", '[cluster]\nworkers = 1\nscheduler = "x"\n[[cv]]', "cluster.scheduler, not both"),
]


def refusal(file):
    run = CliRunner().invoke(main, ["run", str(file)], catch_exceptions=False)
    assert (run.exit_code, run.stdout) == (1, "")
    (line,) = run.stderr.splitlines()
    assert line.startswith(f"Error: {file}: ")
    return line


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch):
    monkeypatch.setattr("whl_dask.jobs.cluster.connect", lambda *_: pytest.fail("connected"))


def test_the_schema_file_is_what_the_code_generates():
    advice = "python -m whl_dask.jobs.pipeline_model > schemas/pipeline.schema.json"
    assert pipeline_schema() == SCHEMA, advice


def test_the_example_and_the_manual_agree_with_the_code_and_the_schema(tmp_path):
    manual = (ROOT / "docs/pipelines.md").read_text(encoding="utf-8")
    (tmp_path / "manual.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    for file in (tmp_path / "manual.toml", ROOT / "pipelines/example.toml"):
        jsonschema.validate(tomllib.loads(file.read_text()), SCHEMA)
        assert len(load_pipeline(file).cv) == 2


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES)
def test_a_mistake_is_named_and_the_schema_refuses_it_too(project, old, new, message):
    project.edit(old, new)
    assert message in refusal(project.file)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tomllib.loads(project.file.read_text()), SCHEMA)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("folds = 2", "modes = 4", "cv[1].modes is 4, but the store has 3 modes"),
        ('"structures"', '"absent"', "absent: no such file or folder"),
        ('"structures"', '"structures", "more/*.cif"', "*.cif: no structure files"),
        ("[inputs]", '[inputs]\nids = ["a", "z"]', "inputs.ids: z: this id matches no input file"),
        ("[inputs]", '[inputs]\nids_file = "absent.txt"', "absent.txt: cannot be read"),
        ("spacing = 2.5", "spacing = nan", "parameters.spacing must be a finite number"),
        ("spacing = 2.5", "spacing = 2,5", "not valid TOML"),
    ],
)
def test_what_cannot_run_is_refused_before_anything_is_written(project, old, new, message):
    project.edit(old, new)
    assert message in refusal(project.file)
    assert not project.store.exists()


def test_paths_are_relative_to_the_file_even_through_a_link(project, tmp_path, monkeypatch):
    project.edit("[inputs]", '[inputs]\nids_file = "ids.txt"')
    project.file.with_name("ids.txt").write_text("c\na\n")
    monkeypatch.chdir(tmp_path)
    Path("link.toml").symlink_to(project.file)
    pipeline = load_pipeline("link.toml")
    assert (pipeline.store, pipeline.paths) == (str(project.store), [str(project.structures)])
    assert pipeline.ids == ["c", "a"]
    assert pipeline.cv == [Settings(model="hist", folds=2)]

    project.edit('"store"', '"memory://bucket/store"')
    assert load_pipeline(project.file).store == "memory://bucket/store"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_means_the_same(project, encoding):
    project.edit('"store"', '"störe"')
    expected = load_pipeline(project.file)
    project.file.write_text(project.file.read_text(), encoding=encoding, newline="\r\n")
    assert load_pipeline(project.file) == expected


def test_no_code_page_is_guessed(project):
    project.file.write_bytes('# x\nstore = "störe"'.encode("cp1252"))
    assert "line 2 is not UTF-8" in refusal(project.file)


def test_check_writes_nothing(project):
    run = CliRunner().invoke(main, ["run", str(project.file), "--check", "--json"])
    assert json.loads(run.stdout) == {"pipeline": str(project.file), "store": str(project.store)}
    assert not project.store.exists()


def test_one_section_can_stand_for_a_sweep_with_several_seeds(project):
    project.edit("folds = 2", 'sweep = [1, 3]\nseeds = [4, 5]\nclusters = "c.csv"\n[[cv]]')
    pipeline = load_pipeline(project.file)
    assert [(job.seed, job.modes) for job in pipeline.cv[:4]] == [(4, 1), (4, 3), (5, 1), (5, 3)]
    assert pipeline.cv_sections == [0, 0, 0, 0, 1]
    assert pipeline.cv[0].clusters == str(project.file.with_name("c.csv"))
    project.edit("seeds", "seed = 1\nseeds")
    with pytest.raises(InputError, match=r"give cv\[1\]\.seed or cv\[1\]\.seeds, not both"):
        load_pipeline(project.file)


@pytest.mark.parametrize("name", ["paper", "comparison"])
def test_the_benchmarks_pipelines_fit_a_clone(data, tmp_path, name):
    (tmp_path / "MDG_bfactor").symlink_to(data.absolute() / "MDG_bfactor")
    shutil.copytree(Path(__file__).parents[2] / "pipelines", tmp_path / "pipelines")
    pipeline = load_pipeline(tmp_path / f"pipelines/{name}.toml")
    (source,) = check_pipeline(pipeline).sources
    assert (len(source.ids), len(source.tables)) == (346, 1)
