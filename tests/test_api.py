"""The public names are all listed, are seen by type checkers, and work as the examples say."""

import ast
import doctest
import inspect
import re
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import whl_dask
from whl_dask.demo_data import unpack

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs/api.md"

#: What the first release offered. Names are only ever added here.
RELEASED = {
    "": "Parameters WhlError build connect gc list_results open_dataframe open_store predict "
    "read_protein read_structure refresh spectra train verify",
    ".errors": "WhlError ParameterError InputError StoreError ConvergenceError",
    ".hodge": "Manifold Operators from_array from_points manifold",
    ".store": "open_proteins open_store",
    ".cli": "main",
    ".jobs.cluster": "Stage connect map_unordered no_progress one_blas_thread peak_memory "
    "reporting_loss thread_count",
    ".jobs.cross_validate": "Plan Result cross_validate plan_folds recall",
    ".jobs.pipeline": "PipelineReport check_pipeline load_pipeline run_pipeline",
    ".learn.settings": "Settings",
}


@pytest.mark.parametrize("suffix", RELEASED)
def test_released_names_stay_and_every_public_name_is_in_the_reference(suffix):
    module = import_module(f"whl_dask{suffix}")
    assert all(hasattr(module, name) for name in RELEASED[suffix].split())
    members = inspect.getmembers(module, lambda m: inspect.isfunction(m) or inspect.isclass(m))
    own = {name for name, m in members if m.__module__ == module.__name__ and name[0] != "_"}
    listed = re.findall(r"`(?:[\w.]+\.)?(\w+)[`(]", REFERENCE.read_text(encoding="utf-8"))
    assert own.union(getattr(module, "__all__", ())) <= set(listed)


def test_type_checkers_are_shown_the_objects_that_python_gives():
    tree = ast.parse(inspect.getsource(whl_dask))
    (branch,) = (node for node in tree.body if isinstance(node, ast.If))
    shown = {alias.name: node.module for node in branch.body for alias in node.names}
    assert shown.keys() == {*whl_dask.__all__, "hodge"} - {"__version__"}
    for name, module in shown.items():
        assert getattr(whl_dask, name) is getattr(import_module(module), name)


def test_the_examples_of_the_reference(tmp_path, monkeypatch):
    monkeypatch.chdir(unpack(tmp_path / "demo").parent)
    # The example of fetch must find its file. If it ever does not, no request may go out.
    monkeypatch.delattr("whl_dask.jobs.fetch.service.Service.get")
    with threadpool_limits(1):
        results = doctest.testfile(str(REFERENCE), module_relative=False, encoding="utf-8")
    assert (results.failed, results.attempted > 30) == (0, True)


@pytest.mark.parametrize(
    "name", ["feature_set", "Variable", "fields", "hodge.Manifold", "hodge.Operators"]
)
def test_the_examples_of_the_docstrings(name):
    results = doctest.testmod(inspect.getmodule(attrgetter(name)(whl_dask)))
    assert (results.failed, results.attempted > 0) == (0, True)


def test_links_between_pages_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}

    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for path, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)
