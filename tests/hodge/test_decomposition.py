import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import hyp1f1

from whl_dask import hodge
from whl_dask.errors import ParameterError
from whl_dask.hodge.decomposition import PARTS


def inner(parts, first, second):
    return np.nansum(parts.weight.values * first.values * second.values)


def known_fields(centre, name):
    """A weight f, and fields of each type for it, on a shape with walls at radii 0.4 and 1."""
    top = 2 if name == "annulus" else 3

    def radial(x):
        y = x - centre[:top]
        return y, (y**2).sum(axis=1, keepdims=True)

    def f(x):
        return radial(x)[1][:, 0]

    def bump(x):
        """The gradient of a function that is zero on both walls."""
        y, s = radial(x)
        return 2 * (2 * s - 1.16) * y[:, :1] * y + (s - 1) * (s - 0.16) * np.eye(top)[0]

    def turned(v):
        return np.c_[-v[:, 1], v[:, 0], np.zeros((len(v), top - 2))]

    def source(x):
        y, s = radial(x)
        return np.exp(s) * y / s ** (top / 2)

    def central(x):
        """The gradient of x · M(½, 2, r²), with Kummer's M, which is f-harmonic in the plane."""
        y, s = radial(x)
        return hyp1f1(0.5, 2, s) * np.eye(2)[0] + hyp1f1(1.5, 3, s) * y[:, :1] * y / 2

    fields = {
        "normal_gradient": bump,
        "tangential_curl": lambda x: np.exp(radial(x)[1]) * turned(bump(x)),
        "normal_harmonic": source,
        "tangential_harmonic": lambda x: (
            turned(radial(x)[0]) / (radial(x)[0][:, :2] ** 2).sum(1)[:, None]
        ),
        "central_harmonic": central,
    }
    return f, fields


def error(manifold, field, weight, part):
    parts = manifold.decompose(field, weight)
    rest = parts.field - parts[part]
    return np.sqrt(inner(parts, rest, rest) / inner(parts, parts.field, parts.field))


@pytest.mark.parametrize("part", PARTS)
def test_known_fields_in_the_plane(shape, centre, part):
    weight, fields = known_fields(centre, "annulus")
    coarse, fine = (error(shape("annulus", h), fields[part], weight, part) for h in (0.08, 0.02))
    assert fine < min(0.1, coarse / 1.9)


@pytest.mark.parametrize("part", PARTS)
def test_known_fields_in_space(shape, centre, part):
    name = "torus" if part == "tangential_harmonic" else "shell"
    weight, fields = known_fields(centre, name)
    if part == "central_harmonic":
        weight, fields = None, {part: lambda x: x * [1, 1, -2]}
    coarse, fine = (error(shape(name, h), fields[part], weight, part) for h in (0.2, 0.1))
    assert fine < min(0.25, coarse / 1.3)


@pytest.mark.parametrize(
    ("name", "spacing"), [("disk and annulus", 0.1), ("ball, torus and shell", 0.16), ("disk", 1.2)]
)
def test_the_parts_of_noise_sum_to_it_and_are_orthogonal(shape, weight, name, spacing):
    manifold = shape(name, spacing)
    noise = np.random.default_rng(0).standard_normal((*map(len, manifold.grid), manifold.dimension))
    parts = manifold.decompose(noise, weight)
    inside = parts.inside.values
    assert_allclose(sum(parts[part] for part in PARTS).values[inside], noise[inside], atol=1e-10)
    gram = np.array([[inner(parts, parts[a], parts[b]) for a in PARTS] for b in PARTS])
    sizes = np.sqrt(np.maximum(np.diagonal(gram), 1e-12))
    assert (np.abs(np.triu(gram, 1)) <= 1e-8 * np.outer(sizes, sizes)).all()
    assert (np.diagonal(gram)[2:4] > 0).tolist() == [name != "disk"] * 2


def test_the_weights_integrate_over_the_shape(shape):
    parts = shape("disk", 0.05).decompose(lambda x: x, lambda x: (x**2).sum(axis=1))
    assert_allclose(parts.weight.sum(["x", "y"]), np.pi * (1 - np.exp(-1)), rtol=3e-3)


def test_samples_are_needed_only_inside(shape):
    disk = shape("disk", 0.1)
    full = disk.decompose(lambda x: np.tile([1.0, 2.0], (len(x), 1)))
    samples = full.field.where(full.inside).transpose("y", "component", "x")
    assert_allclose(disk.decompose(samples).central_harmonic, full.central_harmonic)
    with pytest.raises(ParameterError, match="finite inside"):
        disk.decompose(samples * np.nan)
    with pytest.raises(ParameterError, match=r"grid's shape \(31, 31, 2\)"):
        disk.decompose(np.zeros((2, 31, 31)))


def test_a_steep_weight_keeps_the_harmonic_part(shape, centre):
    def f(x):
        return 30 * ((x - centre[:2]) ** 2).sum(axis=1)

    def source(x):
        return (x - centre[:2]) * (np.exp(f(x)) / f(x))[:, None]

    assert error(shape("annulus", 0.02), source, f, "normal_harmonic") < 0.7
    with pytest.warns(UserWarning, match="too steep"):
        shape("annulus", 0.04).decompose(source, lambda x: 3 * f(x))


def test_a_component_that_is_only_a_sliver():
    level = np.ones((13, 7, 7))
    level[1:6, 1:6, 1:6], level[10, 3, 3] = -1, 0
    parts = hodge.from_array(level).decompose(lambda x: np.ones(x.shape))
    assert_allclose(sum(parts[part] for part in PARTS).values[parts.inside], 1)
    assert abs(inner(parts, parts.normal_gradient, parts.central_harmonic)) < 1e-9


def test_a_grid_too_large_to_hold_is_refused():
    with pytest.raises(ParameterError, match="larger spacing"):
        hodge.from_points([[0, 0, 0], [9000] * 3], 1.7, 1).decompose(lambda x: x)
