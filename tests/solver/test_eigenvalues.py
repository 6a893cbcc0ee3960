"""The solvers on boxes of grid nodes, whose unweighted spectra are known in closed form."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from whl_dask.errors import ConvergenceError
from whl_dask.solver.exact import lanczos
from whl_dask.solver.exact.full_graph import WholeSolver
from whl_dask.solver.exact.graph import Weights
from whl_dask.solver.exact.shift_invert import lowest
from whl_dask.solver.exact.weyl import Guess
from whl_dask.solver.fast.farfield import Layout
from whl_dask.solver.fast.set_up import far_field
from whl_dask.solver.kernels.tiles import Workspace, from_tiles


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
        pytest.param([(9, 4, 3)] * 40, 13, id="copies that nearly fill a block"),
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

        return lanczos.Operator(apply, np.empty((0, len(eigenvalues), 16), "f4"))

    return invert


@pytest.mark.parametrize("estimate", [1e-4, 20.0, 1e6])
def test_a_poor_estimate_costs_no_accuracy(estimate):
    eigenvalues = np.arange(1.0, 3001)
    values = lowest(
        diagonal_problem(eigenvalues), 3000, 20, Guess(estimate), 1e-3, Workspace()
    ).values
    assert_allclose(values[:20], eigenvalues[:20], rtol=1e-3)


def test_an_iteration_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr("whl_dask.solver.exact.shift_invert._PATIENCE", 1)
    eigenvalues = np.linspace(1, 1.5, 6001) ** 8
    with pytest.raises(ConvergenceError, match="did not converge"):
        lowest(diagonal_problem(eigenvalues), 6001, 1, Guess(1.0), 1e-5, Workspace())


def test_a_tolerance_beyond_float32_raises():
    with pytest.raises(ConvergenceError, match="cannot reach"):
        lowest(diagonal_problem(np.arange(1.0, 3001)), 3000, 1, Guess(1.0), 1e-8, Workspace())


def test_an_operator_that_overflows_raises():
    with pytest.raises(ConvergenceError):
        lowest(diagonal_problem(np.full(3000, np.nan)), 3000, 5, Guess(1.0), 1e-3, Workspace())


@pytest.mark.parametrize("every", [3, 5])
def test_unforeseen_drift_is_mended_or_caught(monkeypatch, every):
    original = lanczos.Lanczos._reorthogonalise

    def seldom(self, tile):
        if self.steps // 2 % every == 0:
            original(self, tile)

    monkeypatch.setattr(lanczos.Lanczos, "_reorthogonalise", seldom)
    eigenvalues = np.arange(1.0, 3001)
    found = lowest(diagonal_problem(eigenvalues), 3000, 100, Guess(100.0), 1e-3, Workspace())
    assert_allclose(found.values[:100], eigenvalues[:100], rtol=1e-3)


def test_every_second_block_keeps_the_whole_basis_orthogonal():
    operator = diagonal_problem(np.arange(1.0, 3001))(7.5)
    iteration = lanczos.Lanczos(operator, 1, 30, Workspace())
    iteration.extend(30)
    basis = from_tiles(iteration.basis).astype(float)
    assert np.abs(basis.T @ basis - np.eye(480)).max() < np.sqrt(np.finfo(np.float32).eps)


@pytest.mark.parametrize("seed", range(12))
def test_spectra_with_gaps_and_clusters(seed):
    random = np.random.default_rng(seed)
    steps = random.exponential(size=3000) * np.where(random.random(3000) < 0.02, 40, 1)
    copies = np.where(random.random(3000) < 0.03, random.integers(2, 20, 3000), 1)
    eigenvalues = np.repeat(1 + steps.cumsum(), copies)[:3000]
    guess = Guess(eigenvalues[99])
    found = lowest(diagonal_problem(eigenvalues), 3000, 100, guess, 1e-2, Workspace())
    assert_allclose(found.values[:100], eigenvalues[:100], rtol=5e-3)


@pytest.mark.parametrize("shapes", [[(400, 4, 4), (30, 4, 3)], [(60, 4, 4)] * 20])
@pytest.mark.parametrize("rank", [8, 16])
def test_the_far_field_holds_the_lowest_modes(boxes, shapes, rank):
    field = far_field(WholeSolver.of(boxes(*shapes)[0]), Layout(5, rank, 5))
    assert_allclose(field.eigenvalues[:40], known_spectrum(*shapes)[:40], rtol=1e-3)
