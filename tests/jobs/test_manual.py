"""The examples of the tutorial and of the other pages of the manual."""

import re
import shlex
import sys
import textwrap
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.spatial.distance import pdist, squareform

import whl_dask
from whl_dask.cli import main
from whl_dask.features import registry

ROOT = Path(__file__).parents[2]


def examples(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(r"^ *```(\w+)\n(.*?)^ *```", text, re.DOTALL | re.MULTILINE)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    (tmp_path / "whl_dask").mkdir()
    (tmp_path / "whl_dask/demo_data").symlink_to(ROOT / "whl_dask/demo_data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    with dask.config.set(scheduler="synchronous"):
        yield tmp_path


def test_the_tutorial(clone, cluster):
    for language, code in examples("tutorial.md"):
        if "@whl_dask.feature_set" in code:
            (clone / "my_features.py").write_text(code)
        elif language == "python":
            exec(code, {})
        for words in map(shlex.split, code.splitlines() if language == "sh" else []):
            where = [] if words[1] == "info" else ["--scheduler", cluster.address]
            result = CliRunner().invoke(main, [*words[1:], *where], catch_exceptions=False)
            assert result.exit_code == 0, result.stderr
    results = whl_dask.list_results("tutorial-store", version=2)
    assert [each.settings["features"] for each in results] == [
        "radial",
        "geometry",
        "geometry+radial",
    ]
    assert results[0].scores["pcc_within"] > 0


def test_the_page_on_the_fields(clone, cluster):
    (_, python), (_, shell) = examples("fields.md")
    exec(python, {})
    for words in map(shlex.split, shell.splitlines()):
        result = CliRunner().invoke(main, [*words[1:], "--scheduler", cluster.address])
        assert result.exit_code == 0, result.stderr
    assert whl_dask.list_results("fields-store")[0].scores["pcc_within"] > 0.2


def test_the_page_on_feature_sets(clone, cluster, monkeypatch):
    for name in ("build", "refresh"):
        monkeypatch.setitem(
            vars(whl_dask), name, partial(getattr(whl_dask, name), client=cluster.client)
        )
    names = {"__name__": "__main__"}
    for language, code in examples("feature-sets.md"):
        if language == "python":
            exec(code, names)
    assert names["report"].computed_by_set == {"geometry": 0, "heights": 0, "far": 0, "gaps": 5}
    protein = whl_dask.read_protein("STORE", "5PTI")
    assert (protein.far_neighbours > protein.neighbours).all()
    distances = squareform(pdist(protein.position))
    np.testing.assert_allclose(protein.gap, np.sort(distances)[:, 1], rtol=1e-6)
    np.testing.assert_allclose(
        protein.offset.sel(offset_component="z"), protein.height - protein.height.mean()
    )


def test_a_built_in_set_is_one_module_and_one_line(site, clone, monkeypatch):
    ((_, code),) = examples("architecture.md")
    (clone / "new_definition.py").write_text(textwrap.dedent(code))
    monkeypatch.syspath_prepend(clone)
    monkeypatch.setitem(registry.BUILT_IN, "heights", "new_definition:HEIGHTS")
    site.cluster.client.upload_file(str(clone / "new_definition.py"))
    assert site.build(features="heights", parameters=None).computed_by_set == {"heights": 2}
    np.testing.assert_array_equal(site.table().height, 0.3)
    assert "heights, revision 1" in CliRunner().invoke(main, ["features"]).stdout
