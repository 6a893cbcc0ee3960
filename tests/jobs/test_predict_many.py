"""Predictions for many files, as a feature set, and from the rows of a store."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from other_readers import DEMO

import whl_dask
from whl_dask.cli import main
from whl_dask.errors import ParameterError
from whl_dask.learn.flexibility_set import FLEXIBILITY

NAMES = ["1A7G", "1HVR", "3JQH", "4CUP", "5PTI"]


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(DEMO, tmp_path / "in")


@pytest.fixture(scope="module")
def expected():
    return whl_dask.predict(DEMO / "1HVR.pdb.gz")


def assert_close(result, expected, atol=1e-4):
    for name in FLEXIBILITY.variables:
        np.testing.assert_allclose(result[name], expected[name], atol=atol, rtol=1e-5)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_one_table_in_which_a_bad_file_fails_alone(folder, tmp_path, cluster, expected, on_cluster):
    (folder / "2BAD.pdb").write_text("not a structure")
    where = ["--scheduler", cluster.address] * on_cluster
    result = run(
        "predict", folder, tmp_path / "gone.cif", "--out", tmp_path / "all.csv", "--json", *where
    )
    report, table = json.loads(result.stdout), pd.read_csv(tmp_path / "all.csv")
    assert (result.exit_code, report["predicted"], report["failed"]) == (1, 5, 2)
    assert [each["protein_id"] for each in report["failures"]] == ["gone", "2BAD"]
    assert f"Error: {folder / '2BAD.pdb'}: " in result.stderr
    assert "Predicting: 6/6" in result.stderr
    assert list(dict.fromkeys(table.protein_id)) == NAMES
    assert_close(table[table.protein_id == "1HVR"], expected)


def test_a_folder_gets_files_for_the_listed_ids(folder, tmp_path):
    (tmp_path / "ids.txt").write_text("5pti\n3jqh\n")
    options = ["--ids", tmp_path / "ids.txt", "--format", "cif", "--format", "html", "--plot"]
    result = run("predict", folder, "--out", tmp_path / "new/out", *options)
    assert result.stdout.index("5PTI: 58 residues") < result.stdout.index("3JQH: 23 residues")
    written = {path.name for path in (tmp_path / "new/out").iterdir()}
    assert written == {f"{n}.{end}" for n in ("5PTI", "3JQH") for end in ("cif", "html", "png")}


def test_ids_alone_are_taken_from_the_folder_of_downloads(folder, tmp_path, monkeypatch):
    folder.rename(tmp_path / "fetched")
    (tmp_path / "ids.txt").write_text("5PTI, not-an-id")
    monkeypatch.chdir(tmp_path)
    report = json.loads(run("predict", "--ids", "ids.txt", "--json").stdout)
    assert (report["predicted"], report["failed"], report["path"]) == (1, 1, None)


def test_the_list_of_ids_is_never_overwritten(site, tmp_path):
    site.write("a", 5)
    (tmp_path / "ids.csv").write_text("a")
    result = run(
        "predict", site.folder, "--ids", tmp_path / "ids.csv", "--out", tmp_path / "ids.csv"
    )
    assert ("is an input" in result.stderr, (tmp_path / "ids.csv").read_text()) == (True, "a")


def test_no_input_is_overwritten_and_no_output_is_misread(site):
    before = [site.write(name, 5).read_bytes() for name in "ab"]
    report = whl_dask.predict_many(site.folder, site.folder, formats=["pdb"])
    assert [(site.folder / f"{name}.pdb").read_bytes() for name in "ab"] == before
    assert (report.failed, "is an input" in report.failures[0].message) == (2, True)
    for out, formats in (
        ("all.pdb", None),
        ("all.csv", ["html"]),
        (None, ["csv"]),
        ("out", ["txt"]),
        ("all.tsv", None),
    ):
        with pytest.raises(ParameterError):
            whl_dask.predict_many(site.folder, out and site.folder / out, formats=formats)


def test_the_feature_set_and_stored_rows_equal_the_file(folder, tmp_path, cluster, expected):
    store, options = tmp_path / "store", {"client": cluster.client}
    whl_dask.build(
        folder, store, ids=["1HVR", "5PTI"], features="fields,residue_graph,flexibility", **options
    )
    assert whl_dask.refresh(store, **options).computed_by_set["flexibility"] == 0
    shutil.rmtree(folder)
    rows = whl_dask.read_protein(store, "1HVR")
    assert_close(rows, expected)
    assert_close(whl_dask.predict(rows), expected)
    alone = whl_dask.predict(rows, context="alone")
    np.testing.assert_allclose(alone.flexibility, expected.flexibility_alone, atol=1e-4)
    # The stored neighbours are those of the whole protein, in its order.
    for some in (rows.isel(atom=slice(99)), rows.isel(atom=slice(None, None, -1))):
        assert "Only the Cα atoms were used" in whl_dask.predict(some).notes
    with pytest.raises(ParameterError, match="do not give the context assembly"):
        whl_dask.predict(rows, context="assembly")


def test_the_rows_of_chosen_chains_are_alone(tmp_path, cluster):
    path, options = DEMO / "1HVR.pdb.gz", {"chains": ["A"], "client": cluster.client}
    whl_dask.build(path, tmp_path / "store", features="fields,residue_graph,flexibility", **options)
    rows, expected = (
        whl_dask.read_protein(tmp_path / "store", "1HVR"),
        whl_dask.predict(path, chains="A"),
    )
    assert_close(rows, expected)
    assert_close(whl_dask.predict(rows), expected)


def test_rows_without_the_inputs_use_their_file_or_else_their_trace(
    folder, tmp_path, cluster, expected
):
    whl_dask.build(
        folder / "1HVR.pdb.gz", tmp_path / "store", features="extras", client=cluster.client
    )
    rows = whl_dask.read_protein(tmp_path / "store", "1HVR")
    assert_close(whl_dask.predict(rows), expected)
    shutil.copy(folder / "5PTI.cif.gz", folder / "1HVR.pdb.gz")
    rough = whl_dask.predict(rows)
    assert (rough.context, "Only the Cα atoms" in rough.notes) == ("alone", True)
    assert 0.8 < np.corrcoef(rough.flexibility, expected.flexibility_alone)[0, 1] < 0.999


@pytest.mark.parametrize("words", [["cv"], ["train", "--out", "model.json"]])
def test_without_pytorch_one_line_says_what_to_install(site, monkeypatch, tmp_path, words):
    site.build()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "torch", None)
    result = site.cli(*words, "--model", "network")
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, "whl-dask[network]" in line) == (1, True)
