"""A feature set fails for one protein alone, and never costs values that the store has."""

import asyncio
import json
import logging
import os
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from whl_dask import Variable, feature_set, gc, verify

VARIABLES = {"pair": "A vector", "rank": Variable("An integer", dtype="int16", fill=-7)}


def fussy(fault=None, sizes=(3,), **options):
    """A set that goes wrong for proteins of some sizes."""

    @feature_set(revision=1, variables=VARIABLES, **options)
    def picky(structure):
        count = len(structure.positions)
        values = {"pair": structure.positions[:, :2], "rank": np.arange(count)}
        return values | fault(count) if fault and count in sizes else values

    return picky


def raising(count):
    raise OSError("no luck\ntoday")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (raising, "OSError: no luck today"),
        (lambda n: {"pair": np.ones((n + 1, 2))}, "pair has shape (4, 2)"),
        (lambda n: {"pair": np.ones((n, 5))}, "pair has shape (3, 5), and must have shape (3, 2)"),
        (lambda n: os._exit(1), "workers kept dying"),
    ],
    ids=["raises", "rows", "width", "kills"],
)
def test_a_failure_leaves_fill_values_and_is_tried_again(site, caplog, fault, cause):
    site.cluster.client.run_on_scheduler(
        lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0)
    )
    site.write("c", 2)
    with caplog.at_level(logging.WARNING, "whl_dask"):
        report = site.build(features=["whl", fussy(fault)])
    (failure,) = report.failures
    assert (report.failed, failure.protein_id, failure.feature_set) == (1, "a", "picky")
    assert f"a.pdb: the feature set 'picky' failed for a: {cause}" in failure.message
    assert failure.message in caplog.messages
    site.assert_holds("a", "b", "c")
    table = site.table()
    assert table["rank"].values.tolist() == [-7, -7, -7, 0, 1, 2, 3, 4, 0, 1]
    assert table.pair.isnull().all("pair_component").values.tolist() == [True] * 3 + [False] * 7
    assert verify(site.store).ok
    assert "no values for a" in site.cli("info").stdout

    again = site.refresh(features=fussy(fault))
    assert ([each.protein_id for each in again.failures], again.published) == (["a"], False)
    assert site.refresh(features=fussy()).computed_by_set == {"whl": 0, "picky": 1}
    assert (site.table()["rank"].values[:3].tolist(), site.lacking()) == ([0, 1, 2], {})
    site.cluster.client.wait_for_workers(2, timeout=300)


@pytest.mark.parametrize("kind", [BaseException, KeyboardInterrupt, asyncio.CancelledError])
def test_any_kind_of_exception_is_a_failure(site, kind):
    def throw(count):
        raise kind("panic")

    (failure,) = site.build(features=fussy(throw), parameters=None).failures
    assert f"failed for a: {kind.__name__}: panic" in failure.message


def test_cv_says_which_of_its_sets_failed(site):
    site.build(features=["geometry", fussy(raising)], parameters=None)
    for features, is_told in (("picky", True), ("geometry", False)):
        run = site.cli(
            "cv", "--features", features, "--folds", 2, "--model", "hist", on_cluster=True
        )
        assert (run.exit_code, "'picky' failed for 1 of the" in run.stderr) == (0, is_told)


def test_pruning_empties_no_set(site):
    site.build(features=fussy(), parameters=None)
    report = site.refresh(features=replace(fussy(raising, (3, 5)), revision=2), prune=True)
    assert (report.withheld, report.published, site.lacking()) == (["a", "b"], False, {})


def test_a_set_that_failed_everywhere_takes_its_shape_later(site):
    assert site.build(features=fussy(raising, (3, 5)), parameters=None).failed == 2
    assert site.table().pair.isnull().all()
    assert site.refresh(features=fussy()).failed == 0
    np.testing.assert_array_equal(site.table().pair, site.table().position[:, :2])


def test_a_changed_file_keeps_its_old_rows_while_a_set_fails_for_it(site):
    site.build(features=["geometry", fussy()], parameters=None)
    before = site.table()
    site.write("a", 4)
    site.write("c", 2)
    report = site.refresh(features=fussy(raising, (4,)))
    assert (report.failed, report.added, report.changed) == (1, ["c"], [])
    xr.testing.assert_equal(site.table().isel(atom=slice(8)), before)
    gc(site.store)
    assert site.refresh(features=fussy()).computed_by_set == {"geometry": 0, "picky": 1}
    assert site.table().sizes["atom"] == 4 + 5 + 2


def test_a_renamed_file_keeps_its_old_id_while_a_set_fails_for_it(site):
    site.build(features=fussy(), parameters=None)
    (site.folder / "a.pdb").rename(site.folder / "z.pdb")
    report = site.refresh(features=fussy(raising))
    assert (report.failed, report.renamed, report.published) == (1, {}, False)
    assert site.refresh(features=fussy()).renamed == {"a": "z"}


def test_a_revision_that_fails_withholds_the_version_until_it_is_pruned(site):
    site.build(features=fussy(), parameters=None)
    revised = replace(fussy(raising), revision=2)
    report = site.refresh(features=revised)
    assert (report.withheld, report.published) == (["a"], False)
    assert site.table()["rank"].values[:3].tolist() == [0, 1, 2]
    report = site.refresh(features=revised, prune=True)
    assert (report.computed_by_set, site.lacking()) == ({"picky": 0}, {"a": ["picky"]})


def test_without_its_file_a_protein_gains_the_sets_that_the_store_can_feed(site):
    site.build(features="whl")
    (site.folder / "a.pdb").unlink()
    result = site.cli("refresh", "--features", "geometry,extras", "--json", on_cluster=True)
    assert json.loads(result.stdout)["computed_by_set"] == {"whl": 0, "geometry": 2, "extras": 1}
    assert (result.exit_code, site.lacking()) == (1, {"a": ["extras"]})
    assert "'extras' failed for a: it needs the protein's file" in result.stderr
    # A build answers only for its own inputs.
    assert site.build(site.write("c", 2)).failed == 0
    assert site.lacking() == {"a": ["extras"]}


def test_blocks_of_one_protein_must_agree_in_shape(site):
    @feature_set(revision=1, variables={"x": ""}, prepare=lambda structure: None, block=3)
    def ragged(prepared, residues):
        return {"x": np.ones((len(residues), len(residues)))}

    (failure,) = site.build(features=ragged, parameters=None).failures
    assert (failure.protein_id, site.table().x.shape) == ("b", (8, 3))


def test_giving_up_one_proteins_blocks_loses_no_result_of_another(site):
    """Dask fetches the results that finish together in one request."""

    @feature_set(revision=1, variables={"x": ""}, prepare=lambda s: len(s.positions), block=1)
    def odd(atoms, residues):
        if atoms % 2 and residues.start == 3:
            raise ValueError("odd")
        return {"x": [atoms]}

    for atoms in range(6, 22):
        site.write(f"p{atoms}", atoms)
    report = site.build(features=odd, parameters=None)
    assert (report.failed, report.computed_by_set) == (9, {"odd": 9})
