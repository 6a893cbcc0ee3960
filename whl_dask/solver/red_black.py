"""Linear systems of the seven-point stencil: dᵢ xᵢ − Σ xⱼ over the neighbours j = bᵢ.

The vertices are coloured like a chessboard, so each has neighbours of the other colour only. The
red unknowns are eliminated, and conjugate gradients run on the black ones with the diagonal as the
preconditioner. That halves both the number of steps and the length of the vectors.

A vector has shape (2, n), red first, where n is a multiple of 16. Each colour ends with at least
one entry of padding, which stays zero, and the last of which stands for every missing neighbour.
"""

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import ConvergenceError
from whl_dask.solver.kernels.simd import LANES, kernel, load, splat, store, total, where_less

Singles = NDArray[np.float32]
Floats = NDArray[np.float64]
Neighbours = NDArray[np.uint32]

_ITERATIONS = 5000
_REFINEMENTS = 5


class Stencil:
    """The matrix, from the ``neighbours`` of shape (2, n, 6) and a ``diagonal`` of shape (2, n)."""

    def __init__(self, neighbours: Neighbours, diagonal: Floats) -> None:
        self._neighbours, self._exact = neighbours, diagonal
        self._diagonal = diagonal.astype(np.float32)
        self._inverse = np.reciprocal(self._diagonal)

    def iterate(self, right: Singles, limits: Singles) -> Singles:
        """Solve in float32, until no entry of the updated residual is larger than its limit."""
        solution, work = np.empty_like(right), np.empty((4, right.shape[1]), np.float32)
        matrix = self._neighbours, self._diagonal, self._inverse
        if not _iterate(*matrix, right, limits[1], solution, work, _ITERATIONS):
            raise ConvergenceError("the diffusion did not converge")
        return solution

    def solve(self, right: Singles, tolerance: float) -> Floats:
        """Solve for a positive right side, to a relative error of ``tolerance`` in every entry.

        The inverse has no negative entry, so |residual| ≤ tolerance · right is enough for that. The
        true residual is tested in float64, and the solution is refined if it fails.
        """
        solution, residual = np.zeros(right.shape), right.copy()
        limits = right * np.float32(tolerance)
        for _ in range(_REFINEMENTS):
            solution += self.iterate(residual, limits * np.float32(0.9))
            _residual(self._neighbours, self._exact, right, solution, residual)
            if (np.abs(residual) <= limits).all():
                return solution
        raise ConvergenceError(f"the escape time did not reach the tolerance {tolerance:g}")


@kernel
def _sum_neighbours(neighbours: Neighbours, values: Singles, sums: Singles) -> None:
    """Loads are what this costs, so the two indices along each axis are read as one number."""
    pairs, low, half = neighbours.view(np.uint64), np.uint64(2**32 - 1), np.uint64(32)
    for i in range(len(sums)):
        x, y, z = pairs[i, 0], pairs[i, 1], pairs[i, 2]
        across = (values[x & low] + values[x >> half]) + (values[y & low] + values[y >> half])
        sums[i] = across + (values[z & low] + values[z >> half])


@kernel
def _iterate(
    neighbours: Neighbours,
    diagonal: Singles,
    inverse: Singles,
    right: Singles,
    limits: Singles,
    solution: Singles,
    work: Singles,
    most: int,
) -> bool:
    """Whether it converged. In flat offsets, the black half of a vector starts at ``size``."""
    size, zero, one = right.shape[1], splat(0.0), splat(1.0)
    red, residual, search, image = work[0], work[1], work[2], work[3]
    for i in range(0, size, LANES):
        store(red, i, load(right, i) * load(inverse, i))
    _sum_neighbours(neighbours[1], red, residual)
    for i in range(0, size, LANES):
        store(residual, i, load(residual, i) + load(right, size + i))
        store(solution, size + i, zero)
        store(search, i, zero)
        store(image, i, zero)

    step, energy, is_done = splat(0.0), 1.0, False
    for _ in range(most):
        squares, failures = zero, zero
        for i in range(0, size, LANES):
            entries, limit = load(residual, i) - step * load(image, i), load(limits, i)
            store(residual, i, entries)
            squares = squares + entries * entries * load(inverse, size + i)
            failures = where_less(limit * limit, entries * entries, one, failures)
        ratio, energy = splat(total(squares) / energy), total(squares)
        for i in range(0, size, LANES):
            direction = load(search, i)
            store(solution, size + i, load(solution, size + i) + step * direction)
            store(search, i, load(residual, i) * load(inverse, size + i) + ratio * direction)
        if total(failures) == 0:
            is_done = energy < np.inf
            break

        _sum_neighbours(neighbours[0], search, red)
        for i in range(0, size, LANES):
            store(red, i, load(red, i) * load(inverse, i))
        _sum_neighbours(neighbours[1], red, image)
        curvature = zero
        for i in range(0, size, LANES):
            direction = load(search, i)
            entries = load(diagonal, size + i) * direction - load(image, i)
            store(image, i, entries)
            curvature = curvature + entries * direction
        step = splat(energy / total(curvature))

    _sum_neighbours(neighbours[0], solution[1], red)
    for i in range(0, size, LANES):
        store(solution, i, (load(red, i) + load(right, i)) * load(inverse, i))
    return is_done


@kernel
def _residual(
    neighbours: Neighbours, diagonal: Floats, right: Singles, solution: Floats, residual: Singles
) -> None:
    for colour in range(2):
        own, other, around = solution[colour], solution[1 - colour], neighbours[colour]
        for i in range(len(own)):
            entry = right[colour, i] - diagonal[colour, i] * own[i]
            for side in range(6):
                entry += other[around[i, side]]
            residual[colour, i] = entry
