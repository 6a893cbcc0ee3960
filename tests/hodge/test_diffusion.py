"""`solve`, `diffuse` and `escape_time` against closed forms and dense linear algebra."""

import warnings

import numpy as np
import pytest
from scipy import linalg, special
from scipy.sparse.linalg import spsolve

from whl_dask import WhlError, hodge
from whl_dask.hodge import diffusion
from whl_dask.solver.general import conjugate_gradients, exponential


def norm(ops, degree, forms):
    return np.sqrt(ops.star(degree).diagonal() @ forms**2)


def dense(ops, degree):
    """Δ as an array."""
    return ops.laplacian(degree).toarray() / ops.star(degree).diagonal()[:, None]


def random_forms(ops, degree, *count):
    """Of a size that suits each cell, so that no sliver dominates the norm."""
    values = np.random.default_rng(degree).standard_normal((*count, len(ops.centres(degree))))
    return (values / np.sqrt(ops.star(degree).diagonal())).T


def interior(centre, dimension):
    points = np.random.default_rng(0).uniform(-0.8, 0.8, (600, dimension))
    points = points[np.linalg.norm(points, axis=1) < 0.8]
    return points + centre[:dimension], np.linalg.norm(points, axis=1)


@pytest.mark.parametrize(("name", "dimension"), [("disk", 2), ("ball", 3)])
def test_escape_from_a_ball_converges_at_second_order(shape, centre, name, dimension):
    points, radii = interior(centre, dimension)
    exact = (1 - radii**2) / (2 * dimension)
    errors = [shape(name, 1 / n).escape_time(points) / exact - 1 for n in (8, 16, 32)]
    assert np.abs(errors[1]).max() < 0.01
    sizes = np.sqrt(np.mean(np.square(errors), axis=1))
    assert np.log2(sizes[:-1] / sizes[1:]) == pytest.approx([2, 2], abs=0.2)


@pytest.mark.parametrize("slope", [3, -3])
def test_escape_against_a_radial_drift(shape, centre, slope):
    """For f = a r in 3D, −u′ is exp(a r) / r² times the integral of s² exp(−a s) from 0 to r."""

    def primitive(r):
        z = slope * r
        return (2 * (special.expi(z) - np.expm1(z) / z - np.log(r)) - z) / slope**2

    points, radii = interior(centre, 3)
    times = shape("ball", 1 / 24).escape_time(
        points, lambda x: slope * np.linalg.norm(x - centre, axis=1)
    )
    assert times == pytest.approx(primitive(1.0) - primitive(radii), rel=0.01)


def test_escape_time_is_accurate_where_the_weight_is_tiny(shape, centre):
    """With f = −a r² in 2D, u = (Ein(a) − Ein(a r²)) / 4a. The centre weighs e⁻⁶⁰ of the rim."""
    points, radii = interior(centre, 2)
    times = shape("disk", 1 / 150).escape_time(
        points, lambda x: -60 * ((x - centre[:2]) ** 2).sum(axis=1)
    )
    ein = [special.exp1(z) + np.log(z) for z in (60, 60 * radii**2)]
    assert times == pytest.approx((ein[0] - ein[1]) / 240, rel=0.03)


def test_multigrid_is_accurate_where_the_weight_is_tiny(shape):
    ball, weight = shape("ball", 1 / 11), lambda x: 25 * x[:, 0]
    ops = ball.operators(weight=weight)
    masses = ops.star(0).diagonal()
    exact = spsolve(ops.laplacian(0), masses)
    assert len(exact) > 3000
    assert ball.escape_time(ops.centres(0), weight) == pytest.approx(exact, rel=1e-6)


def test_escape_time_is_zero_outside_and_follows_the_origin():
    x = np.arange(-12, 13) / 10
    disk = hodge.from_array(np.hypot(x[:, None], x) - 1, 0.1, origin=(3.8, -8.2))
    outside = [[5, -4.6], [5, -9.4], [6.15, -7], [1e300, -7], [5, -1e12]]
    assert disk.escape_time([[5, -7], *outside]) == pytest.approx([0.25, 0, 0, 0, 0, 0], rel=0.01)
    assert disk.escape_time(np.empty((0, 2))).shape == (0,)


@pytest.mark.parametrize(("name", "spacing"), [("annulus", 0.17), ("torus", 0.3)])
@pytest.mark.parametrize("kind", ["hodge", "big", "witten"])
def test_every_degree_agrees_with_dense_algebra(shape, weight, boundary, name, spacing, kind):
    body = shape(name, spacing)
    gentle = lambda x: weight(x) / 2  # noqa: E731
    ops = (
        body.witten(gentle, boundary)
        if kind == "witten"
        else body.operators(boundary, gentle, kind)
    )
    for degree in range(body.dimension + 1):
        matrix, form = dense(ops, degree), random_forms(ops, degree)
        for time, result in zip(
            (0.002, 0.05), ops.diffuse(degree, form, (0.002, 0.05)).T, strict=True
        ):
            exact = linalg.expm(-time * matrix) @ form
            assert norm(ops, degree, result - exact) < 1e-6 * norm(ops, degree, exact)
        exact = np.linalg.solve(matrix + 0.7 * np.eye(len(form)), form)
        error = ops.solve(degree, form, shift=0.7) - exact
        assert norm(ops, degree, error) < 1e-6 * norm(ops, degree, exact)


@pytest.mark.parametrize(("name", "spacing"), [("disk and annulus", 0.08), ("shell", 0.1)])
def test_solutions_are_orthogonal_to_the_harmonic_fields(shape, weight, boundary, name, spacing):
    body, harmonics = shape(name, spacing), 0
    ops = body.operators(boundary, weight)
    for degree in range(body.dimension + 1):
        star, fields = ops.star(degree), ops.harmonic_fields(degree)
        forms = random_forms(ops, degree, 2)
        solvable = forms - fields @ (fields.T @ star @ forms)
        with warnings.catch_warnings(action="error"):
            solved = ops.solve(degree, solvable)
        residuals = ops.laplacian(degree) @ solved / star.diagonal()[:, None] - solvable
        assert (norm(ops, degree, residuals) < 1e-6 * norm(ops, degree, solvable)).all()
        if fields.size:
            harmonics += fields.shape[1]
            assert np.abs(fields.T @ star @ solved).max() < 1e-8 * norm(ops, degree, solved).min()
            with pytest.warns(UserWarning, match="harmonic part") as caught:
                again = ops.solve(degree, np.c_[forms[:, 0], fields[:, 0]])
            assert caught[0].filename == __file__
            errors = norm(ops, degree, again - solved * [1, 0])
            assert errors.max() < 1e-5 * norm(ops, degree, solved[:, 0])
    assert harmonics == sum(body.betti())


def test_values_stay_accurate_where_the_weight_is_tiny(shape):
    ops = shape("ball", 0.1).operators("tangential", lambda x: 50 * (x**2).sum(axis=1))
    step, masses = ops.form(0, lambda x: 1.0 * (x[:, 1] > 0)), ops.star(0).diagonal()
    matrix = (ops.laplacian(0) + 100 * ops.star(0)) / masses[:, None]
    assert ops.solve(0, 100 * step, 100) == pytest.approx(
        spsolve(matrix.tocsr(), 100 * step), abs=1e-5
    )
    assert np.abs(ops.diffuse(0, step, 0.01) - 0.5).max() < 0.51  # the maximum principle


def test_a_barrier_makes_no_false_harmonic_part(shape):
    ops = shape("disk", 0.05).operators(
        "tangential", lambda x: 27 * np.exp(-6 * x[:, 0] ** 2) + x[:, 0]
    )
    form, masses = ops.centres(0)[:, 0], ops.star(0).diagonal()
    with warnings.catch_warnings(action="error"):
        solved = ops.solve(0, form - masses @ form / masses.sum())
    assert abs(masses @ solved) < 1e-12 * (masses @ np.abs(solved))


def test_a_tiny_shift_divides_the_harmonic_part(shape, weight):
    ops = shape("disk", 0.1).operators("tangential", weight)
    values, forms = ops.eigenforms(0, 2)
    for shift in (1e-3, 1e-9):
        solved = ops.solve(0, forms.sum(axis=1), shift)
        assert forms.T @ ops.star(0) @ solved == pytest.approx(1 / (values + shift), rel=1e-4)


@pytest.mark.parametrize("degree", range(4))
def test_an_eigenform_decays_at_its_eigenvalue(shape, weight, boundary, degree):
    ops = shape("ball", 1 / 9).operators(boundary, weight)
    values, forms = ops.eigenforms(degree, 2)
    times = np.array([0.1, 1, 5]) / values[1]
    exact = np.outer(forms[:, 1], np.exp(-times * values[1]))
    errors = ops.diffuse(degree, forms[:, 1], times) - exact
    assert (norm(ops, degree, errors) < 1e-6 * norm(ops, degree, exact)).all()


def test_heat_at_the_centre_of_a_ball_follows_its_series(centre):
    ops = hodge.from_points([[0, 0, 0]], 1, 1 / 16).operators()
    middle, times = np.linalg.norm(ops.centres(0), axis=1).argmin(), np.array([0.05, 0.1, 0.3])
    n = np.arange(1, 30)[:, None]
    exact = -2 * ((-1.0) ** n * np.exp(-((n * np.pi) ** 2) * times)).sum(axis=0)
    heat = ops.diffuse(0, np.ones(len(ops.centres(0))), times)
    assert heat[middle] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(("name", "spacing"), [("disk and annulus", 0.05), ("ball", 0.1)])
def test_the_tangential_condition_conserves_heat(shape, weight, name, spacing):
    ops = shape(name, spacing).operators("tangential", weight)
    masses, start = ops.star(0).diagonal(), ops.form(0, lambda x: np.exp(2 * np.sin(3 * x[:, 1])))
    heat = ops.diffuse(0, start, [1e-4, 0.01, 1, 1e12])
    for piece in filter(np.any, [ops.centres(0)[:, 0] < 1.3, ops.centres(0)[:, 0] > 1.3]):
        total = masses[piece] @ start[piece]
        assert masses[piece] @ heat[piece] == pytest.approx(total, rel=1e-8)
        assert heat[piece, -1] == pytest.approx(total / masses[piece].sum(), rel=1e-5)


def test_shapes_of_the_results_and_extreme_sizes(shape):
    ops = shape("disk", 0.2).operators()
    form = random_forms(ops, 1)
    forms = form[:, None] * [1, 0, 1e-250, 1e250]
    heat = ops.diffuse(1, forms, [0.1, 0, 1e-300, 1e300])
    assert heat.shape == (len(form), 4, 4)
    assert (heat[:, :, 1] == forms).all()
    assert heat[:, 0, 2] == pytest.approx(form)
    assert np.abs(heat[:, 0, 3]).max() < 1e-12
    assert ops.solve(1, form, shift=1e50) * 1e50 == pytest.approx(form)
    for many, one in (
        (heat[:, :, 0], ops.diffuse(1, form, 0.1)),
        (ops.solve(1, forms), ops.solve(1, form)),
    ):
        assert not many[:, 1].any()
        assert many[:, [0, 2, 3]] / [1, 1e-250, 1e250] == pytest.approx(np.tile(one, (3, 1)).T)


def test_times_and_right_sides_share_their_work(shape, monkeypatch):
    calls = []
    for name in ("inverse_for", "conjugate_gradients"):
        real = getattr(diffusion, name)
        monkeypatch.setattr(diffusion, name, lambda *a, f=real, n=name: calls.append(n) or f(*a))
    ops = shape("disk", 0.1).operators()
    ops.solve(0, random_forms(ops, 0, 7))
    assert calls == ["inverse_for", "conjugate_gradients"]
    counts = []
    for times in (0.02, np.linspace(0.01, 0.1, 30)):
        calls.clear()
        ops.diffuse(0, random_forms(ops, 0), times)
        assert calls.count("inverse_for") == 1
        counts.append(len(calls))
    assert counts[1] < 2 * counts[0]


def test_a_tolerance_that_is_not_reached_raises(shape, monkeypatch):
    ball = shape("ball", 0.1)
    ops = ball.operators()
    form = random_forms(ops, 0)
    with pytest.raises(WhlError, match="did not reach the tolerance 1e-20"):
        ops.solve(0, form, tolerance=1e-20)
    with pytest.raises(WhlError, match="did not reach"):  # The true time is about e⁸⁰.
        ball.escape_time([[0, 0, 0]], lambda x: 80 * (x**2).sum(axis=1))
    with pytest.raises(WhlError, match="did not reach"):  # Rounding would cost 3e-5.
        shape("disk", 0.01).escape_time([[0, 0]], lambda x: 26 * (x**2).sum(axis=1))
    monkeypatch.setattr(exponential, "_STEPS", 3)
    with pytest.raises(WhlError, match="diffusion did not reach"):
        ops.diffuse(0, form, 0.1)
    monkeypatch.setattr(conjugate_gradients, "_ITERATIONS", 2)
    with pytest.raises(WhlError, match="linear system did not reach"):
        ops.solve(0, form)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda body, ops, u: ops.solve(0, u[1:]), "a 0-form has shape"),
        (lambda body, ops, u: ops.solve(0, 1.0), "a 0-form has shape"),
        (lambda body, ops, u: ops.solve(3, u), "degree must be"),
        (lambda body, ops, u: ops.solve(0, u * np.nan), "must be finite"),
        (lambda body, ops, u: ops.solve(0, u, -1), "shift must be zero or positive"),
        (lambda body, ops, u: ops.solve(0, u, tolerance=0), "tolerance must be"),
        (lambda body, ops, u: ops.diffuse(0, u, 1, tolerance=1), "tolerance must be"),
        (lambda body, ops, u: ops.diffuse(0, u, [1, -1]), "time must be"),
        (lambda body, ops, u: ops.diffuse(0, u, np.inf), "time must be"),
        (lambda body, ops, u: body.escape_time([[0, 0, 0]]), r"shape \(n, 2\)"),
    ],
)
def test_bad_arguments_are_refused(shape, call, message):
    body = shape("disk", 0.2)
    ops = body.operators()
    with pytest.raises(WhlError, match=message):
        call(body, ops, np.ones(len(ops.centres(0))))
