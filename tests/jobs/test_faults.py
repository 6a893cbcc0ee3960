"""Kill the client, a worker or the scheduler, or fill the disk, and run the command again."""

import json
import random
import resource
import shutil
from collections import Counter

import pytest
import xarray as xr

from whl_dask import open_store, verify
from whl_dask.store import open_proteins
from whl_dask.store.format.location import Location
from whl_dask.store.write.writer import open_writer

VICTIMS = ("client", "worker", "scheduler")
POINTS = 7


class Scene:
    """A store of a and b, files that have changed since, and what an undisturbed run gives."""

    def __init__(self, site):
        self.site, self.cluster = site, site.cluster
        self.halve_blocks()
        site.write("a", 2)
        site.write("b", 3)
        site.build()
        self.before = self.table()
        self.start = shutil.copytree(site.store, site.store.with_name("start"), symlinks=True)
        site.write("b", 3, shift=0.4)
        site.write("c", 4)
        self.steps = {}
        for name in ("build", "refresh"):
            self.reset(name)
            assert "exit code 0" in self.run(name, 0, "nobody")
            self.steps[name] = (self.cluster.folder / "steps").stat().st_size
        site.assert_holds("a", "b", "c")
        self.after = self.table()

    def halve_blocks(self):
        blocks = lambda n: [range(n // 2), range(n // 2, n)]  # noqa: E731
        self.cluster.patch("atom_blocks", lambda _: blocks)

    def reset(self, name):
        """A build starts from nothing, and a refresh from the first version."""
        shutil.rmtree(self.site.store, ignore_errors=True)
        if name == "refresh":
            shutil.copytree(self.start, self.site.store, symlinks=True)

    def arguments(self, name):
        return [self.site.folder, *self.site.flags] if name == "build" else []

    def run(self, name, step, victim):
        trap = self.cluster.folder / "trap"
        trap.with_name("steps").write_text("")
        trap.write_text(f"{step} {victim}")
        store = ["--store"] * (name == "build") + [self.site.store]
        output = self.cluster.command(name, *store, *self.arguments(name))
        trap.write_text("0 nobody")
        return output

    def table(self):
        return open_store(self.site.store).load(scheduler="synchronous")

    def assert_whole(self, name):
        """Readers see the version before or the one after, by our door and by plain xarray's."""
        store = self.site.store
        if name == "build" and not list(store.glob("log/*.json")):
            assert not (store / "current").exists()
            return
        table = self.table()
        assert table.equals(self.after) or (name == "refresh" and table.equals(self.before))
        if (store / "current").exists():
            values = xr.open_zarr(store / "current", chunks=None).eigenvalue.values.tolist()
            assert values in [t.eigenvalue.values.tolist() for t in (self.before, self.after)]

    def assert_finishes(self, name):
        site = self.site
        done = site.snapshot("*.zarr.zip")
        blocks = {path for path in done if "-" in path.name}
        result = site.cli(name, *self.arguments(name), "--json", on_cluster=True)
        report = json.loads(result.stdout)
        assert (report["failed"], report["version"]) == (0, 1 if name == "build" else 2)
        xr.testing.assert_equal(self.table(), self.after)
        assert site.snapshot("*.zarr.zip").items() >= {(p, done[p]) for p in done.keys() - blocks}
        assert not list(site.store.glob("parts/*/*/*/"))
        # A protein is not solved again if it was packed, or had both its blocks.
        finished = Counter(path.parent for path in blocks)
        stored = {path.name[:32] for path in done.keys() - blocks if "spectra" in path.parts}
        stored |= {folder.name for folder, count in finished.items() if count == 2}
        proteins = open_proteins(site.store).to_dataframe().set_index("protein_id")
        assert stored.isdisjoint(proteins.spectra_key[report["computed_ids"]])
        assert verify(site.store).ok
        groups = [path for path in (site.store / "versions").iterdir() if path.is_dir()]
        assert len(groups) == report["version"]
        assert (site.store / "current").resolve() == max(groups)


@pytest.fixture(scope="module")
def scene(tmp_path_factory, make_site, cluster):
    return Scene(make_site(tmp_path_factory.mktemp("scene"), cluster))


@pytest.mark.parametrize("point", range(POINTS))
@pytest.mark.parametrize("victim", VICTIMS)
def test_a_kill_at_any_step(scene, victim, point):
    """Each point is a seeded choice within its own seventh of the run, and one is the last step."""
    chance = random.Random(f"{victim} {point}")
    name = chance.choice(["build", "refresh", "refresh"])
    steps = scene.steps[name]
    step = 1 + int((point + chance.random()) * steps / POINTS)
    if (victim, point) == ("client", POINTS - 1):
        step = steps
    scene.reset(name)
    pid = (scene.cluster.folder / "worker").read_text()
    if victim == "scheduler":
        scene.cluster.client.close()  # The test's own, which would try to reconnect.
    output = scene.run(name, step, victim)
    if victim == "scheduler":
        scene.cluster.stop()
        scene.cluster.start()
        scene.halve_blocks()

    assert "Traceback" not in output
    assert (scene.cluster.folder / "steps").stat().st_size >= step
    if victim == "client":
        assert "exit code" not in output
    elif victim == "worker":
        assert "exit code 0" in output
        scene.cluster.wait_for_new_worker(pid)
    else:
        lost = "Error: the connection to the Dask scheduler was lost" in output
        assert lost or "Published version" in output
    scene.assert_whole(name)
    scene.assert_finishes(name)


def test_workers_that_run_out_of_room(scene):
    """A limit on file size has the system cut a write short, as a full disk does."""

    def limit(size):
        resource.setrlimit(
            resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1])
        )

    scene.reset("refresh")
    site, free = scene.site, resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    scene.cluster.client.run(limit, 500)
    try:
        result = site.cli("refresh", on_cluster=True)
    finally:
        scene.cluster.client.run(limit, free)
    assert result.exit_code == 1
    assert result.stderr.splitlines()[-1].endswith(".zarr.zip: File too large")
    scene.assert_whole("refresh")
    scene.assert_finishes("refresh")


def test_a_second_writer_is_told_and_readers_are_not_held_up(scene):
    scene.reset("refresh")
    with open_writer(Location.of(scene.site.store)):
        output = scene.cluster.command("refresh", scene.site.store)
        assert "Error: another process is writing to" in output
        assert "another process is writing" in scene.site.cli("gc").stderr
        assert "2 to compute" in scene.site.cli("refresh", "--dry-run").stdout
        assert scene.site.cli("verify").exit_code == 0
