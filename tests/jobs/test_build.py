"""Builds on two real worker processes."""

import json
import os

import numpy as np
import pytest

from whl_dask.errors import ConvergenceError, ParameterError, StoreError
from whl_dask.jobs.build import build
from whl_dask.jobs.cluster import connect
from whl_dask.protein import spectra
from whl_dask.protein.parameters import Parameters
from whl_dask.protein.structure import read_structure
from whl_dask.store import open_proteins, open_store

PARAMETERS = Parameters(modes=3, solver="reference", spacing=1.5)


def write_pdb(path, atoms, shift=0.0, b=10.0, b_step=1.0):
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        "".join(
            f"ATOM  {i:5d}  CA  ALA A{i:4d}    {3.3 * i + shift:8.3f}{1.9 * (i % 2):8.3f}"
            f"{0.3:8.3f}  1.00{b + b_step * i:6.2f}           C\n"
            for i in range(1, atoms + 1)
        )
    )
    return path


@pytest.fixture(scope="module")
def client():
    with connect(workers=2) as client:
        yield client


@pytest.fixture
def folder(tmp_path):
    write_pdb(tmp_path / "in/a.pdb", 3)
    write_pdb(tmp_path / "in/b.pdb", 5)
    return tmp_path / "in"


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def run(client, store):
    return lambda *inputs, **options: build(
        inputs, store, client=client, **{"parameters": PARAMETERS} | options
    )


@pytest.fixture
def patch_workers(client):
    """Replace a function of `spectra` on the workers by `wrap(original)`."""

    def patch(name, wrap):
        spectra.__dict__.setdefault("originals", {}).setdefault(name, getattr(spectra, name))
        setattr(spectra, name, wrap(spectra.originals[name]))

    yield lambda name, wrap: client.run(patch, name, wrap)
    client.run(lambda: spectra.__dict__.update(spectra.__dict__.pop("originals", {})))


def counts(report):
    return report.computed, report.reused, report.failed, report.version


def ids(store):
    return open_proteins(store).protein_id.values.tolist()


def snapshot(store):
    files = (path for path in store.rglob("*") if path.is_file() and path.name != "lock")
    return {path: path.stat().st_mtime_ns for path in files}


def assert_matches_files(store, *paths):
    structures = [read_structure(path) for path in paths]
    expected = [
        spectra.solve(spectra.prepare(s.positions, PARAMETERS), range(len(s.positions)))
        for s in structures
    ]
    dataset = open_store(store)
    np.testing.assert_allclose(dataset.eigenvalue, np.concatenate(expected), rtol=1e-8)
    np.testing.assert_array_equal(
        dataset.b_factor, np.concatenate([s.b_factors for s in structures])
    )


def test_build_stores_the_spectra_and_a_second_does_nothing(run, folder, store, monkeypatch):
    monkeypatch.chdir(folder.parent)
    report = run("in")
    assert counts(report) == (2, 0, 0, 1)
    assert [peak > 2**24 for peak in report.peak_memory.values()] == [True, True]
    assert_matches_files(store, folder / "a.pdb", folder / "b.pdb")
    assert json.loads((store / "inputs.json").read_text())["sources"][0]["paths"] == [str(folder)]
    before = snapshot(store)
    again = run(folder, parameters=None)
    assert (counts(again), again.published) == ((0, 2, 0, 1), False)
    with pytest.raises(StoreError, match="modes 3, not 150"):
        run(folder, parameters=Parameters())
    assert snapshot(store) == before


def test_only_new_coordinates_are_solved_and_nothing_is_lost(run, folder, store, tmp_path):
    run(folder)
    relabelled = write_pdb(folder / "a.pdb", 3, b=50)
    copy, new = write_pdb(tmp_path / "copy.pdb", 5), write_pdb(tmp_path / "new.pdb", 3, shift=0.4)
    assert counts(run(relabelled, copy, new)) == (1, 2, 0, 2)
    assert_matches_files(store, relabelled, folder / "b.pdb", copy, new)


def test_another_file_does_not_push_out_a_stored_protein(run, folder, store, tmp_path):
    run(folder)
    assert counts(run(write_pdb(tmp_path / "a.pdb", 3))) == (0, 1, 0, 1)
    report = run(write_pdb(tmp_path / "a.pdb", 4))
    assert counts(report) == (0, 0, 1, 1)
    assert str(folder / "a.pdb") in report.failures[0].message


def test_an_id_list_sets_the_order(run, folder, store):
    run(folder, ids=["A"])
    assert counts(run(folder, ids=["b", "a", "nothing"])) == (1, 1, 1, 2)
    assert ids(store) == ["b", "a"]
    assert not run(folder).published


def test_failures_stop_no_other_protein(run, folder, store, patch_workers):
    def failing(solve):
        def wrapper(prepared, atoms):
            if 4 in atoms:
                raise ConvergenceError("no convergence")
            return solve(prepared, atoms)

        return wrapper

    patch_workers("atom_blocks", lambda _: lambda n, p: [range(i, i + 1) for i in range(n)])
    patch_workers("solve", failing)
    (folder / "empty.pdb").touch()
    report = run(folder)
    assert counts(report) == (1, 0, 2, 1)
    assert report.failures[1].message == f"{folder / 'b.pdb'}: no convergence"
    assert ids(store) == ["a"]

    patch_workers("solve", lambda solve: solve)
    (folder / "a.pdb").write_text("no longer a structure")
    assert counts(run(folder)) == (1, 0, 2, 2)
    assert ids(store) == ["a", "b"]


def test_an_interrupted_build_resumes_from_its_parts(run, folder, store, patch_workers):
    def interrupt(stage, done, total):
        if stage == "Publishing":
            raise KeyboardInterrupt

    patch_workers("atom_blocks", lambda _: lambda n, p: [range(i, i + 1) for i in range(n)])
    with pytest.raises(KeyboardInterrupt):
        run(folder, progress=interrupt)
    with pytest.raises(StoreError, match="no version yet"):
        open_store(store)
    next(store.rglob("3-4.zarr.zip")).write_bytes(b"")
    patch_workers("atom_blocks", lambda _: lambda n, p: [range(n)])
    calls = []
    assert counts(run(folder, progress=lambda *call: calls.append(call))) == (1, 1, 0, 1)
    assert {total for stage, _, total in calls if stage == "Solving atoms"} == {1}
    assert_matches_files(store, folder / "a.pdb", folder / "b.pdb")


def test_manifolds_are_made_once_largest_first_and_released(run, client, tmp_path, patch_workers):
    def watching(prepare):
        def wrapper(positions, parameters):
            from distributed import get_worker
            from threadpoolctl import threadpool_info

            held = sum(str(key).startswith("manifold") for key in get_worker().data)
            blas = max(i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas")
            with open(tmp_path / "log", "a") as log:
                log.write(f"{len(positions)} {held} {blas}\n")
            return prepare(positions, parameters)

        return wrapper

    def allow_blas_threads():
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_limits

        threadpool_limits(2)

    client.run(allow_blas_threads)
    patch_workers("atom_blocks", lambda _: lambda n, p: [range(i, i + 1) for i in range(n)])
    patch_workers("prepare", watching)
    patch_workers("solve", lambda _: lambda prepared, atoms: np.ones((len(atoms), 3)))
    run(*(write_pdb(tmp_path / f"{n:02d}.pdb", n) for n in range(3, 13)))
    sizes, held, blas = np.loadtxt(tmp_path / "log", dtype=int).T
    assert sorted(sizes) == list(range(3, 13))
    assert sizes[0] >= 11
    assert held.max() <= 3
    assert set(blas) == {1}


def test_missing_b_factors_are_told_once(run, tmp_path, store):
    path = write_pdb(tmp_path / "flat.pdb", 4, b_step=0)
    assert list(run(path).b_factor_notes) == ["flat"]
    assert open_store(store).b_factor.isnull().all()
    assert run(path).b_factor_notes == {}


def test_workers_and_a_scheduler_exclude_each_other(client):
    with pytest.raises(ParameterError, match="not both"), connect(1, client.scheduler.address):
        pass


def test_a_protein_that_kills_its_worker_is_a_failure(client, run, tmp_path, patch_workers):
    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    patch_workers("prepare", lambda _: lambda positions, parameters: os._exit(1))
    report = run(write_pdb(tmp_path / "a.pdb", 3))
    client.wait_for_workers(2, timeout=120)
    assert counts(report) == (0, 0, 1, None)
    assert "kept dying" in report.failures[0].message
