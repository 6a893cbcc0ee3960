"""Refresh: what it solves, keeps, drops and repairs."""

import gzip
import json
import os
import shutil
import subprocess
from dataclasses import replace

import pytest
import xarray as xr
import zarr

from whl_dask import gc, open_store, refresh, verify
from whl_dask.errors import InputError, StoreError
from whl_dask.features.whl import definition


def summary(report):
    return report.computed_ids, report.added, report.changed, report.removed, report.version


@pytest.fixture
def built(site):
    site.build()
    return site


def test_content_decides_and_dates_do_not(site, monkeypatch):
    monkeypatch.chdir(site.folder.parent)
    site.write("header", 2)
    site.build("in")
    monkeypatch.chdir("/")
    pinned = open_store(site.store)
    values, before = pinned.compute(), site.snapshot()
    os.utime(site.folder / "a.pdb", (0, 0))
    with monkeypatch.context() as no_parsing:
        no_parsing.delattr("whl_dask.jobs.ingest.batches.run_batches")
        report = site.refresh()
    assert (report.reused, report.published, site.snapshot()) == (3, False, before)

    stamp = (site.folder / "b.pdb").stat().st_mtime_ns
    os.utime(site.write("b", 5, shift=0.4), ns=(stamp, stamp))
    site.write("a", 3, b=40)
    site.write("c", 4)
    header = site.folder / "header.pdb"
    header.write_text("REMARK   2 RESOLUTION.    1.50 ANGSTROMS.\n" + header.read_text())
    changes = ["b", "c"], ["c"], ["a", "b", "header"], []
    assert summary(refresh(site.store, dry_run=True)) == (*changes, 1)
    assert "Would compute: b\nWould compute: c\n" in site.cli("refresh", "--dry-run").stdout
    assert site.snapshot() == before
    assert summary(site.refresh()) == (*changes, 2)
    site.assert_holds("a", "b", "header", "c")
    xr.testing.assert_identical(pinned.compute(), values)
    assert "    changed: a, b, header\n" in site.cli("info").stdout


def test_a_renamed_file_takes_the_old_ones_place_whatever_its_name(built):
    odd = os.fsdecode(b"=1+1 \xe9 ") + "蛋白"
    (built.folder / "a.pdb").rename(built.folder / f"{odd}.pdb")
    b = built.folder / "b.pdb"
    (built.folder / "0.pdb.gz").write_bytes(gzip.compress(b.read_bytes()))
    b.unlink()
    report = built.refresh()
    assert report.renamed == {"a": "=1+1 \\xe9 蛋白", "b": "0"}
    assert (report.computed, report.missing) == (0, {})
    assert built.ids() == list(report.renamed.values())


def test_paths_that_are_not_utf_8_are_found_again(site, tmp_path):
    site.folder = site.folder.rename(tmp_path / os.fsdecode(b"in\xff [1]"))
    site.store = tmp_path / os.fsdecode(b"store\xff")
    site.build(site.folder / "*.pdb")
    site.write("c", 2)
    result = site.cli("refresh", on_cluster=True)
    assert "1 computed, 2 reused, 0 failed" in result.stdout
    site.assert_holds("a", "b", "c")
    assert [site.cli(name).exit_code for name in ("info", "verify", "gc")] == [0, 0, 0]


def test_a_repair_reaches_every_version_that_shared_the_bad_chunk(site):
    site.build(features="extras", parameters=None)
    site.refresh(features="geometry")
    (site.store / "current/position/c/0/0").write_bytes(b"garbage")
    assert not verify(site.store, version=1).ok
    assert site.refresh().version == 3
    assert [verify(site.store, version=number).ok for number in (1, 2, 3)] == [True] * 3


def test_only_prune_drops_and_never_everything(site):
    site.write("c", 2)
    site.build()
    (site.folder / "a.pdb").unlink()
    result = site.cli("refresh", "--json", on_cluster=True)
    assert (result.exit_code, list(json.loads(result.stdout)["missing"])) == (0, ["a"])
    assert "a keeps its rows" in result.stderr
    (site.folder / "b.pdb").write_text("garbage")
    result = site.cli("refresh", on_cluster=True)
    assert (result.exit_code, "b.pdb: " in result.stderr) == (1, True)
    assert site.ids() == ["a", "b", "c"]
    assert summary(site.refresh(prune=True)) == ([], [], [], ["a", "b"], 2)

    (site.folder / "c.pdb").unlink()
    with pytest.raises(StoreError, match="no protein would be left"):
        site.refresh(prune=True)
    assert site.ids() == ["c"]


@pytest.mark.parametrize("given", ["more", "more/*.pdb"])
def test_a_missing_folder_is_an_error_until_it_is_forgotten(site, given):
    site.write("more/c", 2)
    site.build(site.folder / "a.pdb", site.folder / given)
    shutil.rmtree(site.folder / "more")
    with pytest.raises(InputError, match="more: this input folder is missing"):
        site.refresh(prune=True)
    assert "not among the store's inputs" in site.cli("refresh", "--forget", "/typo").stderr
    assert "path to forget is empty" in site.cli("refresh", "--forget", "").stderr
    assert list(site.refresh(forget=iter([site.folder / "more"])).missing) == ["c"]
    assert list(site.refresh().missing) == ["c"]


def test_each_build_keeps_its_ids_and_chains(site):
    site.write("more/c", 2, chains="AB")
    site.build(ids=iter(["late", "a"]))
    site.build(site.folder / "more", chains=iter(["B"]))
    site.write("late", 2)
    site.write("more/d", 3, chains="AB")
    site.write("more/a", 4, chains="B")
    report = site.refresh(prune=True)
    assert [failure.source for failure in report.failures] == [str(site.folder / "more/a.pdb")]
    table = open_store(site.store)
    assert "".join(table.chain.values) == "AA" + "BB" + "AAA" + "BBB"
    assert site.ids() == ["late", "c", "a", "d"]
    assert not site.refresh().published


def test_refresh_finishes_an_interrupted_first_build_whose_parts_gc_spares(site):
    def interrupt(stage, done, total):
        if stage == "Publishing":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        site.build(progress=interrupt)
    assert gc(site.store).files == 0
    min(site.store.glob("parts/spectra/*/*"), key=lambda p: p.stat().st_size).write_bytes(b"")
    assert summary(site.refresh()) == (["a"], ["a", "b"], [], [], 1)
    site.assert_holds("a", "b")


@pytest.mark.parametrize(
    "copy", ["cp -rL store copy", "mkdir copy; tar -cC store . | tar -xC copy"]
)
def test_a_copy_refreshes(built, tmp_path, copy):
    subprocess.run(copy, shell=True, cwd=tmp_path, check=True)
    shutil.rmtree(built.store)
    built.store = tmp_path / "copy"
    built.write("c", 2)
    assert summary(built.refresh()) == (["c"], ["c"], [], [], 2)
    assert xr.open_zarr(built.store / "current").sizes["atom"] == 10


def test_a_new_method_revision_solves_everything_again_or_nothing(
    built, monkeypatch, patch_workers
):
    def failing(prepare):
        return lambda positions, parameters: (
            prepare(positions, parameters) if len(positions) > 3 else 1 / 0
        )

    monkeypatch.setattr(definition, "WHL", replace(definition.WHL, revision=99))
    (built.folder / "a.pdb").unlink()
    patch_workers("prepare", failing)
    report = built.refresh()
    assert (report.computed_ids, report.withheld, report.version) == (["b"], ["a"], 1)
    patch_workers("prepare", lambda prepare: prepare)
    assert summary(built.refresh()) == (["a"], [], ["a", "b"], [], 2)
    assert open_store(built.store).attrs["method_revision"] == 99
    monkeypatch.undo()
    with pytest.raises(StoreError, match=r"revision 99 of the feature set .whl.*upgrade"):
        built.refresh()


def test_a_new_reader_revision_parses_every_file_again_and_computes_nothing(built, monkeypatch):
    monkeypatch.setattr("whl_dask.jobs.ingest.scanning.READER_REVISION", 99)
    report = built.refresh()
    assert (report.changed, report.computed_by_set) == (["a", "b"], {"whl": 0, "extras": 0})
    assert not built.refresh().published


def test_refresh_repairs_what_verify_finds(built):
    store, whole = built.store, open_store(built.store).compute()

    def assert_repaired(files, computed, version):
        result = built.cli("verify", "--json")
        assert (result.exit_code, len(json.loads(result.stdout)["damage"])) == (1, files)
        report = built.refresh()
        assert (report.computed_ids, report.failed, report.version) == (computed, 0, version)
        assert verify(store).ok
        xr.testing.assert_equal(open_store(store).compute(), whole)

    # Through Zarr, so that the chunk's own CRC is right and only the version's checksums tell.
    zarr.open_array(store / "current/eigenvalue")[0, 0] = 7
    (store / "current/proteins/source/c/0").unlink()
    assert_repaired(2, [], 2)
    shutil.rmtree(store / "parts")
    assert_repaired(6, [], 2)
    shutil.rmtree(store / "parts")
    shutil.rmtree((store / "current").resolve() / "betti0")
    (store / "current/chain/c/0").write_bytes(b"cut")
    assert_repaired(9, ["a", "b"], 3)

    shutil.rmtree(store / "parts/atoms")
    (store / "current/position/c/0/0").unlink()
    (built.folder / "a.pdb").unlink()
    result = built.cli("refresh", on_cluster=True)
    assert (result.exit_code, "can be published without a," in result.stderr) == (1, True)
    assert built.refresh(prune=True).removed == ["a"]
    built.assert_holds("b")


def test_a_sample_is_solved_again_with_the_exact_solver(built, patch_workers):
    def off_by(error):
        def wrap(solve):
            def wrapper(prepared, atoms):
                values = solve(prepared, atoms)
                values[[atom == 4 for atom in atoms], 1] /= 1 + error
                return values

            return wrapper

        return wrap

    def standing_in(prepare):
        """The reference solver plays the exact one, which would have to be compiled."""
        stand_in = {"exact": "reference"}
        return lambda positions, p: prepare(positions, replace(p, solver=stand_in[p.solver]))

    patch_workers("prepare", standing_in)
    patch_workers("solve", off_by(5e-4))
    result = built.cli("verify", "--sample", 100, on_cluster=True)
    assert result.exit_code == 0
    assert "in 8 atoms" in result.stdout
    assert "5.00e-04, within the tolerance of 0.001, at b, atom 4, mode 2" in result.stdout
    for error in (0.02, float("nan")):
        patch_workers("solve", off_by(error))
        result = built.cli("verify", "--sample", 8, on_cluster=True)
        assert (result.exit_code, "ABOVE" in result.stdout) == (1, True)
    twice = [verify(built.store, client=built.cluster.client, sample=2, seed=1) for _ in range(2)]
    assert twice[0] == twice[1]
    assert twice[0].sample.atoms == 2
