"""exp(−t A) b for a symmetric positive semidefinite A, by shift-and-invert Lanczos.

The cells that a boundary cuts make A very stiff, so no short polynomial in A comes near the
exponential. One in Z = (I + γ A)⁻¹ does, whatever the grid, since the spectrum of Z lies in [0, 1]
(van den Eshof and Hochbruck, 2006). All times of a similar size share one Krylov space.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal

from whl_dask.errors import ConvergenceError

Floats = NDArray[np.float64]
Vector = NDArray[np.floating[Any]]
#: Gives Z v. Its second argument is the error, relative to v, that this step could bear.
Resolvent = Callable[[Vector, float], Vector]

_STEPS = 150
_SPAN = 50  # the largest ratio of two times that share a Krylov space
_SHORTEST = 1e-100
_FLOOR = 1e-6  # a result that has decayed further than this counts as being this large
#: Where the error bound is sampled. They crowd at the ends of [0, 1], as the Ritz values do.
_SAMPLES = np.sin(np.linspace(0, np.pi / 2, 257)) ** 2


def time_groups(times: Floats) -> Iterator[tuple[NDArray[np.intp], float]]:
    """The indices of the positive times, in groups that share their work, and each group's γ."""
    left = np.flatnonzero(times > 0)
    while len(left):
        is_near = times[left] / _SPAN <= times[left].min()
        group, left = left[is_near], left[~is_near]
        middle = math.sqrt(times[group].min()) * math.sqrt(times[group].max())
        yield group, max(middle / 8, _SHORTEST)


def exponential(
    resolvent: Resolvent,
    start: Vector,
    times: Floats,
    tolerance: float,
    observe: Callable[[Vector], Floats] = np.asarray,
    floor: float = _FLOOR,
) -> Floats:
    """``observe(exp(−t A) start)`` for each time, along a new last axis.

    ``times`` are in units of γ, and ``start`` has norm 1. ``observe`` is linear; only what it gives
    of each Lanczos vector is kept. The iteration stops when a bound on each result's error is at
    most ``tolerance`` times its norm, or times ``floor`` if that is larger.
    """
    vector, previous, seen = start, np.zeros_like(start), [observe(start)]
    diagonal: list[float] = []
    couplings, error = [0.0], 1.0
    for _ in range(_STEPS):
        # The later a vector comes, the less it adds to the result.
        image = resolvent(vector, tolerance / min(error, 1.0))
        image -= couplings[-1] * previous
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector
        couplings.append(math.sqrt(image @ image))
        if not math.isfinite(couplings[-1]):
            break
        previous, vector = vector, image / (couplings[-1] or 1.0)
        seen.append(observe(vector))
        weights, bounds = _combination(diagonal, couplings[1:], times)
        error = float((bounds / np.maximum(np.linalg.norm(weights, axis=0), floor)).max())
        if error <= tolerance:
            return np.asarray(np.stack(seen, axis=-1) @ weights)
    raise ConvergenceError(f"the diffusion did not reach the tolerance {tolerance:g}")


def _combination(
    diagonal: list[float], couplings: list[float], times: Floats
) -> tuple[Floats, Floats]:
    """The weight of each Lanczos vector at each time, and a bound on the error at each time.

    With the usual weights F(T) e₁, the error is h(Z) times the next vector, where h is a sum of
    divided differences of F. That vector gets the weight h(1), which makes the result exact on the
    kernel of A, so that heat is conserved. The error is then at most the largest |h − h(1)|.
    """
    ritz, rotation = eigh_tridiagonal(diagonal, couplings[:-1], check_finite=False)
    (own, slopes), sampled = _decay(ritz, times), _decay(_SAMPLES, times)[0]
    gaps = ritz[:, None] - _SAMPLES
    is_close = np.abs(gaps) < 1e-8
    shares = (couplings[-1] * rotation[0] * rotation[-1])[:, None]
    apart = np.where(is_close, 0, shares) / np.where(is_close, 1, gaps)
    h = apart.T @ own - apart.sum(axis=0)[:, None] * sampled + (shares * is_close).T @ slopes
    weights = np.vstack([rotation @ (rotation[0][:, None] * own), h[-1]])
    return weights, np.abs(h - h[-1]).max(axis=0)


def _decay(z: Floats, times: Floats) -> tuple[Floats, Floats]:
    """F(z) = exp(−t A) as a function of Z, and its derivative, each of shape (values, times)."""
    inverse = 1 / np.maximum(z, _SHORTEST)[:, None]
    values = np.exp(times * (1 - inverse))
    return values, values * times * inverse**2
