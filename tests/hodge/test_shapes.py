"""Describing a shape, its topology, and writing it out."""

import subprocess
import sys

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from whl_dask import hodge
from whl_dask.errors import ParameterError
from whl_dask.hodge.volumes import simplex_fractions

BOUNDS = [(-1.5, 1.5)] * 2


def disk(x):
    return np.hypot(*x.T) - 1.03


def test_importing_brings_in_no_dask():
    script = "import sys, whl_dask.hodge; print({'dask', 'zarr', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_three_descriptions_of_one_disk(boundary):
    formula = hodge.manifold(disk, BOUNDS, 0.1)
    points = np.stack(np.meshgrid(*formula.grid, indexing="ij"), axis=-1)
    level = disk(points.reshape(-1, 2)).reshape(points.shape[:2])
    expected = formula.eigenvalues(1, boundary, lambda x: x[:, 0])
    for other, tolerance in [
        (hodge.from_points([[0, 0]], 1.03, 0.1), 1e-8),
        (hodge.from_array(level, 0.1, -1.5), 1e-8 if boundary == "normal" else 5e-3),
        (hodge.from_array(level < 0, 0.1, (-1.5, -1.5)), 0.05),
    ]:
        assert_allclose(other.eigenvalues(1, boundary, lambda x: x[:, 0]), expected, rtol=tolerance)
        assert np.abs(other.operators(boundary).centres(2).mean(axis=0)).max() < 1e-9


def test_a_masks_two_supports_have_one_topology():
    mask = np.zeros((13, 7), dtype=bool)
    mask[1:6, 1:6] = mask[7:10, 1:6] = mask[11, 3] = True
    assert (hodge.from_array(mask).eigenvalues(0, "tangential", modes=5) == 0).sum() == 3


def test_the_nudge_holds_at_corners_that_rounding_leaves_nearly_zero():
    def frame(x):
        return np.maximum(np.abs(x).max(axis=1) - 1.6, ([0.6, 0.9] - np.abs(x)).min(axis=1))

    assert hodge.manifold(frame, [(-2.5, 2.5)] * 2, 0.3).operators().star(1).max() < 1.001e5


@pytest.mark.parametrize("isovalue", [None, -0.1])
def test_points_far_apart(boundary, isovalue):
    manifold = hodge.from_points([[0, 0, 0], [9000, 9000, 9000]], 1.7, 1.0, isovalue)
    assert manifold.betti(boundary) == (2, 0, 0)
    values = manifold.eigenvalues(1, boundary, modes=6)
    assert_allclose(values[::2], values[1::2], rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("size", [(12, 12), (5, 5, 4)])
def test_betti_numbers_of_random_masks(size, seed):
    mask = np.pad(np.random.default_rng(seed).random(size) < 0.15 + 0.14 * seed, 1)
    manifold, top = hodge.from_array(mask), mask.ndim
    betti = manifold.betti()
    assert betti[0] == ndimage.label(mask, np.ones((3,) * top))[1]
    assert betti[-1] == ndimage.label(~mask)[1] - 1
    laplacian = manifold.operators(star="big").laplacian(top - 1).toarray()
    assert betti[1] == len(laplacian) - np.linalg.matrix_rank(laplacian, hermitian=True)


def test_simplex_fractions_against_sampling():
    random = np.random.default_rng(0)
    values, points = random.standard_normal((20, 4)), random.dirichlet(np.ones(4), 100_000)
    assert_allclose(simplex_fractions(values), (points @ values.T <= 0).mean(axis=0), atol=0.006)
    assert_allclose(simplex_fractions(np.array([[1, -1e-9, 1, 1]])), 1e-27)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hodge.manifold(disk, [(-2, 2), (-2, 1.01)], 0.1), "touches its bounds"),
        (lambda: hodge.manifold(lambda x: -disk(x), BOUNDS, 0.1), "touches its bounds"),
        (lambda: hodge.manifold(lambda x: disk(x) + 2, BOUNDS, 0.1), "empty"),
        (lambda: hodge.manifold(lambda x: disk(x) < 0, BOUNDS, 0.1), "not True and False"),
        (lambda: hodge.manifold(lambda x: x, BOUNDS, 0.1), "must give shape"),
        (lambda: hodge.manifold(lambda x: disk(x) * np.nan, BOUNDS, 0.1), "not a number at"),
        (lambda: hodge.manifold(np.zeros((3, 3)), BOUNDS, 0.1), "must be a function"),
        (lambda: hodge.manifold(disk, (-2, 2), 0.1), "two or three"),
        (lambda: hodge.manifold(disk, [(2, -2)] * 2, 0.1), "low < high"),
        (lambda: hodge.manifold(disk, BOUNDS, 0), "spacing must be a positive"),
        (lambda: hodge.manifold(disk, BOUNDS, 1e-7), "too fine"),
        (lambda: hodge.from_array(np.ones((3, 3), dtype=bool)), "pad the array"),
        (lambda: hodge.from_array(np.zeros((3, 3), dtype=bool)), "empty"),
        (lambda: hodge.from_array(np.pad([[255]], 1)), "looks like a mask"),
        (lambda: hodge.from_array([1, -1, 1]), "2D or 3D"),
        (lambda: hodge.from_array(np.full((3, 3), np.nan)), "finite"),
        (lambda: hodge.from_points(np.zeros((2, 4)), 1, 1), "shape"),
        (lambda: hodge.from_points([[0.5, 0.5]], 0.1, 1), "empty"),
        (lambda: hodge.from_points([[0, 0, 0]], 1, 1e-4), "larger spacing"),
        (lambda: hodge.from_points([[0, 0]], 1, 1, isovalue=0.1), "negative"),
    ],
)
def test_bad_shapes(make, message):
    with pytest.raises(ParameterError, match=message):
        make()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"degree": 3}, "from 0 to 2"),
        ({"degree": 1.0}, "whole number"),
        ({"boundary": "dirichlet"}, "normal, tangential"),
        ({"star": "BIG"}, "hodge, big"),
        ({"mass": "lumped"}, "identity, weighted"),
        ({"modes": 0}, "from 1 up"),
        ({"weight": 2.0}, "must be a function"),
        ({"weight": lambda x: 1e4 * x[:, 0]}, "overflows"),
        ({"weight": lambda x: np.full(len(x), np.inf)}, "overflows"),
        ({"weight": lambda x: 200.0 * (x[:, 0] > 0)}, "within one cell"),
        ({"weight": lambda x: 800 + x[:, 0], "star": "big"}, "overflows"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ParameterError, match=message):
        hodge.manifold(disk, BOUNDS, 0.2).eigenvalues(**{"degree": 1} | arguments)


@pytest.mark.parametrize(("name", "kind"), [("annulus", "quad"), ("torus", "hexahedron")])
def test_meshio_reads_the_vtk_file(shape, boundary, tmp_path, name, kind):
    manifold, label = shape(name, 0.25), 'flow <"é">'
    operators, top = manifold.operators(boundary), manifold.dimension
    form = operators.form(1, lambda x: np.tile([1.0, 2, 3][:top], (len(x), 1)))
    operators.to_vtk(tmp_path / "forms.vtu", {label: (1, form)})
    mesh = meshio.read(tmp_path / "forms.vtu")
    corners = mesh.points[mesh.cells_dict[kind]]
    assert_allclose(corners.mean(axis=1)[:, :top], operators.centres(top), atol=1e-12)
    assert_allclose(
        corners[0, :4, :2] - corners[0, 0, :2], np.array([[0, 1, 1, 0], [0, 0, 1, 1]]).T / 4
    )
    assert_allclose(mesh.cell_data[label][0] - [1, 2, 3 * (top == 3)], 0, atol=1e-12)

    manifold.to_vtk(tmp_path / "shape.vtu")
    level = meshio.read(tmp_path / "shape.vtu").point_data["level"]
    assert (level <= 0).sum() == len(manifold.operators().centres(0))
    with pytest.raises(ParameterError, match="suffix"):
        manifold.to_vtk(tmp_path / "shape.vtk")
    with pytest.raises(ParameterError, match="a pair"):
        operators.to_vtk(tmp_path / "forms.vtu", {label: form})
