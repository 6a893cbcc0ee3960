"""A store on S3, against servers on this machine."""

import os
from pathlib import Path

import fsspec
import pytest
import s3_servers
import xarray as xr

from whl_dask import gc, open_store, refresh, verify
from whl_dask.errors import StoreError
from whl_dask.store.format.location import Location
from whl_dask.store.write.writer import open_writer


@pytest.fixture(scope="module", params=s3_servers.SERVERS)
def cluster(start_cluster, tmp_path_factory, request):
    if not s3_servers.is_installed(request.param):
        pytest.skip(f"{request.param} is not installed")
    with s3_servers.serving(request.param, tmp_path_factory.mktemp("s3")) as variables:
        cluster = start_cluster(**variables)
        yield cluster
        cluster.stop()


@pytest.mark.slow
def test_build_refresh_repair_and_gc(site):
    site.store, s3 = "s3://bucket/my store", fsspec.filesystem("s3")
    s3.pipe_file("bucket/my store 2/keep", b"")
    assert site.build().computed == 2
    pinned = open_store(site.store)
    values = pinned.compute()
    site.write("b", 4)
    s3.rm_file(s3.find("bucket/my store/parts/atoms")[0])
    assert len(verify(site.store).damage) == 1
    report = refresh(site.store, client=site.cluster.client)
    assert (report.computed_ids, report.version) == (["b"], 2)
    xr.testing.assert_identical(pinned.compute(), values)

    assert gc(site.store).removed == [1]
    assert verify(site.store).ok
    site.assert_holds("a", "b")
    kinds = sorted(name.split("/")[3] for name in s3.find("bucket/my store/parts"))
    assert kinds == ["atoms", "atoms", "extras", "extras", "spectra", "spectra"]
    assert s3.exists("bucket/my store 2/keep")
    manual = (Path(__file__).parents[2] / "docs/store.md").read_text(encoding="utf-8")
    example = manual.partition("## On S3")[2].partition("```python")[2].partition("```")[0]
    names = {}
    exec(example.replace("s3://bucket/store", site.store), names)
    plain = names["atoms"]
    assert plain.eigenvalue.values.tolist() == open_store(site.store).eigenvalue.values.tolist()
    with pytest.raises(FileExistsError):
        Location.of(site.store).create("log/000002.json", b"")


def test_one_writer_at_a_time_and_only_to_a_store(site):
    site.store = "s3://bucket/busy"
    with open_writer(Location.of(site.store)):
        output = site.cluster.command("build", site.folder, "--store", site.store)
    assert f"another process is writing to {site.store} (process {os.getpid()} on" in output

    site.store = "s3://bucket"
    with pytest.raises(StoreError, match="not a whl-dask store"):
        site.build()
    site.store = "s3://no-such-bucket/store"
    result = site.cli("build", site.folder, on_cluster=True)
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)
    assert site.store in result.stderr
