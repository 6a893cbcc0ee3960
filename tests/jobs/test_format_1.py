"""A project that the first release wrote: three files, a table, two versions and a result.

The archive is never regenerated. Its store was recorded under /data.
"""

import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from whl_dask import gc, list_results, open_store, verify
from whl_dask.features.extras.definition import ANNOTATIONS
from whl_dask.jobs.cross_validate import plan_folds, recall
from whl_dask.learn.settings import Settings


@pytest.fixture
def old(unpack_project):
    return unpack_project("format-1-project.tar.gz")


def format_of(site):
    return json.loads((site.store / "store.json").read_text())["format_version"]


def assert_kept(site, without=()):
    table = site.table().isel(atom=slice(12))
    for name in set(site.before.variables) - set(without):
        np.testing.assert_array_equal(table[name].values, site.before[name].values.tolist())
    assert verify(site.store).ok


def test_it_opens_whole_and_its_files_are_read_once_more(old):
    before = old.snapshot()
    assert_kept(old)
    assert open_store(old.store, 1).sizes["atom"] < 12
    (result,) = list_results(old.store)
    assert result.predictions().sizes["atom"] == 12
    sets = json.loads(old.cli("info", "--json").stdout)["feature_sets"]
    assert (list(sets), sets["tables"]["variables"]) == (
        ["whl", "extras", "tables"],
        ["paired", "user_score"],
    )
    assert (old.snapshot(), format_of(old)) == (before, 1)
    # Today's reader finds more in a file than the first did, and has notes to store.
    report = old.refresh()
    assert (report.computed, report.reused, report.version, report.failed) == (0, 3, 3, 0)
    assert [path.suffix for path in old.store.glob("parts/spectra/*/*")] == [".zip"] * 3
    assert_kept(old)
    for report in (old.refresh(), old.build(tables=old.folder.with_name("scores.csv"))):
        assert (report.reused, report.published, report.failed) == (3, False, 0)
        assert not any(report.computed_by_set.values())


def test_its_blocks_are_packed_without_the_files_and_only_once_it_is_marked(old):
    for path in old.folder.glob("*.pdb"):
        path.unlink()
    assert (old.refresh(quick=True).published, format_of(old)) == (False, 1)
    assert (old.refresh().published, format_of(old)) == (False, 2)
    assert [path.suffix for path in old.store.glob("parts/spectra/*/*")] == [".zip"] * 3
    assert_kept(old)


def test_a_kept_result_is_found_again(old, monkeypatch):
    (result,) = list_results(old.store)
    regressor = json.loads(Path(result.path, "result.json").read_text())["regressor"]
    # As under the release of scikit-learn that fitted it.
    monkeypatch.setattr("whl_dask.jobs.kept_folds.describe_regressor", lambda _: regressor)
    assert recall(plan_folds(old.store, Settings(**result.settings))).path == result.path


def test_it_gains_a_set_and_a_protein_and_nothing_is_solved_again(old):
    assert old.refresh(features="geometry").computed_by_set == {
        "whl": 0,
        "extras": 3,
        "geometry": 3,
        "tables": 3,
    }
    assert format_of(old) == 2
    old.write("d", 3, shift=0.7)
    assert old.refresh().computed_ids == ["d"]
    assert_kept(old)
    assert gc(old.store).kept == [2, 4]
    assert_kept(old)
    assert (len(list_results(old.store, 2)), verify(old.store, version=2).ok) == (1, True)


def test_the_tables_and_the_extras_that_it_merged_come_apart(old):
    copy = shutil.copytree(old.store, old.store.with_name("copy"), symlinks=True)
    assert old.refresh(drop_features="extras").computed_by_set == {"whl": 0, "tables": 3}
    assert "psi" not in old.table()
    np.testing.assert_array_equal(old.table().phi[1:3], old.before.phi[1:3])
    old.store = copy
    assert old.refresh(drop_features="tables").computed_by_set == {"whl": 0, "extras": 3}
    assert_kept(old, without=["user_score", "paired", *ANNOTATIONS])
    # Computed anew, perhaps on another processor.
    np.testing.assert_allclose(old.table().psi, old.before.psi, rtol=1e-12)
    assert not np.isin(old.table().phi[1:3], old.before.phi[1:3]).any()


@pytest.mark.parametrize("name", ["tables", "extras"])
def test_they_cannot_come_apart_without_the_file(old, name):
    (old.folder / "a.pdb").unlink()
    report = old.refresh(drop_features=name)
    assert (report.withheld, report.published) == (["a"], False)
    assert "needs the protein's file" in report.failures[0].message
    assert old.refresh(prune=True, drop_features=name).removed == ["a"]


def test_its_parts_and_its_table_of_proteins_are_repaired(old):
    shutil.rmtree(old.store / "parts")
    assert (len(old.refresh().damage), verify(old.store).ok) == (6, True)
    max(old.store.glob("versions/*.json.gz")).unlink()
    (old.store / "current/user_score/c/0").unlink()
    report = old.refresh()
    assert (report.version, any(report.computed_by_set.values())) == (4, False)
    assert_kept(old)


def test_a_file_that_is_renamed_and_compressed_is_recognised(old):
    c = old.folder / "c.pdb"
    c.with_name("z.pdb.gz").write_bytes(gzip.compress(c.read_bytes()))
    c.unlink()
    report = old.refresh()
    assert (report.renamed, report.computed) == ({"c": "z"}, 0)


def test_a_kill_at_any_step_of_the_first_new_version(old):
    start = shutil.copytree(old.store, old.store.with_name("start"), symlinks=True)
    trap = old.cluster.folder / "trap"
    for step in range(1, 100):
        shutil.rmtree(old.store)
        shutil.copytree(start, old.store, symlinks=True)
        trap.with_name("steps").write_text("")
        trap.write_text(f"{step} client")
        output = old.cluster.command("refresh", old.store, "--features", "geometry")
        trap.unlink()
        assert_kept(old)
        # The first release refuses the store before it can meet a record that it would misread.
        assert format_of(old) == (1 if step == 1 else 2)
        assert format_of(old) == 2 or "geometry" not in (old.store / "inputs.json").read_text()
        report = old.refresh(features="geometry")
        assert (report.computed, report.failed, report.version) == (0, 0, 3)
        assert_kept(old)
        if "exit code 0" in output:
            break
    assert 10 < step < 99
