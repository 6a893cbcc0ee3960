"""Attached tables through build, refresh, the store and cv."""

import json
import shutil

import numpy as np
import pytest

from whl_dask import open_dataframe, open_store, refresh, verify
from whl_dask.errors import InputError
from whl_dask.jobs.cross_validate import cross_validate, plan_folds
from whl_dask.learn.settings import Settings


def test_a_table_is_stored_followed_and_learned_from(site, tmp_path):
    table, client = tmp_path / "scores.csv", site.cluster.client
    table.write_text("protein_id,residue_number,score\na,1,5\na,3,6\nb,2,7\nb,4,8\nc,1,9\n")
    run = site.cli("build", site.folder, "--table", table, *site.flags, "--json", on_cluster=True)
    notes = json.loads(run.stdout)["table_notes"]
    assert notes["a"] == "scores.csv: no row for 1 of the residues (ALA A2)"
    assert notes["c"] == "scores.csv: no input for its 1 rows"
    assert notes["a"] in run.stderr
    frame = open_dataframe(site.store).compute(scheduler="synchronous")
    assert frame.user_score.dropna().to_dict() == {0: 5, 2: 6, 4: 7, 6: 8}

    settings = Settings(features="whl+user", model="hist", folds=2, rows="paired")
    result = cross_validate(plan_folds(site.store, settings), client=client)
    assert result.plan.split.rows.tolist() == [0, 2, 4, 6]
    assert result.predicted.tolist() == [13, 13, 12, 12]  # Too few rows for more than a mean.

    assert not refresh(site.store, client=client).published
    table.write_text(table.read_text().replace("b,4,8", "b,4,-8"))
    shutil.rmtree(site.store / "parts/atoms")
    report = refresh(site.store, client=client)
    assert (report.computed, report.changed) == (0, ["b"])
    assert np.nanmin(open_store(site.store).user_score) == -8
    assert verify(site.store).ok

    # Neither a bad table nor a lost one is a reason to drop a protein.
    table.write_text(table.read_text().replace("b,4,-8", "b,4,?"))
    report = refresh(site.store, client=client, prune=True)
    assert (report.failed, report.removed) == (1, [])
    table.unlink()
    with pytest.raises(InputError, match=r"scores\.csv: cannot be read"):
        refresh(site.store, client=client, prune=True)

    assert site.build().changed == ["a", "b"]
    assert "user_score" not in open_store(site.store)
    assert not refresh(site.store, client=client).published
