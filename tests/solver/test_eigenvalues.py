"""The solvers on boxes of grid nodes, whose unweighted spectra are known in closed form."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.sparse import diags_array
from scipy.sparse.linalg import eigsh

from whl_dask.errors import ConvergenceError
from whl_dask.solver.exact import lanczos
from whl_dask.solver.exact.full_graph import WholeSolver
from whl_dask.solver.exact.graph import Weights, members
from whl_dask.solver.exact.shift_invert import lowest
from whl_dask.solver.fast.bordered import zone_eigenvalues
from whl_dask.solver.fast.farfield import far_field
from whl_dask.solver.fast.zone import choose_zone
from whl_dask.solver.kernels.tiles import Workspace


def known_spectrum(*shapes):
    """Sums of 2 − 2 cos(π k / n) over the axes, without each box's zero."""
    values = []
    for shape in shapes:
        x, y, z = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape)
        values.append((x[:, None, None] + y[:, None] + z).ravel()[1:])
    return np.sort(np.concatenate(values))


@pytest.mark.parametrize(
    ("shapes", "count"),
    [
        pytest.param([(40, 9, 7)], 150, id="a bar"),
        pytest.param([(13, 13, 13)], 150, id="a cube, with sixfold eigenvalues"),
        pytest.param([(12000, 1, 2)], 150, id="a thread, from 7e-8 up"),
        pytest.param([(9, 4, 3)] * 40, 100, id="forty copies"),
        pytest.param([(5 + n, 3, 2) for n in range(50)], 60, id="fifty components"),
        pytest.param([(40, 9, 7)], 1, id="one mode"),
        pytest.param([(3, 2, 2), (1, 1, 1)], 150, id="fewer modes than wanted"),
    ],
)
@pytest.mark.parametrize("has_metis", [True, False])
def test_known_spectra(boxes, unit_weights, shapes, count, has_metis, monkeypatch):
    if not has_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    graph, _ = boxes(*shapes)
    values = WholeSolver.of(graph).eigenvalues(unit_weights(graph), count, 1e-3, Workspace())
    assert_allclose(values, known_spectrum(*shapes)[:count], rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_rough_weights_against_lapack(boxes, laplacian, seed):
    random, (graph, _) = np.random.default_rng(seed), boxes((20, 7, 6), (8, 5, 5))
    weights = Weights(
        np.exp(1.5 * random.standard_normal(len(graph.edges), dtype=np.float32)),
        np.exp(2 * random.standard_normal(graph.size, dtype=np.float32)),
    )
    stiffness = laplacian(graph.edges, weights.conductance, graph.size).toarray()
    expected = linalg.eigvalsh(stiffness, np.diag(weights.mass.astype(float)))[2:62]
    values = WholeSolver.of(graph).eigenvalues(weights, 60, 1e-3, Workspace())
    assert_allclose(values, expected, rtol=1e-3)


def diagonal_problem(eigenvalues):
    def invert(shift):
        def apply(block, out):
            out[:] = block / (eigenvalues[:, None] + shift)

        return lanczos.Operator(apply, np.empty((0, len(eigenvalues), 16), "f4"), 1 / shift)

    return invert


@pytest.mark.parametrize("estimate", [1e-4, 20.0, 1e6])
def test_a_poor_estimate_costs_no_accuracy(estimate):
    eigenvalues = np.arange(1.0, 3001)
    values = lowest(diagonal_problem(eigenvalues), 3000, 20, estimate, 1e-3, Workspace())
    assert_allclose(values, eigenvalues[:20], rtol=1e-3)


def test_an_iteration_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr("whl_dask.solver.exact.shift_invert._PATIENCE", 1)
    eigenvalues = np.linspace(1, 1.5, 6001) ** 8
    with pytest.raises(ConvergenceError, match="did not converge"):
        lowest(diagonal_problem(eigenvalues), 6001, 1, 1.0, 1e-5, Workspace())


def test_a_tolerance_beyond_float32_raises():
    with pytest.raises(ConvergenceError, match="cannot reach"):
        lowest(diagonal_problem(np.arange(1.0, 3001)), 3000, 1, 1.0, 1e-8, Workspace())


def test_an_operator_that_overflows_raises():
    with pytest.raises(ConvergenceError):
        lowest(diagonal_problem(np.full(3000, np.nan)), 3000, 5, 1.0, 1e-3, Workspace())


def test_unforeseen_drift_is_caught(monkeypatch):
    monkeypatch.setattr(lanczos, "_MAX_OVERLAP", 30.0)
    eigenvalues = np.arange(1.0, 3001)
    values = lowest(diagonal_problem(eigenvalues), 3000, 100, 100.0, 1e-3, Workspace())
    assert_allclose(values, eigenvalues[:100], rtol=1e-3)


def test_the_far_field_holds_the_lowest_modes(boxes):
    shapes = (150, 4, 4), (30, 4, 3)
    field = far_field(WholeSolver.of(boxes(*shapes)[0]), 4)
    assert_allclose(field.eigenvalues[:32], known_spectrum(*shapes)[:32], rtol=1e-3)
    assert_allclose(field.shares.sum(axis=0)[:32], 1, atol=1e-3)


def test_a_wider_zone_approaches_the_whole_problem(boxes, laplacian):
    graph, points = boxes((400, 4, 4))
    f = (3 * np.exp(-(((points[:, 0] - 150) / 12) ** 2))).astype(np.float32)
    weights = Weights(np.exp(f[graph.edges].mean(axis=1)), np.exp(2 * f))
    stiffness = laplacian(graph.edges, weights.conductance, graph.size)
    mass = diags_array(weights.mass.astype(float))
    expected = np.sort(eigsh(stiffness.tocsc(), 41, mass.tocsc(), sigma=-1e-3)[0])[1:]
    field = far_field(WholeSolver.of(graph), 7)
    strength = np.maximum.reduceat(f, graph.node_starts[:-1]).astype(float)

    errors = []
    for threshold in (2.9, 0.1):
        zone = choose_zone(graph, strength, threshold)
        own = Weights(
            weights.conductance[members(graph.edge_starts, zone.patches)],
            weights.mass[members(graph.node_starts, zone.patches)],
        )
        values = zone_eigenvalues(graph, field, zone, own, 40, 1e-3, Workspace())
        errors.append(np.abs(values / expected - 1).max())
    assert errors[1] < 2e-3 < errors[0]
