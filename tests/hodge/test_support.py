from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from whl_dask.errors import ParameterError
from whl_dask.hodge.gaussians import gaussian_level_set
from whl_dask.hodge.support import NormalSupport


def sampled(level_set, dimension, spacing=1.0, reach=6):
    vertices = np.array(list(product(range(-reach, reach + 1), repeat=dimension)))
    return NormalSupport(vertices, level_set(vertices * spacing), spacing)


def ball(radius):
    return lambda x: np.linalg.norm(x, axis=1) - radius


def test_one_inside_vertex_supports_the_cells_around_it():
    support = sampled(ball(0.25), 3)
    assert [len(support.cells(degree)) for degree in range(4)] == [1, 6, 12, 8]
    crossings = np.r_[np.eye(3), -np.eye(3)] / 4
    assert sorted(map(tuple, support.points[1:])) == sorted(map(tuple, crossings))
    # A cube has the vertex and three crossings, each a quarter of the way along an edge.
    assert_allclose(support.averaging(3) @ support.points, support.centres(3) / 8)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_differential_of_a_differential_is_zero(dimension):
    random = np.random.default_rng(0)
    support = sampled(lambda x: ball(3.5)(x) + random.uniform(-2, 2, len(x)), dimension)
    for degree in range(dimension - 1):
        first, second = support.differential(degree), support.differential(degree + 1)
        assert first.count_nonzero() == 2 * (dimension - degree) * first.shape[1]
        assert not (second @ first).count_nonzero()


def test_a_level_of_zero_counts_as_inside():
    assert len(sampled(ball(1.0), 2).cells(0)) == 5


@pytest.mark.parametrize(("radius", "message"), [(-1, "empty"), (7, "touches")])
def test_shapes_that_cannot_be_used(radius, message):
    with pytest.raises(ParameterError, match=message):
        sampled(ball(radius), 2).averaging(2)


def test_gaussians_are_those_of_a_dense_grid():
    centres = np.random.default_rng(0).uniform(-4, 4, (7, 3))
    vertices, level = gaussian_level_set(centres, 1.7, 0.1, 0.8)

    def exact(grid):
        return 0.1 - np.exp(-((0.8 * grid[:, None] - centres) ** 2).sum(axis=2) / 1.7**2).sum(1)

    assert_allclose(level, exact(vertices), atol=1e-12)
    dense = np.array(list(product(range(-12, 13), repeat=3)))
    assert (level <= 0).sum() == (exact(dense) <= 0).sum()


def test_a_grid_too_fine_to_hold_is_refused():
    with pytest.raises(ParameterError, match="use a larger spacing"):
        gaussian_level_set(np.zeros((1, 3)), 1.7, 0.1, 1e-3)
