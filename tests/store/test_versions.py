import hashlib
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from whl_dask.errors import StoreError
from whl_dask.store import open_proteins, open_store
from whl_dask.store.format.location import Location
from whl_dask.store.write.writer import Writer

A, B, C = ("a", 1, 7), ("b", 2, 3), ("c", 3, 6)


def assert_holds(store, dataset, *proteins):
    expected = np.concatenate([store.eigenvalues(seed, atoms) for _, seed, atoms in proteins])
    np.testing.assert_array_equal(dataset.eigenvalue.values, expected)
    assert dataset.protein_id.values.tolist() == [p[0] for p in proteins for _ in range(p[2])]


def test_rows_cross_chunks_and_parts(store, root):
    store.publish(A, B, C)
    dataset = open_store(root)
    assert dataset.eigenvalue.chunks == ((5, 5, 5, 1), (2,))
    assert_holds(store, pickle.loads(pickle.dumps(dataset)), A, B, C)
    assert dataset.b_factor.groupby("protein_id").mean().values.tolist() == [1, 2, 3]
    proteins = open_proteins(root)
    assert proteins.start.values.tolist() == [0, 7, 10]
    assert proteins.stop.values.tolist() == [7, 10, 16]


def test_plain_xarray_needs_no_import_and_gives_no_warning(store, root):
    store.publish(A, B)
    script = (
        "import sys, xarray as xr; atoms = xr.open_zarr(sys.argv[1]).load();"
        "proteins = xr.open_zarr(sys.argv[1], group='proteins').load();"
        "print(atoms.eigenvalue.sel(mode=2).values[7], *proteins.protein_id.values)"
    )
    command = [sys.executable, "-W", "error", "-c", script, root / "current"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("200.2 a b\n", "")


def test_odd_ids_stay_whole_and_out_of_paths(store, root):
    proteins = [(name, 1, 2) for name in ("../x", "=1+1", "蛋白 1", "n" * 500, "nan")]
    store.publish(*proteins)
    assert_holds(store, open_store(root), *proteins)
    assert list(root.parent.iterdir()) == [root]


def test_a_version_records_its_changes_and_earlier_ones_stay(store, root):
    store.publish(A, B)
    pinned = open_store(root)
    second = store.publish(C, ("a", 4, 5))
    assert (second.added, second.changed, second.removed) == (["c"], ["a"], ["b"])
    assert_holds(store, pinned, A, B)
    assert_holds(store, open_store(root, version=1), A, B)
    assert_holds(store, open_store(root), C, ("a", 4, 5))
    assert (pinned.attrs["version"], open_store(root).attrs["version"]) == (1, 2)
    with pytest.raises(StoreError, match="no version 3"):
        open_store(root, version=3)


@pytest.mark.parametrize("name", ["eigenvalue", "betti0", "protein_id"])
def test_a_reader_through_the_link_never_gets_other_atoms(store, root, name):
    store.publish(A, B)
    unpinned = xr.open_zarr(root / "current")
    store.publish(B, A)
    with pytest.raises(ValueError, match="reshape"):
        unpinned[name].compute()


def test_checksums_cover_every_file_and_empty_chunks_are_written(store, root):
    version = store.publish(("unlabelled", 0, 7))
    group, listing = root / version.path, root / f"{version.path}.sha256"
    assert hashlib.sha256(listing.read_bytes()).hexdigest() == version.checksums
    assert set(listing.read_text().splitlines()) == {
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.relative_to(group)}"
        for path in group.rglob("*")
        if path.is_file()
    }
    assert (group / "b_factor/c/1").exists()


def test_a_missing_chunk_is_an_error_and_is_not_copied_on(store, root):
    (root / store.publish(A, B).path / "eigenvalue/c/1/0").unlink()
    with pytest.raises(StoreError, match="missing"):
        open_store(root).eigenvalue.compute()
    store.publish(A, B, C)
    assert_holds(store, open_store(root), A, B, C)


def test_unchanged_rows_need_no_parts(store, root):
    store.publish(A, B)
    shutil.rmtree(root / "parts")
    with store.writer() as writer:
        a, b = writer.proteins
        writer.publish([b, store.protein(*C), replace(a, protein_id="renamed")], store.records)
    assert_holds(store, open_store(root), B, C, ("renamed", *A[1:]))


@pytest.mark.parametrize("link", ["kept", "followed", "dropped"])
def test_a_copy_opens_and_grows(store, root, made_up, tmp_path, link):
    store.publish(A)
    copy = tmp_path / "copy"
    shutil.copytree(root, copy, symlinks=link != "followed")
    shutil.rmtree(root)
    if link == "dropped":
        (copy / "current").unlink()
    assert_holds(store, open_store(copy), A)
    made_up(copy).publish(A, B)
    assert_holds(store, xr.open_zarr(copy / "current"), A, B)


def test_a_url_needs_no_links(made_up, tmp_path):
    url = f"memory://{tmp_path.name}/store"
    store = made_up(url)
    store.publish(A)
    store.publish(B, A)
    assert_holds(store, open_store(url), B, A)
    assert store.location.names() == ["copies", "log", "parts", "store.json", "versions"]
    with pytest.raises(FileExistsError):
        store.location.create("log/000002.json", b"")


@pytest.mark.parametrize("last", ["position/c/0/0", "zarr.json", ".sha256", "000002.json"])
def test_a_full_disk_leaves_the_last_version(store, root, monkeypatch, last):
    def failing(write):
        def wrapper(self, *arguments):
            if arguments[-2].endswith(last):
                raise OSError(28, "No space left on device")
            write(self, *arguments)

        return wrapper

    store.publish(A)
    with monkeypatch.context() as full:
        full.setattr(Location, "write", failing(Location.write))
        full.setattr(Location, "redeem", failing(Location.redeem))
        with pytest.raises(OSError, match="No space"):
            store.publish(B, A)
    assert_holds(store, open_store(root), A)
    assert_holds(store, xr.open_zarr(root / "current"), A)
    assert store.publish(B, A).version == 2


def test_a_second_writer_is_turned_away(store):
    with store.writer(), pytest.raises(StoreError, match="another process is writing"):
        store.publish(A)
    assert store.publish(A).version == 1


def test_without_a_lock_only_one_writer_publishes(store, root):
    with store.writer() as first:
        second = Writer(store.location)
        first.publish([store.protein(*A)], store.records)
        with pytest.raises(StoreError, match="another writer published version 1"):
            second.publish([store.protein(*B)], store.records)
    assert_holds(store, open_store(root), A)
    assert len(list((root / "versions").iterdir())) == 3


@pytest.mark.parametrize("name", ["notes.txt", "store.json"])
def test_another_folder_is_never_written_to(store, root, name):
    root.mkdir()
    (root / name).write_text("{}")
    with pytest.raises(StoreError, match="not a whl-dask store"):
        store.publish(A)
    assert [(path.name, path.read_text()) for path in root.iterdir()] == [(name, "{}")]


def test_a_newer_format_is_refused_by_name(store, root):
    store.publish(A)
    (root / "store.json").write_text('{"format": "whl-dask", "format_version": 7}')
    for use in (lambda: open_store(root), lambda: store.publish(B)):
        with pytest.raises(StoreError, match="store format 7"):
            use()
