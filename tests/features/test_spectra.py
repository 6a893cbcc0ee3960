import pickle
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import whl_dask
from whl_dask import Parameters, spectra
from whl_dask.errors import ConvergenceError, ParameterError
from whl_dask.features.whl import zone_planning
from whl_dask.features.whl.cubes import build_manifold, weight_sources
from whl_dask.features.whl.patch_model import PatchModel
from whl_dask.features.whl.spectra import atom_blocks, prepare, solve
from whl_dask.features.whl.weights import cell_values
from whl_dask.solver.exact.graph import arrange
from whl_dask.solver.kernels.tiles import Workspace


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def helix(residues):
    turn = np.radians(100) * np.arange(residues)
    return np.c_[2.3 * np.cos(turn), 2.3 * np.sin(turn), 1.5 * np.arange(residues)] + 0.21


def bundle():
    """Four helices in contact, which a quarter turn of the grid maps onto each other."""
    quarter = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    one = helix(60) + np.array([5.2, 0, 0])
    return np.concatenate([one @ np.linalg.matrix_power(quarter, n) for n in range(4)])


def positions_of(data, protein):
    path = data / f"MDG_bfactor/datasets/365/{protein}_CA_A2.pdb"
    return whl_dask.read_structure(path).positions


def reference_rows(data, protein):
    return pd.read_csv(data / "reference_spectra.csv").query("protein == @protein")


def assert_within_promise(values, truth):
    errors = np.abs(values / truth - 1)
    assert errors.max() <= 1e-2
    assert np.median(errors, axis=1).max() <= 1e-3


@pytest.mark.parametrize("protein", ["1YJO", "1DF4", "1TZV", "1U9C", "1IDP", "1GCO", slow("1QKI")])
def test_counts_equal_the_reference_file(data, protein):
    row = reference_rows(data, protein).iloc[0]
    manifold = build_manifold(positions_of(data, protein), Parameters())
    assert (*manifold.differential.shape, manifold.betti0) == (row.cubes, row.faces, row.betti0)


@pytest.mark.parametrize(
    ("solver", "protein", "tolerance"),
    [
        ("reference", "1YJO", 1e-6),
        slow("reference", "1DF4", 1e-6),
        ("exact", "1YJO", 1e-3),
        ("exact", "1DF4", 1e-3),
        slow("exact", "1IDP", 1e-3),
    ],
)
def test_spectra_match_the_reference_file(data, solver, protein, tolerance):
    for mass, rows in reference_rows(data, protein).groupby("mass"):
        result = spectra(positions_of(data, protein), rows.atom, mass=mass, solver=solver)
        assert_allclose(result.eigenvalue, rows.iloc[:, -150:].astype(float), rtol=tolerance)
        assert result.betti0.values.tolist() == rows.betti0.tolist()


@pytest.mark.parametrize("level", [1e-2, 1e-5, 1e-14])
def test_a_zone_reaches_as_far_as_its_level_asks(level):
    positions, parameters = helix(60), Parameters(spacing=2.0)
    model = PatchModel.of(build_manifold(positions, parameters), positions, parameters)
    centres, heights = weight_sources(positions, 0, parameters)
    squared = ((model.samples.origins[:, None] - centres) ** 2).sum(axis=2)
    f = np.exp(-squared / parameters.weight_width**2) @ heights
    near = f >= level * f.max()
    assert_allclose(model.strength(0, level)[near], f[near])


@pytest.mark.parametrize(("protein", "mass"), [("1U9C", "weighted"), slow("1IDP", "identity")])
def test_the_far_field_matches_the_reference_file(data, monkeypatch, protein, mass):
    rows = reference_rows(data, protein).query("mass == @mass")
    prepared = prepare(positions_of(data, protein), Parameters(mass=mass))
    monkeypatch.delattr(PatchModel, "exact")
    prepared.shortcut.pilots.clear()
    assert_within_promise(solve(prepared, rows.atom), rows.iloc[:, -150:].to_numpy())


@pytest.mark.parametrize(
    ("protein", "atom", "mass"),
    [
        pytest.param("3AUB", 67, "identity", id="a zone that ends at a narrow neck"),
        pytest.param("4F01", 297, "weighted", id="rough modes", marks=pytest.mark.slow),
    ],
)
def test_hard_atoms_keep_half_the_tolerance(data, protein, atom, mass):
    prepared = prepare(positions_of(data, protein), Parameters(mass=mass))
    assert prepared.shortcut is not None
    assert_allclose(solve(prepared, [atom]), solve(replace(prepared, shortcut=None), [atom]), 5e-3)


def test_a_pilot_that_cannot_be_solved_fails_no_other_atom():
    crowd = np.concatenate([helix(200)[100:106] + 0.1 * n for n in range(1, 12)])
    prepared = prepare(np.r_[helix(200), crowd], Parameters(modes=20))
    assert prepared.shortcut is not None
    assert_within_promise(solve(prepared, [0]), solve(replace(prepared, shortcut=None), [0]))
    with pytest.raises(ParameterError, match="atom 224"):
        solve(prepared, [224])


@pytest.mark.parametrize("chosen", [range(30), [1, 2, 7, 12]], ids=["all patches", "some patches"])
def test_cell_values_are_the_means_of_the_weight(chosen):
    positions, parameters = helix(30), Parameters()
    manifold = build_manifold(positions, parameters)
    model = PatchModel.of(manifold, positions, parameters)
    centres, heights = weight_sources(positions, 3, parameters)
    f = np.exp(-((manifold.points[:, None] - centres) ** 2).sum(axis=2) / 8.5**2) @ heights
    graph = model.whole.graph

    # The graph renumbers the cells. Under that numbering each edge must join its face's cubes.
    _, nearest = KDTree(positions).query(manifold.cube_means @ manifold.points)
    _, cubes, faces = arrange(manifold.face_cubes, manifold.component, nearest)
    assert np.array_equal(np.sort(cubes[graph.edges]), np.sort(manifold.face_cubes[faces]))
    is_chosen = np.isin(nearest[cubes], chosen)
    cubes, faces = cubes[is_chosen], faces[is_chosen[graph.edges[:, 0]]]

    patches = np.array(chosen, dtype=np.int32)
    values = cell_values(model.samples, graph, patches, (centres, heights), 8.5, Workspace())
    assert_allclose(values[0], (manifold.cube_means @ f)[cubes], rtol=2e-5, atol=1e-9)
    assert_allclose(values[1], (manifold.face_means @ f)[faces], rtol=2e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("positions", "betti0"),
    [
        pytest.param(np.zeros((1, 3)), 1, id="one residue"),
        pytest.param(np.r_[helix(8), helix(8) + 9000], 2, id="chains far apart"),
        pytest.param(np.concatenate([helix(3) + 40 * n for n in range(20)]), 20, id="copies"),
        pytest.param(np.arange(105).reshape(35, 3) * 1.93, 35, id="no residue touches another"),
    ],
)
def test_unusual_shapes(positions, betti0):
    result, truth = spectra(positions, [0]), spectra(positions, [0], solver="reference")
    assert_allclose(result.eigenvalue, truth.eigenvalue, rtol=1e-3)
    assert result.betti0.item() == betti0


def test_modes_that_a_tiny_manifold_lacks_are_nan():
    result = spectra([[0, 0, 0]], modes=10, spacing=3.0)
    assert result.attrs["cubes"] == 8
    assert np.isfinite(result.eigenvalue[0]).values.tolist() == [True] * 7 + [False] * 3
    # Eight cubes of equal weight around a vertex have the spectrum of the 3-cube's graph.
    assert_allclose(result.eigenvalue[0, :7] / result.eigenvalue[0, 0], [1, 1, 1, 2, 2, 2, 3], 1e-5)


@pytest.fixture(scope="module")
def rod():
    prepared = prepare(helix(260), Parameters())
    assert prepared.shortcut is not None
    return prepared


def test_a_long_thin_protein(rod):
    atoms = [0, 7, 131, 259]
    assert_within_promise(solve(rod, atoms), solve(replace(rod, shortcut=None), atoms))


@pytest.mark.slow
def test_a_symmetric_assembly():
    prepared, atoms = prepare(bundle(), Parameters()), [2, 62, 30, 210]
    assert prepared.shortcut is not None
    exact = solve(replace(prepared, shortcut=None), atoms)
    assert_allclose(exact[::2], exact[1::2], rtol=1e-3)
    assert_within_promise(solve(prepared, atoms), exact)


def test_values_do_not_depend_on_the_block_or_the_process(rod):
    travelled = pickle.loads(pickle.dumps(rod, protocol=5))
    assert np.array_equal(solve(rod, [200, 5, 90])[2], solve(travelled, [90])[0])
    assert sys.getsizeof(rod) == pytest.approx(len(pickle.dumps(rod)), rel=0.05)


@pytest.mark.parametrize(
    ("positions", "settings"),
    [
        pytest.param(bundle(), {"modes": 250}, id="250 modes"),
        pytest.param(helix(260), {"modes": 200}, id="200 modes"),
        pytest.param(helix(260), {"modes": 20}, id="20 modes"),
        pytest.param(helix(260), {"weight_width": 16.0}, id="wide weight"),
        pytest.param(helix(260), {"spacing": 1.4}, id="coarse grid"),
    ],
)
@pytest.mark.slow
def test_other_parameters_keep_the_promise(monkeypatch, positions, settings):
    atoms = [3, 100, 222]
    prepared = prepare(positions, Parameters(**settings))
    # Without `exact` to fall back on, every value must come from the far field.
    monkeypatch.delattr(PatchModel, "exact")
    values = solve(prepared, atoms)
    truth = spectra(positions, atoms, solver="reference", **settings)
    assert_within_promise(values, truth.eigenvalue.values)


def test_small_proteins_are_solved_exactly():
    fast, exact = (spectra(helix(40), [5], solver=solver) for solver in ("fast", "exact"))
    assert np.array_equal(fast.eigenvalue, exact.eigenvalue)


def test_with_other_constants_a_far_field_must_match_exact(monkeypatch):
    model = prepare(helix(200), Parameters(modes=20, weight_decay=3.5, solver="exact")).model
    assert zone_planning.find_shortcut(model) is not None
    zoned = PatchModel.zoned

    def biased(*arguments):
        values, errors = zoned(*arguments)
        return 1.001 * values, errors

    monkeypatch.setattr(PatchModel, "zoned", biased)
    assert zone_planning.find_shortcut(model) is None


def test_a_zone_that_is_too_narrow_is_widened_by_its_own_estimate(data, monkeypatch):
    rows = reference_rows(data, "1U9C").query("mass == 'identity'")
    prepared, truth = prepare(positions_of(data, "1U9C"), Parameters()), rows.iloc[:, -150:].values
    narrow = replace(prepared, shortcut=replace(prepared.shortcut, radius=0.9, pilots={}))
    monkeypatch.setattr("whl_dask.features.whl.patch_model._HEAVY", np.inf)
    monkeypatch.delattr(PatchModel, "exact")
    assert_within_promise(solve(narrow, rows.atom), truth)
    monkeypatch.setattr(zone_planning, "_ATTEMPTS", 1)
    with pytest.raises(AttributeError, match="exact"):
        solve(narrow, rows.atom)


def test_the_lowest_eigenvalue_of_a_very_long_protein():
    prepared, atoms = prepare(np.arange(400)[:, None] * [3.8, 0, 0], Parameters()), [3, 150]
    assert prepared.shortcut is not None
    exact = solve(replace(prepared, shortcut=None), atoms)
    assert_allclose(solve(prepared, atoms)[:, 0], exact[:, 0], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mass", ["identity", "weighted"])
@pytest.mark.parametrize(("residues", "gap", "copies"), [(14, 60, 20), (40, 13, 8)])
def test_identical_chains(residues, gap, copies, mass):
    positions = np.concatenate([helix(residues) + np.array([gap * n, 0, 0]) for n in range(copies)])
    prepared, atoms = prepare(positions, Parameters(mass=mass)), [3, 100]
    assert prepared.shortcut is not None
    truth = spectra(positions, atoms, solver="reference", mass=mass).eigenvalue.values
    assert_within_promise(solve(prepared, atoms), truth)


def test_an_atom_whose_zone_fails_is_solved_exactly(rod, monkeypatch):
    def fail(*_):
        raise ConvergenceError

    monkeypatch.setattr(PatchModel, "zoned", fail)
    assert np.array_equal(solve(rod, [9]), solve(replace(rod, shortcut=None), [9]))


def test_the_dataset_is_labelled():
    result = spectra(helix(5).tolist(), atoms=[4, 1], modes=3)
    assert (result.atom.values.tolist(), result.mode.values.tolist()) == ([4, 1], [1, 2, 3])
    assert np.array_equal(result.eigenvalue, spectra(helix(5), modes=3).eigenvalue[[4, 1]])
    assert spectra(helix(5), atoms=[]).eigenvalue.shape == (0, 150)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"positions": np.zeros((0, 3))}, "shape"),
        ({"positions": np.zeros((3, 2))}, "shape"),
        ({"positions": "1abc.pdb"}, "array of numbers"),
        ({"positions": [[0, 0, np.nan]]}, "finite"),
        ({"positions": [[0, 0, 1e30]]}, "too far"),
        ({"positions": np.zeros((50, 3))}, "atoms overlap"),
        ({"atoms": [5]}, "no atom 5"),
        ({"atoms": [-1]}, "no atom -1"),
        ({"atoms": [True, False]}, "whole numbers"),
        ({"atoms": 2}, "list"),
        ({"modes": 0}, "modes"),
        ({"solver": "quick"}, "fast, exact, reference"),
        ({"spaceing": 1}, "no parameter 'spaceing'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ParameterError, match=message):
        spectra(**{"positions": helix(5)} | arguments)


@pytest.mark.parametrize("count", [1, 32, 33, 1044])
def test_blocks_cover_the_atoms_evenly(count):
    blocks = atom_blocks(count)
    assert [atom for block in blocks for atom in block] == list(range(count))
    assert max(map(len, blocks)) - min(map(len, blocks)) <= 1
