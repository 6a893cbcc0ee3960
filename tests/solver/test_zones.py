"""The reduced problem and its estimate of its own error, against SciPy's `eigsh`."""

import numpy as np
import pytest
from scipy.sparse import diags_array
from scipy.sparse.linalg import eigsh

from whl_dask.solver.exact.full_graph import WholeSolver
from whl_dask.solver.exact.graph import Weights, members
from whl_dask.solver.exact.shift_invert import NoRoomError
from whl_dask.solver.fast import reduced
from whl_dask.solver.fast.farfield import Layout
from whl_dask.solver.fast.set_up import far_field
from whl_dask.solver.fast.zone import choose_zone
from whl_dask.solver.kernels.tiles import Workspace


@pytest.fixture(scope="module")
def problem(boxes, laplacian):
    """For some boxes, a function that gives a zone's uncorrected errors and their estimates."""

    def make(shapes, weight, count, layout):
        graph, points = boxes(*shapes)
        f = weight(points, graph.component).astype(np.float32)
        weights = Weights(np.exp(f[graph.edges].mean(axis=1)), np.exp(2 * f))
        stiffness = laplacian(graph.edges, weights.conductance, graph.size).tocsc()
        mass = diags_array(weights.mass.astype(float)).tocsc()
        truth = eigsh(stiffness, count + len(shapes), mass, sigma=-1e-3, return_eigenvectors=False)
        truth, field = np.sort(truth)[len(shapes) :], far_field(WholeSolver.of(graph), layout)
        strength = np.maximum.reduceat(f, graph.node_starts[:-1]).astype(float)

        def errors(level, fineness=1.0, slowness=np.exp):
            zone = choose_zone(graph, field, count, strength, slowness(strength), level)
            zone = zone._replace(slowness=np.exp(strength[zone.patches]))
            own = Weights(
                weights.conductance[members(graph.edge_starts, zone.patches)],
                weights.mass[members(graph.node_starts, zone.patches)],
            )
            values, taken = reduced.zone_eigenvalues(
                graph, field, zone, own, count, fineness, Workspace()
            )
            return values / (1 - taken) / truth - 1, taken

        return errors

    return make


@pytest.fixture(scope="module")
def slab(problem):
    def weight(points, _):
        return 3 * np.exp(-((points[:, :2] - 40) ** 2).sum(axis=1) / 7**2)

    return problem([(96, 80, 2)], weight, 40, Layout(7, 16, 7))


def test_a_wider_zone_approaches_the_whole_problem(slab):
    assert np.abs(slab(0.02)[0]).max() < 1e-3 < 2e-3 < slab(0.5)[0].max()


@pytest.mark.parametrize(
    ("level", "fineness"),
    [pytest.param(0.5, 10.0, id="a narrow zone"), pytest.param(0.01, 0.02, id="a coarse mass")],
)
def test_the_estimate_follows_the_error(slab, level, fineness):
    errors, estimates = slab(level, fineness)
    assert errors.max() > 2e-3
    assert 0.6 < errors.sum() / estimates.sum() < 1.7
    corrected = (1 + errors) * (1 - estimates) - 1
    assert np.abs(corrected).max() < 0.7 * errors.max()


def test_a_few_local_combinations_do_the_work_of_many_modes(problem):
    def weight(points, _):
        return 3 * np.exp(-((points[:, :2] - 40) ** 2).sum(axis=1) / 6**2)

    few, local, every = (
        problem([(120, 100, 2)], weight, 30, Layout(*sizes))(0.5)[0].max()
        for sizes in [(6, 8, 6), (24, 8, 4, 2), (24, 8, 24)]
    )
    assert every < local < few / 5


def test_a_zone_that_may_lack_an_eigenvector_is_refused(problem):
    errors = problem(
        [(96, 80, 2)],
        lambda points, _: 3 * np.exp(-((points[:, 0] / 20) ** 2)),
        40,
        Layout(4, 16, 4),
    )
    with pytest.raises(NoRoomError):
        errors(0.99, slowness=np.ones_like)


def test_a_piece_wholly_in_the_zone_gives_no_false_eigenvalue(problem, monkeypatch):
    # The first box's lowest modes are among the shared ones, and have no mass outside the zone.
    shapes = [(120, 2, 2), (96, 80, 2)]
    errors = problem(shapes, lambda _, component: 0.01 * (component == 0), 60, Layout(8, 16, 8))
    assert np.abs(errors(0.5)[0]).max() < 2e-3
    monkeypatch.setattr(reduced, "_SPURIOUS", np.inf)
    actual, estimates = errors(0.5)
    assert actual.min() < -1e-2
    assert estimates.max() > 0.03
