"""Tiny structures, and clusters whose scheduler and workers are separate processes."""

import gzip
import os
import tarfile
from pathlib import Path

import numpy as np
import pytest
import real_cluster
import xarray as xr
from click.testing import CliRunner

from whl_dask import Parameters, build, open_store, read_structure, refresh
from whl_dask.cli import main
from whl_dask.features.whl import spectra
from whl_dask.store.query.summary import summarise


class Cluster(real_cluster.Cluster):
    def patch(self, name, wrap):
        """Replace a function of `spectra` on the workers by `wrap(original)`."""

        def patch():
            spectra.__dict__.setdefault("originals", {}).setdefault(name, getattr(spectra, name))
            setattr(spectra, name, wrap(spectra.originals[name]))

        self.client.register_worker_callbacks(patch)

    def unpatch(self):
        def restore():
            spectra.__dict__.update(spectra.__dict__.pop("originals", {}))

        for name in self.client.run_on_scheduler(
            lambda dask_scheduler: [n for n in dask_scheduler.worker_plugins if n != "shuffle"]
        ):
            self.client.unregister_worker_plugin(name)
        self.client.run(restore)


@pytest.fixture(scope="session")
def start_cluster(tmp_path_factory):
    clusters = []

    def start(workers=2, prelude="", **variables):
        folder = tmp_path_factory.mktemp("cluster")
        clusters.append(Cluster(forker, folder, variables, workers, prelude))
        return clusters[-1]

    with real_cluster.forking() as forker:
        yield start
        for cluster in clusters:
            cluster.stop()


@pytest.fixture(scope="module")
def cluster(start_cluster):
    cluster = start_cluster()
    yield cluster
    cluster.stop()


@pytest.fixture
def empty(start_cluster):
    """A scheduler with no workers yet."""
    cluster = start_cluster(workers=0)
    yield cluster
    cluster.stop()


@pytest.fixture
def patch_workers(cluster):
    yield cluster.patch
    cluster.unpatch()


class Site:
    """A folder of tiny structure files, and a store for them."""

    parameters = Parameters(modes=3, solver="reference", spacing=2.5)
    flags = ("--modes", "3", "--solver", "reference", "--spacing", "2.5")

    def __init__(self, root, cluster):
        self.folder, self.store, self.cluster = root / "in", root / "store", cluster

    def write(self, name, atoms, shift=0.0, b=10.0, b_step=1.0, chains="A"):
        path = self.folder / f"{name}.pdb"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            "".join(
                f"ATOM  {i:5d}  CA  ALA {chain}{i:4d}    {3.3 * i + shift:8.3f}{1.9 * (i % 2):8.3f}"
                f"{0.3 + 9 * z:8.3f}  1.00{b + b_step * i:6.2f}           C\n"
                for z, chain in enumerate(chains)
                for i in range(1, atoms + 1)
            )
        )
        return path

    def build(self, *inputs, **options):
        options = {"client": self.cluster.client, "parameters": self.parameters} | options
        return build(inputs or self.folder, self.store, **options)

    def cli(self, name, *arguments, on_cluster=False):
        where = ["--scheduler", self.cluster.address] if on_cluster else []
        store = ["--store", self.store] if name == "build" else [self.store]
        words = [str(word) for word in (name, *store, *arguments, *where)]
        return CliRunner().invoke(main, words, catch_exceptions=False)

    def ids(self):
        return list(dict.fromkeys(open_store(self.store).protein_id.values))

    def refresh(self, **options):
        return refresh(self.store, client=self.cluster.client, **options)

    def table(self):
        return open_store(self.store).compute(scheduler="synchronous")

    def lacking(self):
        return summarise(self.store)["missing_sets"]

    def snapshot(self, pattern="*"):
        files = (path for path in self.store.rglob(pattern) if path.is_file())
        return {path: path.stat().st_mtime_ns for path in files if path.name != "lock"}

    def assert_holds(self, *names):
        """The newest version has the values of these files, solved here."""
        structures = [read_structure(self.folder / f"{name}.pdb") for name in names]
        expected = [
            spectra.solve(spectra.prepare(s.positions, self.parameters), range(len(s.positions)))
            for s in structures
        ]
        dataset = open_store(self.store)
        np.testing.assert_allclose(dataset.eigenvalue, np.concatenate(expected), rtol=1e-8)
        labels = np.concatenate([s.b_factors for s in structures])
        np.testing.assert_array_equal(dataset.b_factor, labels)


@pytest.fixture(scope="session")
def make_site():
    return Site


@pytest.fixture
def site(tmp_path, cluster, monkeypatch):
    """With the files a and b, and no store yet."""
    monkeypatch.setattr(os, "fsync", lambda file: None)
    site = Site(tmp_path, cluster)
    site.write("a", 3)
    site.write("b", 5)
    return site


@pytest.fixture
def unpack_project(cluster, tmp_path):
    """Unpacks a project that a release wrote under /data, and changes the paths on its record."""

    def unpack(name):
        with tarfile.open(Path(__file__).with_name(name)) as archive:
            archive.extractall(tmp_path, filter="data")
        site = Site(tmp_path, cluster)
        site.folder = tmp_path / "structures"
        moved = b'"/data/', f'"{tmp_path}/'.encode()
        inputs = site.store / "inputs.json"
        inputs.write_bytes(inputs.read_bytes().replace(*moved))
        for roster in site.store.glob("versions/*.json.gz"):
            roster.write_bytes(gzip.compress(gzip.decompress(roster.read_bytes()).replace(*moved)))
        site.before = xr.open_zarr((site.store / "current").resolve()).load(scheduler="synchronous")
        return site

    return unpack
