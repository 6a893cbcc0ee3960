"""Damaged records, files that give an I/O error, and stores within stores."""

import json
import os
import shutil
import sys

import pytest

from whl_dask import gc, open_store, verify
from whl_dask.errors import StoreError
from whl_dask.files.output import unfinished_name
from whl_dask.store.query.summary import summarise


def unreadable(path):
    """The system itself answers EIO for the start of this file."""
    if sys.platform != "linux":
        pytest.skip("only Linux has such a file")
    path.unlink()
    path.symlink_to("/proc/self/mem")


def folder(path):
    path.unlink()
    path.mkdir()


HARMS = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "binary": lambda path: path.write_bytes(b"\xff\0" * 50),
    "another shape": lambda path: path.write_text("[]"),
    "unreadable": unreadable,
    "a folder": folder,
}


@pytest.fixture
def built(site):
    """Two versions. The id list and the chain are known to `inputs.json` alone."""
    site.build(features="extras", parameters=None, ids=["a"], chains=["A"])
    site.build(features="geometry", parameters=None, ids=["b"])
    site.write("unlisted", 4)
    return site


def assert_named_and_repaired(site, path):
    checked = site.cli("verify")
    assert (checked.exit_code, checked.stderr.count(f"{path} ")) == (1, 1)
    assert any(str(path) in line for line in site.refresh(dry_run=True).damage)
    assert not verify(site.store).ok
    report = site.refresh()
    assert [str(path) in line for line in report.damage] == [True]
    assert verify(site.store).ok
    assert not any(report.computed_by_set.values())
    return report


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("name", ["inputs.json", "log/000001.json", "log/000002.json"])
def test_a_damaged_record_comes_back_as_it_was(built, name, harm):
    path = built.store / name
    sound = path.read_bytes()
    HARMS[harm](path)
    with pytest.raises(StoreError, match=f"{name} .*run `whl-dask refresh`"):
        summarise(built.store)
    assert not assert_named_and_repaired(built, path).published
    assert (path.read_bytes(), built.ids()) == (sound, ["a", "b"])


@pytest.mark.parametrize("change", [{"chunk_rows": 4}, {"path": "versions/000002-00000000"}])
def test_a_record_that_is_still_valid_but_altered(built, change):
    path = built.store / "log/000002.json"
    sound = path.read_bytes()
    path.write_text(json.dumps(json.loads(sound) | change))
    with pytest.raises(StoreError, match="is altered, so nothing was removed"):
        gc(built.store)
    assert_named_and_repaired(built, path)
    assert path.read_bytes() == sound


def test_a_deleted_record_does_not_cost_its_version(built):
    (built.folder / "b.pdb").unlink()
    (built.store / "log/000002.json").unlink()
    assert assert_named_and_repaired(built, built.store / "log/000002.json").version == 2
    assert built.ids() == ["a", "b"]


def test_a_renamed_variable_and_a_wrong_number_are_damage(built):
    path = built.store / "log/000002.json"
    sound = path.read_text()
    path.write_text(sound.replace('"phi": {', '"phj": {'))
    assert_named_and_repaired(built, path)
    shutil.rmtree(built.store / "copies")
    path.write_text(sound.replace('"version": 2', '"version": 1'))
    with pytest.raises(StoreError, match="so nothing was removed"):
        gc(built.store)
    assert_named_and_repaired(built, path)
    assert path.read_text() == sound
    assert sorted(os.listdir(built.store / "copies")) == ["000002.json.gz", "inputs.json.gz"]


def test_a_folder_that_cannot_be_listed_stops_neither_verify_nor_gc(built, monkeypatch):
    def scandir(path, original=os.scandir):
        if str(path).endswith("lost+found"):
            raise PermissionError(13, "Permission denied", path)
        return original(path)

    (built.store / "lost+found").mkdir()
    monkeypatch.setattr(os, "scandir", scandir)
    assert (verify(built.store).ok, gc(built.store).removed) == (True, [1])


def test_deleted_inputs_and_the_record_of_a_removed_version(built):
    gc(built.store)
    (built.store / "inputs.json").unlink()
    assert_named_and_repaired(built, built.store / "inputs.json")
    HARMS["cut"](built.store / "log/000001.removed.json")
    assert_named_and_repaired(built, built.store / "log/000001.removed.json")


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("project", ["format-1-project.tar.gz", "format-2-project.tar.gz"])
def test_a_record_of_an_earlier_release_is_made_again_without_a_copy(
    unpack_project, project, number
):
    site = unpack_project(project)
    path = sorted(site.store.glob("log/*.json"))[:number][-1]
    before = summarise(site.store)["versions"]
    HARMS["cut"](path)
    assert [str(path) in line for line in verify(site.store).damage] == [True]
    site.refresh(quick=path == max(site.store.glob("log/*.json")))
    assert summarise(site.store)["versions"][: len(before)] == before
    assert verify(site.store, version=before[-1]["version"]).ok
    assert open_store(site.store, before[-1]["version"]).position.values.tolist() == (
        site.before.position.values.tolist()
    )


def test_inputs_with_no_copy_are_replaced_by_a_build(built):
    shutil.rmtree(built.store / "copies")
    HARMS["cut"](built.store / "inputs.json")
    with pytest.raises(StoreError, match=r"inputs\.json .* has no copy: run .*build"):
        built.refresh()
    (note,) = built.build(parameters=None, ids=["a", "b"]).notes
    assert "has no copy" in note
    assert (built.refresh().damage, verify(built.store).ok) == ([], True)


@pytest.mark.parametrize("harm", ["unreadable", "a folder"])
@pytest.mark.parametrize(
    "pattern", ["versions/000002-*/phi/c/0", "versions/000002-*.sha256", "parts/extras/*/*.zip"]
)
def test_a_file_that_cannot_be_read_is_repaired(built, pattern, harm):
    before, path = built.table(), min(built.store.glob(pattern))
    HARMS[harm](path)
    if "phi" in pattern:
        with pytest.raises(StoreError, match="phi/c/0"):
            built.table()
    assert_named_and_repaired(built, path)
    assert built.table().equals(before)


def test_gc_reads_past_damage_to_what_a_killed_run_left(built):
    for name in ("pending.json", "leases/0.json"):
        (built.store / name).write_text("{")
    assert gc(built.store).removed == [1]
    assert verify(built.store).ok


def test_a_store_is_not_built_inside_another(built, tmp_path):
    outer = built.store
    (tmp_path / "link").symlink_to(outer / "parts")
    for built.store in (outer / "inner", outer / "versions/deep/er", tmp_path / "link/inner"):
        result = built.cli("build", built.folder, on_cluster=True)
        assert result.exit_code == 1
        assert f"is inside the store {outer}: choose" in result.stderr
        assert not built.store.exists()


def test_a_store_that_is_inside_another_already_is_named_and_spared(built, tmp_path):
    outer = built.store
    inner = shutil.copytree(outer, tmp_path / "copy", symlinks=True).rename(outer / "inner")
    fault = f"the store {inner} is inside the store {outer}: move it out"
    assert verify(outer).damage == verify(inner).damage == [fault]
    (being_written := inner / unfinished_name()).touch()
    gc(outer)
    assert being_written.exists()
