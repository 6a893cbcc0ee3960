"""Builds and refreshes leave one file for each protein, of a set that works in blocks too."""

import os
import shutil
import signal
import sys
import time

import numpy as np
import pytest
from dask.utils import key_split
from distributed import get_task_stream

from whl_dask import feature_set, verify
from whl_dask.features.contract import Values
from whl_dask.store.format import parts
from whl_dask.store.format.location import Location


@pytest.fixture
def logged(site, tmp_path):
    """A set in blocks of two. Gives it, and what reads the length and start of each."""
    log = tmp_path / "log"

    @feature_set(revision=1, variables={"x": ""}, prepare=lambda s: len(s.positions), block=2)
    def places(length, residues):
        with log.open("a") as file:
            print(length, residues.start, file=file)
        return {"x": np.array(residues)}

    def take():
        lines = log.read_text().splitlines()
        log.write_text("")
        return [tuple(map(int, line.split())) for line in lines]

    return places, take


def kinds(site):
    """What follows the key in each name in the set's folder."""
    return sorted(path.name[32:] for path in site.store.glob("parts/places/*/*"))


def unpack(site, atoms):
    """Put blocks of two in the place of the part with so many rows. Gives their folder."""
    location = Location.of(site.store)
    for path in site.store.glob("parts/places/*/*.zip"):
        part = f"places/{path.name[:32]}"
        values = parts.read_part(location, part, range(99)).columns["x"]
        if len(values) == atoms:
            path.unlink()
            for start in range(0, atoms, 2):
                block = range(start, min(start + 2, atoms))
                parts.write_part(location, part, Values({"x": values[block]}), block)
            return path.with_name(path.name[:32])
    raise AssertionError(f"no part has {atoms} rows")


def test_proteins_are_packed_while_others_are_still_computed(site):
    folder = site.store / "parts/places"

    @feature_set(revision=1, variables={"x": ""}, prepare=lambda s: len(s.positions), block=2)
    def places(length, residues):
        """The smallest protein comes last, and goes on only once another has been packed."""
        for _ in range(3000):
            if length > 3 or list(folder.glob("*/*.zip")):
                return {"x": np.array(residues)}
            time.sleep(0.01)
        raise TimeoutError("nothing was packed")

    for length in range(6, 14):
        site.write(f"p{length}", length)
    assert site.build(features=places, parameters=None).failures == []
    assert kinds(site) == [".zarr.zip"] * 10
    assert site.table().x.values.tolist()[:8] == [0, 1, 2, 0, 1, 2, 3, 4]


def test_a_single_block_needs_no_packing(site, logged):
    with get_task_stream(site.cluster.client) as stream:
        site.build(site.write("single", 2), features=logged[0], parameters=None)
    names = {key_split(task["key"]) for task in stream.data}
    assert (names & {"block", "pack"}, kinds(site)) == ({"block"}, [".zarr.zip"])


def test_a_full_refresh_packs_what_is_published_and_computes_nothing(site, logged):
    places, take = logged
    site.build(features=places, parameters=None)
    take()
    unpack(site, 3)
    # As after a kill in the midst of deleting blocks.
    left = unpack(site, 5)
    copy = shutil.copytree(left, site.store.with_name("copy"))
    parts.pack(Location.of(site.store), f"places/{left.name}", 5)
    copy.rename(left).joinpath("0-2.zarr.zip").unlink()
    before = site.snapshot()
    site.refresh(features=places, dry_run=True)
    assert (site.snapshot(), verify(site.store).ok) == (before, True)
    report = site.refresh(features=places)
    assert (report.published, report.damage, take()) == (False, [], [])
    assert (kinds(site), verify(site.store).ok) == ([".zarr.zip"] * 2, True)


def test_a_block_that_is_damaged_before_packing_fails_its_protein_alone(site, logged):
    places, take = logged

    def spoil():
        original = parts.pack

        def pack(location, part, atoms):
            if atoms == 5:
                location.write(f"parts/places/{part[7:9]}/{part[7:]}/2-4.zarr.zip", b"cut")
            original(location, part, atoms)

        pack.original, parts.pack = original, pack

    site.cluster.client.run(spoil)
    try:
        (failure,) = site.build(features=places, parameters=None).failures
    finally:
        site.cluster.client.run(lambda: setattr(parts, "pack", parts.pack.original))
    assert "2-4.zarr.zip is damaged" in failure.message
    assert (site.lacking(), kinds(site)) == ({"b": ["places"]}, ["", ".zarr.zip"])
    take()
    assert site.refresh(features=places).failures == []
    assert (take(), kinds(site)) == ([(5, 2)], [".zarr.zip"] * 2)


@pytest.mark.parametrize("event", ["os.rename", "os.rmdir"])
def test_a_worker_that_dies_while_it_packs_costs_no_block(site, logged, tmp_path, event):
    """Dask gives up on that task at once, so the protein is tried again with no block left."""
    places, take = logged
    (site.folder / "a.pdb").unlink()
    armed, client = tmp_path / "armed", site.cluster.client

    def hook(name, arguments):
        path = name == event and str(arguments[1 if event == "os.rename" else 0])
        if path and "/places/" in path and len(os.path.basename(path)) >= 32 and armed.exists():
            armed.unlink()
            os.kill(os.getpid(), signal.SIGKILL)

    armed.touch()
    client.wait_for_workers(2, timeout=300)
    client.run(lambda: sys.addaudithook(hook))
    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    stages = set()
    report = site.build(features=places, parameters=None, progress=lambda s, *_: stages.add(s))
    assert (report.failures, "Retrying proteins one by one" in stages) == ([], True)
    assert (sorted(start for _, start in take()), kinds(site)) == ([0, 2, 4], [".zarr.zip"])
