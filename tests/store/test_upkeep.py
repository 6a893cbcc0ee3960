"""Versions by time, gc, the search for damage, and leases."""

import errno
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from click.testing import CliRunner

from whl_dask import gc, open_store, verify
from whl_dask.cli import main
from whl_dask.errors import StoreError
from whl_dask.files.output import unfinished_name
from whl_dask.store.format import catalog, parts
from whl_dask.store.format.location import Location
from whl_dask.store.format.records import Lease
from whl_dask.store.query.roster import read_contents
from whl_dask.store.query.selection import Table
from whl_dask.store.write import attempts, locking, pointer
from whl_dask.store.write.integrity import find_damage

A, B, C = ("a", 1, 7), ("b", 2, 3), ("c", 3, 2)
TICK = timedelta(microseconds=1)


@pytest.fixture
def history(store, root, tmp_path_factory):
    """Three versions, published once and then copied. Gives their records."""
    original = tmp_path_factory.getbasetemp() / "three versions"
    if original.exists():
        shutil.copytree(original, root, symlinks=True)
    else:
        for proteins in ([C], [B], [A, B]):
            store.publish(*proteins)
        shutil.copytree(root, original, symlinks=True)
    return [catalog.read_version(store.location, number) for number in (1, 2, 3)]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_time_gives_the_version_that_was_the_newest_then(store, root, history):
    def number(wanted):
        return catalog.find_version(store.location, wanted).version

    first, second, _ = (version.created for version in history)
    assert open_store(root, version=second).attrs["version"] == 2
    east = second.astimezone(timezone(timedelta(hours=9)))
    local = second.astimezone().replace(tzinfo=None)
    numpy = np.datetime64(second.replace(tzinfo=None), "ns")
    assert {number(wanted) for wanted in (east.isoformat(), local, numpy, "2", np.int8(2))} == {2}
    assert (number(second - TICK), number("2999-01-01")) == (1, 3)
    with pytest.raises(StoreError, match="had no version at"):
        number(first - TICK)
    for wanted in ("yesterday", True, 1.5, np.datetime64("NaT", "s")):
        with pytest.raises(StoreError, match="a number or a time"):
            number(wanted)


def test_gc_removes_only_what_nothing_needs(store, root, history):
    pinned = open_store(root, version=1)
    debris = [f"parts/atoms/{unfinished_name()}", "versions/000002-0000dead/zarr.json"]
    for name in [*debris, "notes.txt", "versions/notes.txt"]:
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_bytes(b"1")
    before = store.sizes()
    planned = gc(root, dry_run=True)
    assert gc(root, keep=2, dry_run=True).removed == [1]
    assert gc(root, keep=9, dry_run=True).removed == []
    assert gc(root, older_than=timedelta(days=1), dry_run=True).removed == []
    assert store.sizes() == before

    assert "Removed 2 versions" in CliRunner().invoke(main, ["gc", str(root)]).stdout
    assert sum(before.values()) - sum(store.sizes().values()) == planned.bytes
    assert {name.partition(".")[0] for name in names(root / "versions")} == {
        history[2].path.rpartition("/")[2],
        "notes",
    }
    assert len([path for path in (root / "parts").rglob("*") if path.is_file()]) == 5
    assert (root / "notes.txt").exists()
    assert verify(root).ok
    with pytest.raises(StoreError, match="missing"):
        pinned.eigenvalue.compute()


def test_gc_spares_a_users_files_whose_names_resemble_a_versions(store, root, history):
    own = ["results/2030-01.csv", "results/2030-01/notes.txt", f"{history[0].path}.tar"]
    for name in own:
        store.location.write(name, b"1")
    assert gc(root).removed == [1, 2]
    assert all((root / name).exists() for name in own)


def test_gc_keeps_versions_with_results_unless_told(store, root, history):
    store.location.write(history[0].path.replace("versions", "results") + "/key/fold-0.npz", b"1")
    report = gc(root)
    assert (report.removed, report.kept, report.kept_for_results) == ([2], [1, 3], [1])
    assert verify(root, version=1).ok
    # Not version 1, which is now the last one before that time.
    with pytest.raises(StoreError, match=r"version 2 .* was removed by gc"):
        open_store(root, version=history[1].created)
    assert gc(root, drop_results=True).removed == [1]
    assert names(root / "results") == []


def test_any_missing_cut_or_altered_file_is_found(store, root, history):
    version = history[2]
    _, proteins = read_contents(store.location, version)
    group, keys = root / version.path, [parts.key_of(part) for part in proteins[0].parts]
    paths = [group / name for name in ("zarr.json", "chain/c/1", "proteins/stop/c/0", "mode/c/0")]
    paths += [*group.parent.glob(f"{group.name}.*"), *root.glob(f"parts/*/*/{keys[0]}.*")]
    paths += root.glob(f"parts/*/*/{keys[1]}/4-7.*")
    assert len(paths) == 8
    for path in paths:
        whole = path.read_bytes()
        for bad in (None, b"", whole[:-1], whole[:-9] + bytes([whole[-9] ^ 255]) + whole[-8:]):
            path.unlink() if bad is None else path.write_bytes(bad)
            (fault,) = find_damage(store.location, version, proteins).faults
            assert str(path) in fault
        path.write_bytes(whole)

    shutil.copy(next(root.glob(f"parts/*/*/{keys[1]}/0-4.*")), paths[-1])
    (group / "eigenvalue/c/1/0").unlink()
    damage = find_damage(store.location, version, proteins)
    assert list(damage.parts) == [proteins[0].sets["whl"].part]
    assert damage.rows == {"a": set(), "b": {"eigenvalue"}}


def test_metadata_of_the_wrong_shape_is_damage(root, history):
    (root / "current/zarr.json").write_text("[]")
    for read in (open_store, lambda store: Table.pin(store, None).arrays()):
        with pytest.raises(StoreError, match=r"version 3 .* is damaged"):
            read(root)


def test_a_lost_record_is_found(root, history):
    record = root / "log/000003.json"
    record.unlink()
    assert verify(root).damage == [f"{record} is missing"]


@pytest.mark.parametrize("lost", ["log/000003.json", "log"])
def test_gc_does_not_take_a_version_that_lost_its_record_for_debris(store, root, history, lost):
    store.location.remove(lost)
    before = store.sizes()
    with pytest.raises(StoreError, match=r"000003\.json is missing, so nothing was removed"):
        gc(root)
    assert store.sizes() == before


def test_losing_both_tables_of_proteins_has_a_way_out_that_keeps_the_order(store, root, history):
    gc(root)
    shutil.rmtree(root / "versions")
    with pytest.raises(StoreError, match=r"lost both copies.* delete .*log/000003\.json"):
        verify(root)
    (root / "log/000003.json").unlink()
    assert store.publish(C).version == 3
    with pytest.raises(StoreError, match=r"version 1 .* was removed by gc"):
        open_store(root, version=history[0].created)


def test_info_spells_out_an_id_that_the_locale_lacks(store, root):
    store.publish(("蛋白 1", 1, 2))
    result = CliRunner(charset="latin-1").invoke(main, ["info", str(root)], catch_exceptions=False)
    assert "added: \\u86cb\\u767d 1" in result.stdout


@pytest.fixture
def bucket(tmp_path):
    return Location.of(f"memory://{tmp_path.name}")


@pytest.mark.parametrize("death", ["expired", "ended here"])
def test_only_a_dead_writers_lease_is_taken(bucket, death):
    def leave(host, pid, hours):
        expires = datetime.now(UTC) + timedelta(hours=hours)
        bucket.write("leases/0.json", Lease(host=host, pid=pid, expires=expires).encode())

    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    for host, pid in (("elsewhere", ended.pid), (socket.gethostname(), os.getpid())):
        leave(host, pid, 1)
        with pytest.raises(StoreError, match="another process is writing"), locking.locked(bucket):
            pass
        assert bucket.names("leases") == ["0.json"]
    leave("elsewhere", 1, -1) if death == "expired" else leave(socket.gethostname(), ended.pid, 1)
    with locking.locked(bucket) as tenure:
        tenure.confirm()
    assert bucket.names("leases") == []


def test_a_lease_is_renewed(bucket, monkeypatch):
    monkeypatch.setattr(locking, "LEASE_SECONDS", 0.06)
    with locking.locked(bucket):
        (name,) = bucket.names("leases")
        first = bucket.read(f"leases/{name}")
        assert any(time.sleep(0.01) or bucket.read(f"leases/{name}") != first for _ in range(9000))


def test_a_dead_process_id_on_a_namesake_of_this_host_proves_nothing(bucket):
    expires = datetime.now(UTC) + timedelta(hours=1)
    lease = Lease(host=socket.gethostname(), machine="another", pid=2**22 + 1, expires=expires)
    bucket.write("leases/0.json", lease.encode())
    with pytest.raises(StoreError, match="another process is writing"), locking.locked(bucket):
        pass


def test_gc_needs_no_room_for_a_lease(root, history, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Location, "write", full)
    assert gc(root).removed == [1, 2]


@pytest.mark.parametrize("is_finished", [False, True])
def test_on_a_url_only_an_attempt_that_cannot_slip_in_is_deleted(made_up, bucket, is_finished):
    """There the check of the ticket and the creation of the record are two requests."""

    def interrupt(self, *arguments):
        monkeypatch.undo()
        monkeypatch.setattr(locking, "_clear", lambda *arguments: None)
        gc(bucket)
        getattr(self, step)(*arguments)

    store, step = made_up(bucket), "create" if is_finished else "share"
    store.publish(A)
    with pytest.MonkeyPatch.context() as monkeypatch, store.writer() as writer:
        proteins = [*writer.proteins, store.protein(*B)]
        writer.spare(unfinished=True)
        monkeypatch.setattr(Location, step, interrupt)
        with nullcontext() if is_finished else pytest.raises(StoreError, match="another writer"):
            writer.publish(proteins, store.records)
    assert (verify(bucket).version, verify(bucket).ok) == (1 + is_finished, True)


def test_on_a_url_a_slow_cleaner_does_not_miss_a_version(made_up, bucket, monkeypatch):
    """Its record, and a later one, appear just after the cleaner has looked for it."""

    def late(*arguments):
        monkeypatch.undo()
        for name, record in records.items():
            bucket.write(name, record)
        raise FileNotFoundError

    store = made_up(bucket)
    _, second, _ = (store.publish(protein) for protein in (A, B, C))
    records = {catalog.log_name(n): bucket.read(catalog.log_name(n)) for n in (2, 3)}
    for name in records:
        bucket.remove(name)
    monkeypatch.setattr(catalog, "read_version", late)
    assert not attempts.revoke(bucket, second.path)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOTSUP, 524])
def test_a_disk_without_locks_gets_a_lease_and_its_loser_cannot_publish(
    store, root, monkeypatch, number
):
    def refuse(*arguments, **options):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(locking.locket, "lock_file", refuse)
    with store.writer() as writer:
        (lease,) = (root / "leases").iterdir()
        lease.unlink()
        with pytest.raises(StoreError, match="another writer took over"):
            writer.publish([store.protein(*C)], store.records)
    assert names(root / "versions") == []
    assert not (root / "log").exists()


def test_names_within_a_store_have_forward_slashes_where_paths_have_backslashes(
    root, history, monkeypatch
):
    expected = sorted(path.relative_to(root).as_posix() for path in root.glob("log/*"))
    (root / "current").unlink()
    (root / "current").symlink_to(history[2].path.replace("/", "\\"))
    assert sorted(name for name in Location.of(root).files() if name.startswith("log")) == expected
    (root / "log/000003.json").unlink()
    assert pointer.lost_record(Location.of(root)) == [f"{root / 'log/000003.json'} is missing"]
    monkeypatch.setattr(os, "sep", "\\")
    assert Location("C:\\store").url("log/1.json") == "C:\\store\\log\\1.json"
    assert Location("s3://bucket").url("log/1.json") == "s3://bucket/log/1.json"
