"""From a real, tiny store to a model, a prediction and a page."""

import gzip
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from other_readers import DEMO

import whl_dask
from whl_dask.errors import ParameterError
from whl_dask.jobs.cross_validate import cross_validate, plan_folds
from whl_dask.learn import training
from whl_dask.learn.settings import Settings
from whl_dask.report import figures

HOSTILE = "<img src=x onerror=alert(1)>&蛋白"

#: Uses the page as a reader would, and leaves what it saw in the title.
READER = """<script>
const picture = (id) => element(id).toDataURL();
const changes = (id, action) => { const old = picture(id); action(); return picture(id) !== old; };
const send = (id, kind, facts) => element(id).dispatchEvent(new PointerEvent(kind, facts));
const painted = (colour) => {
  const canvas = element("profile"), hex = (x) => x.toString(16).padStart(2, "0");
  const pixels = canvas.getContext("2d").getImageData(0, 30, canvas.width, canvas.height).data;
  const at = (k) => `#${hex(pixels[k])}${hex(pixels[k + 1])}${hex(pixels[k + 2])}`;
  return pixels.some((_, k) => k % 4 === 0 && at(k) === colour);
};
const box = element("profile").getBoundingClientRect();
document.title = encodeURIComponent(JSON.stringify({
  ids: [...element("protein").options].map((option) => option.text),
  chosen: changes("profile", () => {
    element("protein").selectedIndex = Math.min(1, proteins.length - 1);
    choose();
  }),
  turned: changes("view", () => send("view", "pointermove", { buttons: 1, movementX: 50 })),
  pointed: changes("view", () => send("profile", "pointermove", { clientX: box.right - 20 })),
  residue: element("residue").textContent,
  colours: Object.values({ BAND, ...MARKS }).filter(painted),
  images: document.images.length,
}));
</script>"""


@pytest.fixture(scope="module")
def built(make_site, cluster, tmp_path_factory):
    site = make_site(tmp_path_factory.mktemp("learn"), cluster)
    for name, atoms in (("a", 4), ("b", 5), (HOSTILE, 6)):
        site.write(name, atoms, b=3.0 * atoms)
    site.build(ids=["a", "b", HOSTILE])
    return site


@pytest.fixture(scope="module")
def page(built):
    for modes in (1, 2, 3):
        plan = plan_folds(built.store, Settings(model="ranked", folds=2, modes=modes, level="atom"))
        cross_validate(plan, client=built.cluster.client)
    out = built.store.with_name("page.html")
    assert built.cli("report", "--out", out).exit_code == 0
    return out


def test_a_trained_model_treats_a_file_and_its_stored_rows_alike(built, monkeypatch):
    monkeypatch.setitem(training.RECIPE, "most_epochs", 2)
    # The first choice is made to fail, so that the model reads spectra.
    scores = training._curves
    monkeypatch.setattr(
        training,
        "_curves",
        lambda examples, *rest: (
            scores(examples, *rest) + 9 * ("spectra.band_0" in examples.scaling.columns)
        ),
    )
    model = built.store.with_name("model.json.gz")
    report = json.loads(built.cli("train", "--out", model, "--json").stdout)
    assert (report["training"]["atoms"], report["training"]["spectra"]) == (15, True)
    stored = whl_dask.read_protein(built.store, "b")
    np.testing.assert_allclose(
        whl_dask.predict(built.folder / "b.pdb", model=model).flexibility,
        whl_dask.predict(stored, model=model).flexibility,
        atol=1e-4,
    )
    other = stored.assign_attrs(parameters=stored.attrs["parameters"] | {"spacing": 1.0})
    with pytest.raises(ParameterError, match=r"made with spacing 2\.5, not 1\.0"):
        whl_dask.predict(other, model=model)
    assert "name of a structure file" in built.cli("train", "--out", built.folder / "a.pdb").stderr


def test_a_model_that_reads_no_spectra_takes_rows_with_any_or_none(built):
    model = Path(__file__).parents[1] / "learn/model-format-1.json.gz"
    stored = whl_dask.read_protein(built.store, "b")
    expected = whl_dask.predict(built.folder / "b.pdb", model=model)
    for rows in (stored, stored.drop_vars(["eigenvalue", "betti0"]).assign_attrs(parameters={})):
        np.testing.assert_allclose(
            whl_dask.predict(rows, model=model).flexibility, expected.flexibility, atol=1e-4
        )
    with pytest.raises(ParameterError, match="has the feature set extras"):
        whl_dask.predict(stored.drop_vars("phi"), model=model)


def test_the_spectra_can_be_left_out(built, monkeypatch):
    monkeypatch.setitem(training.RECIPE, "most_epochs", 2)
    model = built.store.with_name("quick.JSON.GZ")
    assert built.cli("train", "--out", model, "--no-spectra").exit_code == 0
    content = json.loads(gzip.decompress(model.read_bytes()))
    assert {choice["spectra"] for choice in content["training"]["tried"]} == {False}
    assert not [name for name in content["profile"]["scaling"]["columns"] if "spectra" in name]
    assert (
        plan_folds(built.store, Settings(model="predictor", modes=0, folds=3)).settings.modes == 0
    )


def test_the_extra_features_need_more_than_a_trace(built):
    with pytest.raises(ParameterError, match="needs full-atom files or an attached table"):
        plan_folds(built.store, Settings(features="consensus", folds=2))


def test_the_page_holds_the_scores_and_needs_nothing_else(built, page):
    text = page.read_text(encoding="utf-8")
    (kept,) = (r for r in whl_dask.list_results(built.store) if r.settings["modes"] == 3)
    assert re.search(rf"0\.842</td><td>150</td>\s*<td><b>{kept.scores['pcc']:.3f}<", text)
    assert re.findall(r'(?:src|href)="(\w+):', text) == ["data"] * 3
    assert "<img src=x" not in text
    profiles = json.loads(re.search(r'type="application/json">(.*?)</script>', text)[1])
    assert [profile["id"] for profile in profiles] == ["a", "b", HOSTILE]
    assert profiles[1]["observed"] == [-1.41, -0.71, 0, 0.71, 1.41]


def test_without_scores_the_shipped_model_gives_the_profiles(make_site, cluster, tmp_path):
    site = make_site(tmp_path, cluster)
    site.write("a", 5)
    site.build()
    plan = plan_folds(site.store, Settings(model="wcn", folds=2, level="atom"))
    cross_validate(plan, client=cluster.client)
    assert site.cli("report", "--out", tmp_path / "page.html").exit_code == 0
    text = (tmp_path / "page.html").read_text(encoding="utf-8")
    (profile,) = json.loads(re.search(r'type="application/json">(.*?)</script>', text)[1])
    expected = whl_dask.predict(site.folder / "a.pdb").flexibility
    np.testing.assert_allclose(profile["predicted"], expected, atol=0.006)
    assert "<td>wcn</td><td>own</td><td>–</td>" in text


def read_in_a_browser(page, tmp_path, reader=READER):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("this test needs Chromium")
    copy = tmp_path / "copy.html"
    copy.write_bytes(page.read_bytes().replace(b"</body>", reader.encode()))
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    options = ["--headless", *as_root, f"--user-data-dir={tmp_path}", *offline]
    command = [browser, *options, "--virtual-time-budget=5000", "--dump-dom", copy.as_uri()]
    dom = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout.decode()
    return json.loads(unquote(re.search("<title>(.*)</title>", dom)[1]))


def test_the_page_of_a_prediction_works_in_a_browser(tmp_path):
    source = shutil.copy(DEMO / "5PTI.cif.gz", tmp_path / f"{HOSTILE}.cif.gz")
    result = whl_dask.predict(source, tmp_path / "page.html").isel(atom=-2)
    assert re.findall(r'(?:src|href)="(\w+):', (tmp_path / "page.html").read_text()) == ["data"]
    seen = read_in_a_browser(tmp_path / "page.html", tmp_path)
    low, high = (
        f"{result[f'flexibility_{end}'].item():.2f}".rstrip("0").rstrip(".")
        for end in ("low", "high")
    )
    assert re.match(rf"GLY A 57, observed .*, alone .*80% from {low} to {high}", seen["residue"])
    assert (seen["ids"], seen["images"], seen["turned"], seen["pointed"]) == (
        [HOSTILE],
        0,
        True,
        True,
    )
    assert set(seen["colours"]) >= {"#fed7aa", "#7c3aed", "#ca8a04", "#2563eb"}


def test_a_page_that_gets_its_size_late_is_drawn(tmp_path):
    """As in a notebook's frame."""
    page = tmp_path / "page.html"
    whl_dask.predict(DEMO / "5PTI.cif.gz", page)
    page.write_bytes(page.read_bytes().replace(b"<body>", b'<body style="display: none">'))
    reader = """<script>
    document.body.style.display = "";
    new ResizeObserver(() => { document.title = element("view").width; }).observe(element("view"));
    </script>"""
    assert read_in_a_browser(page, tmp_path, reader) > 100


def test_the_lightest_cell_of_the_density_stands_out_from_white():
    values = np.random.default_rng(0).normal(size=500)
    for axes in figures.scatter_figure(values, values[::-1], [slice(500)]).axes:
        lightest = np.array(axes.collections[0].get_cmap()(0.0)[:3])
        luminance = lightest**2.2 @ [0.2126, 0.7152, 0.0722]
        assert 1.05 / (luminance + 0.05) > 1.8


def test_the_page_works_in_a_browser(page, tmp_path):
    seen = read_in_a_browser(page, tmp_path)
    del seen["colours"]
    assert seen.pop("residue").startswith("ALA A 5, observed 1.41, predicted ")
    assert seen == {
        "ids": ["a", "b", HOSTILE],
        "chosen": True,
        "turned": True,
        "pointed": True,
        "images": 2,
    }
