"""A finished part's blocks become one file, whatever happens meanwhile."""

import errno
import os
import shutil
from itertools import count, product

import numpy as np
import pytest

from whl_dask.features.contract import Values
from whl_dask.files.output import unfinished_name
from whl_dask.store.format import parts
from whl_dask.store.format.location import Location

KEY = "0" * 32
PART = f"spectra/{KEY}"
VALUES = np.arange(20.0).reshape(10, 2) / 3
BLOCKS = [range(4), range(3, 7), range(7, 10)]


class Killed(BaseException):
    pass


@pytest.fixture
def location(store):
    with store.writer():
        write_blocks(store.location)
        yield store.location


@pytest.fixture
def folder(root):
    return root / "parts/spectra/00" / KEY


def write_blocks(location):
    parts.remove_part(location, PART)
    for block in BLOCKS:
        parts.write_part(location, PART, Values({"x": VALUES[block]}), block)


def assert_readable(location):
    np.testing.assert_array_equal(parts.read_part(location, PART, range(10)).columns["x"], VALUES)


def assert_packed(location):
    assert os.listdir(location.url("parts/spectra/00")) == [f"{KEY}.zarr.zip"]
    assert_readable(location)


def before_call(patch, number, action, *functions):
    """Run `action` before one call among those of some functions. Gives whether it has run."""
    calls, ran = count(), []

    def hooked(function):
        def call(*arguments, **keywords):
            if next(calls) == number:
                ran.append(True)
                action()
            return function(*arguments, **keywords)

        return call

    for owner, name in functions:
        patch.setattr(owner, name, hooked(getattr(owner, name)))
    return ran


def test_a_kill_at_any_step_loses_nothing_and_leaves_nothing(location, root, folder, monkeypatch):
    left = set()

    def kill():
        # A copy, since a killed process would not clean up on its way out.
        shutil.copytree(root / "parts", root / "at the kill")
        raise Killed

    for step in range(7):
        write_blocks(location)
        steps = [(os, name) for name in ("fsync", "replace", "unlink", "rmdir")]
        with monkeypatch.context() as patch:
            before_call(patch, step, kill, *steps)
            with pytest.raises(Killed):
                parts.pack(location, PART, 10)
        shutil.rmtree(root / "parts")
        (root / "at the kill").rename(root / "parts")
        left.add((folder.with_suffix(".zarr.zip").exists(), len(os.listdir(folder))))
        assert parts.part_fault(location, PART, 10) is None
        assert parts.unpacked(location, [PART, "spectra/" + "1" * 32]) == [PART]
        parts.pack(location, PART, 10)
        assert_packed(location)
        assert parts.unpacked(location, [PART]) == []
    assert left == {(False, 4), (True, 3), (True, 2), (True, 1), (True, 0)}


READERS = {
    "read": assert_readable,
    "check": lambda location: parts.part_fault(location, PART, 10),
    "survey": lambda at: parts.gaps([range(10)], parts.sound_blocks(at, PART, 10, tidy=True)),
    "pack": lambda location: parts.pack(location, PART, 10),
}


@pytest.mark.parametrize("reader", READERS)
def test_another_process_may_pack_at_any_moment(location, monkeypatch, reader):
    steps = [*product([Location], ["exists", "names", "read", "write"]), (os, "replace")]
    for step in count():
        write_blocks(location)
        with monkeypatch.context() as patch:
            ran = before_call(patch, step, lambda: parts.pack(location, PART, 10), *steps)
            assert not READERS[reader](location)
        if not ran:
            break
        assert_packed(location)
    assert step >= 5


def test_a_stale_block_is_an_error_only_if_it_was_not_packed(location, monkeypatch):
    def stale():
        raise OSError(errno.ESTALE, "Stale file handle")

    def packed_and_stale():
        parts.pack(location, PART, 10)
        stale()

    before_call(monkeypatch, 1, stale, (Location, "read"))
    with pytest.raises(OSError, match="Stale"):
        assert_readable(location)
    before_call(monkeypatch, 1, packed_and_stale, (Location, "read"))
    assert_readable(location)


@pytest.mark.parametrize("fault", ["is damaged", "lacks residue 7"])
def test_a_bad_block_is_not_packed(location, folder, fault):
    last = folder / "7-10.zarr.zip"
    shutil.copy(folder / "0-4.zarr.zip", last) if "damaged" in fault else last.unlink()
    before = sorted(folder.parent.rglob("*"))
    with pytest.raises(parts.BadPartError, match=fault):
        parts.pack(location, PART, 10)
    assert sorted(folder.parent.rglob("*")) == before


def test_blocks_stay_while_the_packed_file_is_bad(location, folder, monkeypatch):
    write = Location.write
    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", lambda at, name, data, **_: write(at, name, data[:-9]))
        parts.pack(location, PART, 10)
    assert f"{KEY}.zarr.zip is damaged" in parts.part_fault(location, PART, 10)
    assert list(parts.sound_blocks(location, PART, 10, tidy=False)) == BLOCKS
    assert_readable(location)
    (folder / unfinished_name()).touch()
    parts.pack(location, PART, 10)
    assert_packed(location)


def test_blocks_of_unequal_shapes_stay_apart(location):
    parts.write_part(location, PART, Values({"x": np.ones((3, 5))}), BLOCKS[2])
    parts.pack(location, PART, 10)
    assert list(parts.sound_blocks(location, PART, 10, tidy=True)) == BLOCKS
