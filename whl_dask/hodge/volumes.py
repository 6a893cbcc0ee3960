"""The share of each grid cell that lies inside a shape."""

from itertools import permutations, product

import numpy as np

from whl_dask.hodge.support import Floats, NormalSupport


def inside_fractions(support: NormalSupport, degree: int) -> Floats:
    """The share of each supported cell's length, area or volume where φ < 0.

    φ is linear on each simplex of a cell's barycentric subdivision, with the mean of the corners
    at each centre. All degrees then measure one polyhedron, so a sliver's faces are never too
    small for its volume, which would give it a false low mode.
    """
    cells, lattice = support.cells(degree), support.lattice
    if degree == 0:
        return np.ones(len(cells))
    strides = lattice.strides[np.nonzero(lattice.doubled(cells) % 2)[1]].reshape(-1, degree)
    signs = np.array(list(product((-1, 1), repeat=degree)))
    corners = np.stack([support.level(cells + strides @ sign) for sign in signs], axis=1)
    cut = (corners > 0).any(axis=1)
    corners, shares = corners[cut], []
    # A simplex starts at a corner, and goes through centres as one axis after another is freed.
    for sign, order in product(signs, permutations(range(degree))):
        fixed = [list(order[count:]) for count in range(degree + 1)]
        means = [corners[:, (signs == sign)[:, axes].all(axis=1)].mean(axis=1) for axes in fixed]
        shares.append(simplex_fractions(np.stack(means, axis=1)))
    fractions = np.ones(len(cells))
    fractions[cut] = np.mean(shares, axis=0)
    return fractions


def simplex_fractions(values: Floats) -> Floats:
    """The share of each simplex where the linear function with these corner values is ≤ 0.

    This is the recurrence of Cox and de Boor. It only forms convex combinations, so a tiny share
    has a small relative error.
    """
    values = np.sort(values, axis=1)
    shares = (values <= 0).astype(float)
    for span in range(1, values.shape[1]):
        low, high = values[:, :-span], values[:, span:]
        cut = (low <= 0) & (high > 0)
        mixed = (high * shares[:, 1:] - low * shares[:, :-1]) / np.where(cut, high - low, 1)
        shares = np.where(cut, mixed, high <= 0)
    return shares[:, 0]
