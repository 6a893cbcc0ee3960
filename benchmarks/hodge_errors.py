"""The largest relative error of the hodge library on known spectra, as the grid is refined."""

import numpy as np
from common import print_header, print_row

from whl_dask import hodge

CENTRE = np.array([0.013, 0.027, -0.019])
CELLS = 6, 12, 24  # in a unit of length
# Squared zeros of the spherical Bessel functions j₀, j₁, (x j₁)′, j₁′ and j₂′.
BALL = [
    [9.869604] + [20.190729] * 3,
    [7.527930] * 3 + [9.869604],
    [4.332959] * 3 + [7.527930] * 3,
    [0] + [4.332959] * 3 + [11.169590] * 5,
]


def error(radius, cells, expected, *arguments):
    bounds = [(-1.2 * radius, 1.2 * radius)] * 3
    ball = hodge.manifold(lambda x: np.linalg.norm(x - CENTRE, axis=1) - radius, bounds, 1 / cells)
    values, expected = ball.eigenvalues(*arguments, modes=len(expected)), np.array(expected)
    return f"{np.abs(values[expected > 0] / expected[expected > 0] - 1).max():.3%}"


if __name__ == "__main__":
    print_header("Case", *(f"Spacing 1/{cells}" for cells in CELLS))
    for degree, expected in enumerate(BALL):
        errors = (error(1, cells, expected, degree) for cells in CELLS)
        print_row(f"Unit ball, normal, degree {degree}", *errors)
    for degree, expected in enumerate(BALL[::-1]):
        errors = (error(1, cells, expected, degree, "tangential") for cells in CELLS)
        print_row(f"Unit ball, tangential, degree {degree}", *errors)
    problem = [0] + [1] * 3 + [2] * 6, 0, "tangential", lambda x: (x**2).sum(axis=1) / 2
    print_row("Ornstein–Uhlenbeck, radius 5", *(error(5, n, *problem) for n in CELLS[:2]), "")
