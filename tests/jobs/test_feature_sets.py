"""Choosing, adding and dropping feature sets, on workers that can import no user's code."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import whl_dask
from whl_dask import Variable, feature_set, open_dataframe, read_structure
from whl_dask.cli import main
from whl_dask.errors import ParameterError, StoreError
from whl_dask.jobs.cross_validate import cross_validate, plan_folds
from whl_dask.learn.settings import Settings

MODULE = """
import pathlib, whl_dask
from my_helpers import lengthwise

pathlib.Path(__file__).with_name("imported").touch()

@whl_dask.feature_set(revision=1, variables={"reach": "Distance along x"})
def reaches(structure, scale=1.0):
    return {"reach": scale * lengthwise(structure.positions)}
"""

REACH = 3.3 * np.array([1, 2, 3, 1, 2, 3, 4, 5])


@feature_set(revision=1, variables={"x": "Distance along x", "offset": "From the first residue"})
def placed(structure, scale=1.0):
    return {
        "x": scale * structure.positions[:, 0],
        "offset": structure.positions - structure.positions[0],
    }


def forget_modules():
    for name in ("my_sets", "my_helpers"):
        sys.modules.pop(name, None)


@pytest.fixture
def code(tmp_path, monkeypatch):
    """The working directory, with a user's module in it."""
    folder = tmp_path / "code"
    folder.mkdir()
    (folder / "my_sets.py").write_text(MODULE)
    (folder / "my_helpers.py").write_text("def lengthwise(positions): return positions[:, 0]")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield folder
    forget_modules()


def test_a_new_store_gets_exactly_the_sets_that_are_asked_for(site):
    report = site.build(features=["geometry", placed], parameters=None)
    assert (report.computed, report.reused, report.computed_ids) == (0, 0, [])
    assert report.computed_by_set == {"geometry": 2, "placed": 2}
    table = xr.open_zarr(site.store / "current", chunks=None)
    assert set(table.data_vars) == {"b_factor", "position", "geometry", "x", "offset"}
    np.testing.assert_allclose(table.x, REACH)
    assert table.offset.dims == ("atom", "offset_component")
    assert table.x.attrs == {
        "description": "Distance along x",
        "units": "",
        "feature_set": "placed",
    }
    assert (table.attrs["parameters"], list(json.loads(table.attrs["feature_sets"]))) == (
        {},
        ["geometry", "placed"],
    )

    frame = open_dataframe(site.store).compute(scheduler="synchronous")
    np.testing.assert_array_equal(frame["placed.x"], frame["x"])
    np.testing.assert_array_equal(frame["offset_2"], table.offset[:, 1])
    np.testing.assert_array_equal(frame["geometry_size"], table.geometry.sel(descriptor="size"))
    out = site.store.with_name("out")
    assert site.cli("export", "--out", f"{out}.csv").exit_code == 0
    assert '"offset_3"' in out.with_suffix(".csv").read_text()
    assert site.cli("report", "--out", f"{out}.html").exit_code == 0
    assert "<td>placed</td><td>1</td><td>x, offset</td>" in out.with_suffix(".html").read_text()
    assert "holds no spectra" in site.cli("export", "--out", f"{out}.csv", "--modes", 1).stderr
    assert "no spectra to sample" in site.cli("verify", "--sample", 1, on_cluster=True).stderr
    assert "can give: geometry, placed" in site.cli("cv").stderr


def test_sets_are_added_revised_and_dropped_one_at_a_time(site):
    site.build()
    before = site.table()
    added = site.build(site.folder / "a.pdb", features=["geometry", placed])
    assert added.computed_by_set == {"whl": 0, "extras": 0, "geometry": 2, "placed": 2}
    xr.testing.assert_equal(site.table()[list(before)], before)

    revised = replace(placed, revision=2)
    nothing = dict.fromkeys(added.computed_by_set, 0)
    assert site.refresh(features=revised, dry_run=True).computed_by_set == nothing | {"placed": 2}
    assert site.refresh(features=revised).computed_by_set == nothing | {"placed": 2}
    site.write("a", 3, b=50)
    assert site.refresh(features=revised).computed_by_set == nothing | {"placed": 1}

    dropped = site.cli("refresh", "--drop-features", "placed,whl", "--json", on_cluster=True)
    assert json.loads(dropped.stdout)["computed_by_set"] == {"extras": 0, "geometry": 0}
    assert not {"x", "eigenvalue", "mode"} & set(site.table().variables)
    assert "x" in whl_dask.open_store(site.store, 4)
    assert not site.refresh().published
    assert (
        "no feature set 'whl'; it has: extras, geometry"
        in site.cli("refresh", "--drop-features", "whl").stderr
    )
    # Its parts are still there, and the flags apply anew.
    assert site.build(features="whl").computed == 0
    site.assert_holds("a", "b")


def test_other_parameters_need_a_second_name(site):
    site.build(features=["whl", placed.using(scale=2)])
    before = site.snapshot()
    for features, difference in (
        ("whl(modes=2)", "modes 3, not 2"),
        (placed.using(scale=3), "2.0, not 3.0"),
    ):
        with pytest.raises(StoreError, match=f"{difference}.*second name"):
            site.build(features=features, parameters=None)
    assert site.snapshot() == before
    assert not site.build(features=placed).published

    report = site.build(features=["few=whl(modes=2)", placed.named("unit")])
    assert report.computed_by_set == {"whl": 0, "placed": 0, "few": 2, "unit": 2}
    table = site.table()
    np.testing.assert_allclose([table.x, 2 * table.unit_x], [2 * REACH] * 2)
    assert table.few_eigenvalue.dims == ("atom", "few_mode")
    np.testing.assert_allclose(table.few_eigenvalue, table.eigenvalue[:, :2], rtol=1e-6)
    columns = open_dataframe(site.store, modes=1).columns
    assert [name for name in columns if "eigenvalue" in name] == [
        "eigenvalue_1",
        "few_eigenvalue_1",
    ]
    assert plan_folds(site.store, Settings(features="few+unit", folds=2)).settings.modes == 2


@pytest.mark.parametrize(
    "name", ["phi", "PHI", "b_factor", "mode", "resolution", "proteins", "user_score"]
)
def test_a_clash_is_refused_before_any_work(site, tmp_path, name):
    @feature_set(revision=1, variables={name: ""})
    def mine(structure):
        raise AssertionError

    (tmp_path / "a.csv").write_text("residue_number,other\n1,2\n")
    with pytest.raises(ParameterError, match=f"(?i)'{name}' is a name of both"):
        site.build(features=["whl", "extras", mine], tables=tmp_path / "a.csv")
    assert not site.store.exists()


def test_what_is_not_a_set_is_refused(site):
    for features, cause in (
        ([read_structure], "read_structure is not decorated"),
        ([placed.named("extras")], "the name 'extras' is taken"),
        ([placed, placed.using(scale=2)], "two different feature sets are called 'placed'"),
        ("tables", "needs a table"),
    ):
        with pytest.raises(ParameterError, match=cause):
            site.build(features=features)
    assert not site.store.exists()


def test_a_set_can_work_in_blocks_after_a_set_up(site, tmp_path):
    def set_up(structure, power=1):
        with open(tmp_path / "log", "a") as log:
            log.write(f"{structure.protein_id} ")
        return structure.positions[:, 0] ** power

    @feature_set(revision=1, variables={"square": "", "first": ""}, prepare=set_up, block=2)
    def blockwise(prepared, residues):
        return {"square": prepared[residues], "first": [residues.start] * len(residues)}

    site.build(features=blockwise.using(power=2), parameters=None)
    np.testing.assert_allclose(site.table().square, REACH**2)
    assert site.table()["first"].values.tolist() == [0, 0, 2, 0, 0, 2, 2, 4]
    assert sorted((tmp_path / "log").read_text().split()) == ["a", "b"]


def test_a_module_is_imported_to_compute_and_never_to_read(site, code, tmp_path):
    assert (
        site.cli(
            "build", site.folder, "--features", "my_sets:reaches(scale=2)", on_cluster=True
        ).exit_code
        == 0
    )
    np.testing.assert_allclose(site.table().reach, 2 * REACH)
    forget_modules()
    (code / "imported").unlink()
    assert (
        site.cli(
            "cv", "--features", "reaches", "--folds", 2, "--model", "hist", on_cluster=True
        ).exit_code
        == 0
    )
    for command in (["info"], ["verify"], ["gc"], ["export", "--out", tmp_path / "all.csv"]):
        assert site.cli(*command).exit_code == 0
    assert not (code / "imported").exists()

    (code / "my_sets.py").write_text(
        MODULE.replace("revision=1", "revision=2").replace("scale *", "-scale *")
    )
    assert site.refresh().computed_by_set == {"reaches": 2}
    np.testing.assert_allclose(site.table().reach, -2 * REACH)


def test_a_new_default_needs_a_new_revision(site, code):
    site.build(features="my_sets:reaches", parameters=None)
    for revision, scale in ((1, 1), (2, 5)):
        forget_modules()
        (code / "my_sets.py").write_text(
            MODULE.replace("=1.0", "=5.0").replace("=1,", f"={revision},")
        )
        notes = site.refresh().notes
        assert ["increment its revision" in note for note in notes] == [True] * (revision == 1)
        np.testing.assert_allclose(site.table().reach, scale * REACH)


@pytest.mark.parametrize("rest", [None, "def reaches(structure): open('called', 'w')", "1 / 0"])
def test_a_set_that_cannot_be_found_keeps_its_values(site, code, rest):
    site.build(features="my_sets:reaches", parameters=None)
    forget_modules()
    (code / "my_sets.py").write_text(rest) if rest else (code / "my_sets.py").unlink()
    result = site.cli("refresh", on_cluster=True)
    assert (result.exit_code, "No change" in result.stdout) == (0, True)
    assert "'reaches' cannot be found, and keeps its stored values" in result.stderr
    site.write("c", 2)
    result = site.cli("refresh", on_cluster=True)
    assert (result.exit_code, "failed for c: its code cannot be found" in result.stderr) == (
        1,
        True,
    )
    np.testing.assert_allclose(site.table().reach, [*REACH, np.nan, np.nan])
    assert not (code / "called").exists()


def test_an_installed_package_can_offer_a_set(site, code, monkeypatch):
    (code / "mine-1.dist-info").mkdir()
    (code / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    entries = "[whl_dask.feature_sets]\nreaches = my_sets:reaches\nbroken = nowhere:f\nwhl = a:b\n"
    (code / "mine-1.dist-info/entry_points.txt").write_text(entries)
    monkeypatch.syspath_prepend(code)
    monkeypatch.chdir("/")
    listing = CliRunner().invoke(main, ["features", "--json"])
    sets = {each["name"]: each for each in json.loads(listing.stdout)["feature_sets"]}
    built_in = ["whl", "extras", "geometry", "tables", "fields", "residue_graph", "flexibility"]
    assert list(sets) == [*built_in, "reaches"]
    assert (sets["reaches"]["parameters"], sets["whl"]["variables"]["eigenvalue"]["shape"]) == (
        {"scale": 1},
        [150],
    )
    assert "'whl' hides an installed one" in listing.stderr
    assert "'broken' cannot be used" in listing.stderr
    assert "    reach  " in CliRunner().invoke(main, ["features", "reaches"]).stdout
    assert site.build(features="reaches", parameters=None).computed_by_set == {"reaches": 2}
    assert site.refresh().notes == []


def test_a_script_needs_no_client_and_no_main_guard(site, tmp_path):
    (tmp_path / "script.py").write_text(
        "import whl_dask\n"
        "@whl_dask.feature_set(revision=1, variables={'reach': ''})\n"
        "def reaches(structure): return {'reach': structure.positions[:, 0]}\n"
        "print(whl_dask.build('in', 'store', features=[reaches], workers=1).computed_by_set)\n"
        "print(whl_dask.refresh('store', quick=True).notes)\n"
    )
    run = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (run.stdout, run.stderr) == ("{'reaches': 2}\n[]\n", "")
    np.testing.assert_allclose(site.table().reach, REACH)
    assert "defined in a notebook, a script" in site.refresh().notes[0]


def test_workers_parse_and_need_not_see_the_files(site, monkeypatch):
    def hide(stage, done, total):
        if stage == "Reading files" and done and site.folder.exists():
            site.folder.rename(site.folder.with_name("hidden"))

    expected = read_structure(site.folder / "b.pdb").positions
    monkeypatch.delattr("whl_dask.jobs.ingest.parsing.parse_structure")
    assert site.build(progress=hide).failed == 0
    np.testing.assert_array_equal(site.table().position[3:], expected)


def test_cv_reads_any_union(site):
    @feature_set(revision=1, variables={"cheat": Variable("", shape=())}, reads=["b_factors"])
    def leak(structure):
        return {"cheat": structure.b_factors}

    # Of one shape and with opposite profiles, so that only the leak can predict them.
    for name, b, step in (("a", 10, 0.5), ("b", 40, -0.5)):
        site.write(name, 60, b=b, b_step=step)
    site.build(features=["geometry", placed, leak], parameters=None)

    def score(features):
        plan = plan_folds(
            site.store, Settings(features=features, model="hist", level="atom", folds=4)
        )
        return cross_validate(plan, client=site.cluster.client).scores.pcc

    assert score("placed+geometry") < 0.3
    assert score("placed+leak+geometry") > 0.9
    assert site.cli("report", "--out", site.store.with_name("page.html")).exit_code == 0
