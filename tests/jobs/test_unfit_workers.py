"""Real workers and schedulers that have other code, lack some, or see another disk."""

import os
import shutil
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import s3_servers
from real_cluster import wait_until

import whl_dask
from whl_dask import WhlError, feature_set, predict_many
from whl_dask.jobs.cross_validate import Settings, cross_validate, plan_folds

FORGET = (
    "import sys\nfor n in [n for n in sys.modules if n.startswith({0!r})]: del sys.modules[n]\n"
)
WITHOUT = FORGET + "sys.modules[{0!r}] = None\n"
EXTRAS = ("--features", "extras")
SET = """
import whl_dask

def factor():
    return {factor}

@whl_dask.feature_set(revision={revision}, variables={{"x": ""}})
def scaled(structure):
    return {{"x": factor() * structure.positions[:, 0]}}
"""


@pytest.fixture
def cluster(empty):
    return empty


@pytest.fixture
def release(tmp_path):
    """Copies the package, changes some text in one file, and gives a prelude that loads it."""

    def copy(name="_code.py", old="", new=""):
        package = tmp_path / "other/whl_dask"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(whl_dask.__file__).parent, package, ignore=ignored)
        content = (package / name).read_bytes()
        assert old.encode() in content
        (package / name).write_bytes(content.replace(old.encode(), new.encode()))
        return FORGET.format("whl_dask") + f"sys.path.insert(0, {str(package.parent)!r})\n"

    return copy


def join(cluster, *preludes):
    for prelude in preludes:
        cluster.add_worker(prelude)
    cluster.wait_for_workers(len(preludes))


def build(site, *options, prelude=""):
    words = "build", site.folder, "--store", site.store, *(options or EXTRAS)
    return site.cluster.command(*words, prelude=prelude)


def refusal(site, output, role="worker"):
    """The one line of a command that published nothing."""
    lines = [line for line in output.splitlines() if not line.startswith(("Reading", "Waiting"))]
    line, code = lines
    assert code == "exit code 1"
    assert line.startswith(f"Error: the {role} on {socket.gethostname()} (tcp://127.0.0.1:")
    assert not list(Path(site.store).glob("log/*"))
    return line


@pytest.mark.parametrize(
    "change",
    [
        ("features/whl/weights.py", "import numpy as np", "import numpy as np; np.pi"),
        ("structure/io/pdb.py", "\n\n\n", "\n\n"),
        ("_version.py", whl_dask.__version__, "9.0"),
        ("__init__.py", "from whl_dask import _code as _code", ""),
    ],
    ids=["a kernel", "the reader", "the version", "as the first release"],
)
def test_one_worker_of_another_release_stops_the_run(site, release, change):
    join(site.cluster, "", release(*change))
    assert "runs another release" in refusal(site, build(site))
    assert not (site.store / "parts").exists()


def test_the_same_code_elsewhere_is_accepted_until_it_is_replaced(site, release, tmp_path):
    join(site.cluster, release("errors.py", "\n", "\r\n"))
    assert "Published version 1" in build(site)
    (tmp_path / "other/whl_dask/features/fields/density.py").write_text("")
    site.store = tmp_path / "second"
    assert "replaced while it was running: restart it" in refusal(site, build(site))


@pytest.mark.parametrize("fault", ["runs another release", "lacks whl-dask"])
@pytest.mark.parametrize("is_watched", [True, False])
def test_a_worker_that_joins_later_is_refused(site, release, fault, is_watched):
    """A task refuses the worker too, so the outcome does not hang on who is quicker."""
    cluster = site.cluster
    blind = "from whl_dask.jobs import watch\nasync def skip(*a): pass\nwatch.Watch._check = skip"
    words = "build", site.folder, "--store", site.store, *EXTRAS, "--scheduler", cluster.address
    pid = cluster.begin(*words, prelude="" if is_watched else blind)
    wait_until(
        lambda: cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )
    is_other = "release" in fault
    cluster.add_worker(
        release("errors.py", "one-line", "") if is_other else WITHOUT.format("whl_dask")
    )
    assert fault in refusal(site, cluster.output_of(pid))
    assert not (site.store / "parts").exists()


def test_a_scheduler_without_the_package(site, start_cluster):
    site.cluster = start_cluster(workers=1, prelude=WITHOUT.format("whl_dask"))
    assert "lacks whl-dask: install" in refusal(site, build(site), "scheduler")
    site.cluster.stop()


def test_a_worker_without_a_dependency(site):
    join(site.cluster, WITHOUT.format("numba"))
    assert "lacks the module numba" in refusal(site, build(site, "--features", "fields"))


def test_a_worker_without_s3fs(site, tmp_path):
    with s3_servers.serving("moto", tmp_path) as variables:
        site.cluster.environment |= variables
        join(site.cluster, WITHOUT.format("s3fs"))
        site.store = "s3://bucket/store"
        assert "lacks s3fs, which it needs to reach s3://" in refusal(site, build(site))


@pytest.mark.parametrize("cause", ["it is absent", "another copy of it is there"])
def test_a_worker_on_another_disk(site, tmp_path, cause):
    """With a copy, it would write the chunks where the client's version does not have them."""
    own = tmp_path / "its own"
    own.mkdir()
    if "copy" in cause:
        (own / "store.json").write_text('{"format": "whl-dask", "format_version": 2}')
    moved = f"Location.url = lambda self, name: {str(own)!r} + '/' + name"
    join(site.cluster, f"from whl_dask.store.format.location import Location\n{moved}")
    assert f"cannot see the store at {site.store} ({cause})" in refusal(site, build(site))
    assert not (own / "parts").exists()


def installed(folder, **values):
    """A prelude for a machine that has a user's package installed."""
    (folder / "site-packages").mkdir(parents=True)
    (folder / "site-packages/mine.py").write_text(
        SET.format(**{"factor": 2, "revision": 1} | values)
    )
    return f"import sys; sys.path.append({str(folder / 'site-packages')!r})"


@pytest.mark.parametrize(
    ("theirs", "fault"),
    [
        (None, "cannot load the feature set 'scaled' (ModuleNotFoundError: No module named 'mine'"),
        ({"revision": 0}, "has another release of the feature set 'scaled'"),
        ({"factor": 3}, "has another release of the feature set 'scaled'"),
        ({}, None),
    ],
)
def test_a_users_installed_package_must_be_the_clients(site, tmp_path, theirs, fault):
    join(site.cluster, "" if theirs is None else installed(tmp_path / "worker", **theirs))
    output = build(site, "--features", "mine:scaled", prelude=installed(tmp_path / "client"))
    if fault:
        assert fault in refusal(site, output)
    else:
        assert site.table().x.values.tolist() == (2 * site.table().position[:, 0]).values.tolist()


def test_a_users_package_that_is_upgraded_under_a_worker(site, tmp_path):
    join(site.cluster, installed(tmp_path / "shared"))
    client = installed(tmp_path / "old")
    assert "Published" in build(site, "--features", "mine:scaled", prelude=client)
    client, site.store = installed(tmp_path / "new", factor=30), tmp_path / "second"
    shutil.copy(tmp_path / "new/site-packages/mine.py", tmp_path / "shared/site-packages")
    assert "and restart it" in refusal(
        site, build(site, "--features", "mine:scaled", prelude=client)
    )


def test_a_module_that_cannot_be_sent_is_not_replaced_by_another_of_its_name(site, tmp_path):
    """It is sent, but it refers to a library that only the client has."""
    (tmp_path / "mine.py").write_text(
        SET.format(factor="helper.FACTOR", revision=1) + "import helper"
    )
    client = installed(tmp_path / "client") + f"; sys.path.insert(0, {str(tmp_path)!r})"
    (tmp_path / "client/site-packages/helper.py").write_text("FACTOR = 5")
    join(site.cluster, installed(tmp_path / "worker"))
    output = build(site, "--features", "mine:scaled", prelude=client)
    assert "has another release of the feature set" in refusal(site, output)


def test_a_worker_that_cannot_unpickle_a_set_up_is_named(site, tmp_path):
    def prepare(structure):
        import mine

        return mine.factor

    @feature_set(revision=1, variables={"x": ""}, prepare=prepare, block=1)
    def slow(factor, residues):
        started.touch()
        time.sleep(1)
        return {"x": [factor()]}

    started = tmp_path / "started"
    join(site.cluster, installed(tmp_path / "worker"))
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(site.build, site.write("long", 100), features=slow, parameters=None)
        wait_until(lambda: started.exists() or run.done())
        site.cluster.add_worker()
        with pytest.raises(WhlError, match="lacks the module mine"):
            run.result()


def test_a_scheduler_that_runs_no_functions_is_usable(site, start_cluster):
    blocked = {"distributed.scheduler.blocked-handlers": ["run_function", "broadcast"]}
    site.cluster = start_cluster(workers=1, prelude=f"import dask; dask.config.set({blocked})")
    assert "exit code 0" in build(site)
    site.cluster.stop()


@pytest.mark.parametrize("prepare", [None, lambda structure: structure])
def test_a_late_import_is_the_workers_fault_only_if_the_client_has_it(site, monkeypatch, prepare):
    @feature_set(revision=1, variables={"x": ""}, prepare=prepare)
    def late(structure, *residues):
        import only_on_the_client  # noqa: F401

    join(site.cluster, "")
    assert site.build(features=late, parameters=None).failed == 2
    monkeypatch.setitem(sys.modules, "only_on_the_client", os)
    with pytest.raises(WhlError, match=r"worker on .* lacks the module only_on_the_client"):
        site.refresh(features=late)


def test_a_function_is_not_run_as_the_bytecode_of_another_python(site):
    @feature_set(revision=1, variables={"x": ""})
    def local(structure):
        return {"x": structure.positions[:, 0]}

    older = "shipping.sys = types.SimpleNamespace(**vars(sys) | {'version_info': (3, 0)})"
    join(site.cluster, f"import sys, types; from whl_dask.jobs.ingest import shipping; {older}")
    assert site.build(features="extras", parameters=None).published
    with pytest.raises(WhlError, match="it has another Python than the client's"):
        site.refresh(features=local)


def test_folds_and_predictions_are_guarded_too(site, release, tmp_path):
    """A result's key names the client's scikit-learn, and a prediction uses the worker's model."""
    fake = tmp_path / "older/scikit_learn-1.0.dist-info"
    fake.mkdir(parents=True)
    (fake / "METADATA").write_text("Name: scikit-learn\nVersion: 1.0\n")
    join(site.cluster, f"import sys; sys.path.insert(0, {str(fake.parent)!r})")
    site.build(features="geometry", parameters=None)
    plan = plan_folds(site.store, Settings(features="geometry", model="hist", folds=2))
    with pytest.raises(
        WhlError, match=r"has scikit-learn 1\.0: install the client's scikit-learn=="
    ):
        cross_validate(plan, client=site.cluster.client)
    assert not (site.store / "results").exists()

    prelude = release()
    other = Path(__file__).parents[1] / "learn/model-format-2.json.gz"
    shutil.copy(other, tmp_path / "other/whl_dask/learn/flexibility.json.gz")
    site.cluster.add_worker(prelude)
    site.cluster.wait_for_workers(2)
    with pytest.raises(WhlError, match="runs another release"):
        predict_many(site.folder, client=site.cluster.client)
