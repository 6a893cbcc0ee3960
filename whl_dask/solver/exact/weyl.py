"""A first guess at an eigenvalue, from Weyl's law."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from whl_dask.solver.exact.graph import Weights
from whl_dask.solver.kernels.tiles import Doubles

_QUANTILES = 1000


class Guess(NamedTuple):
    """A guess at the largest wanted eigenvalue. A poor one costs time, not accuracy.

    Attributes
    ----------
    ratio
        Its ratio to the same eigenvalue without weights. The lower that is, the denser is the
        spectrum above it, and the more steps the iteration needs.
    """

    value: float
    ratio: float = 0.0


def guess_eigenvalue(slowness: Doubles, nodes: Doubles, size: int, index: int) -> Guess:
    """The ``index``-th eigenvalue on ``size`` nodes, where groups of ``nodes`` have a slowness.

    The slowness is mass over conductance, and is 1 on all the other nodes.
    """
    value = _solve(np.append(slowness, 1), np.append(nodes, size - nodes.sum()), index)
    return Guess(value, min(value / plain_eigenvalue(size, index), 1))


def guess_from_weights(weights: Weights, index: int) -> Guess:
    """The ``index``-th eigenvalue of a whole graph, whose heavy nodes lie on the strong edges."""
    conductance, mass = (
        np.sort(array[np.arange(_QUANTILES) * len(array) // _QUANTILES]) for array in weights
    )
    size, slowness = len(weights.mass), (mass / conductance).astype(float)
    return guess_eigenvalue(slowness, np.full(_QUANTILES, size / _QUANTILES), size, index)


@lru_cache(maxsize=8)
def plain_eigenvalue(size: int, index: int) -> float:
    """About the ``index``-th eigenvalue on ``size`` nodes without weights."""
    return _solve(np.ones(1), np.array([size]), index)


def _solve(slowness: Doubles, nodes: Doubles, index: int) -> float:
    """The λ that has ``index`` eigenvalues below it.

    A node adds about 0.02 μ + 0.025 μ^1.5 of them, and at most one, with μ = λ · slowness. The
    constants are fitted to networks of tubes in a cubic grid.
    """
    value = 1 / slowness.max()
    for _ in range(6):  # the count is close to a power law, so this converges fast
        local = value * slowness
        counted = nodes @ np.minimum(local * (0.02 + 0.025 * np.sqrt(local)), 1)
        value *= (index / counted) ** 0.8
    return float(value)
