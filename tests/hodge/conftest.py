import numpy as np
import pytest

from whl_dask import hodge

CENTRE = np.array([0.013, 0.027, -0.019])  # off the grid


def radius(x, shift=0.0):
    return np.linalg.norm(x - CENTRE[: x.shape[1]] - shift, axis=1)


def torus(x):
    y = x - CENTRE
    return np.hypot(np.hypot(y[:, 0], y[:, 1]) - 0.7, y[:, 2]) - 0.3


def ball(x):
    return radius(x) - 1


def shell(x):
    return np.abs(radius(x) - 0.7) - 0.3


def union(*parts):
    """The parts in a row along the first axis."""
    return lambda x: np.min(
        [part(x - 2.6 * n * np.eye(x.shape[1])[0]) for n, part in enumerate(parts)], axis=0
    )


SHAPES = {
    "disk": (ball, 2),
    "annulus": (shell, 2),
    "disk and annulus": (union(ball, shell), 2),
    "ball": (ball, 3),
    "torus": (torus, 3),
    "shell": (shell, 3),
    "ball, torus and shell": (union(ball, torus, shell), 3),
}


@pytest.fixture(scope="session")
def shape():
    def make(name, spacing):
        level_set, dimension = SHAPES[name]
        bounds = [(-1.5, 6.7 if " " in name else 1.5)] + [(-1.5, 1.5)] * (dimension - 1)
        return hodge.manifold(level_set, bounds, spacing)

    return make


@pytest.fixture(scope="session")
def centre():
    return CENTRE


@pytest.fixture
def weight():
    """A random smooth function in 2D and 3D."""
    random = np.random.default_rng(0)
    waves, heights = 3 * random.standard_normal((3, 5)), random.standard_normal(5)
    return lambda x: np.sin(x @ waves[: x.shape[1]] + heights) @ heights


@pytest.fixture(params=["normal", "tangential"])
def boundary(request):
    return request.param
