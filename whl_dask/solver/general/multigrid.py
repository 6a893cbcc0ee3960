"""Approximate inverses of sparse positive definite matrices, for blocks of vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg, splu

from whl_dask.errors import ConvergenceError

Block = NDArray[np.float64]
Singles = NDArray[np.float32]
Inverse = Callable[[Block], Block]

_COARSEST = 2000
_STIFF = 0.35  # a point smoother cannot relax a coupling this strong, relative to the diagonal
_DAMPED = 0.15  # the smoother damps the eigenvalues above this share of the largest


def factored(matrix: sparse.csr_array) -> Inverse:
    """The exact inverse, from a sparse factorisation."""
    if not matrix.shape[0]:
        return np.copy
    try:
        factor = splu(
            sparse.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise ConvergenceError("the matrix is singular to the precision of float64") from error
    return lambda block: np.ascontiguousarray(factor.solve(block))


def multigrid(matrix: sparse.csr_array, log_smooth: Block, groups: Block) -> Inverse:
    """One symmetric V-cycle of smoothed-aggregation multigrid, in float32.

    On the rows of any one of ``groups``, the matrix nearly annihilates exp(``log_smooth``).
    """
    scale = matrix.diagonal() ** -0.5
    log_smooth = log_smooth - np.log(scale)
    smooth = np.exp(np.maximum(log_smooth - log_smooth.max(), -300))
    cycle = _cycle(scaled(matrix, scale, scale), smooth, groups)

    def apply(block: Block) -> Block:
        block = scale[:, None] * block
        sizes = np.sqrt(np.einsum("ij,ij->j", block, block)) + 1e-300
        block /= sizes
        np.multiply(cycle(block.astype(np.float32)), sizes, out=block)
        block *= scale[:, None]
        return block

    return apply


def scaled(matrix: sparse.csr_array, rows: Block, columns: Block) -> sparse.csr_array:
    """diag(rows) · matrix · diag(columns)."""
    result = sparse.csr_array(matrix, copy=True)
    result.data *= np.repeat(rows, np.diff(result.indptr)) * columns[result.indices]
    return result


class _Smoother:
    """Two Chebyshev steps for a matrix with a unit diagonal. Stiff clusters are solved whole."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = _single(matrix)
        strong = abs(matrix) > _STIFF
        self._stiff = np.flatnonzero(np.diff(strong.indptr) > 1)
        _, clusters = connected_components(strong[self._stiff][:, self._stiff], directed=False)
        self._solve = factored(_within(matrix[self._stiff][:, self._stiff], clusters))
        top = _largest(lambda vector: self._relax(self.matrix @ vector), matrix.shape[0])
        roots = 1 + _DAMPED + (1 - _DAMPED) * np.array([1, -1]) / np.sqrt(2)
        self._steps = (2 / (top * roots)).astype(np.float32)

    def smooth(self, right: Singles, guess: Singles | None = None) -> Singles:
        for step in self._steps:
            change = self._relax(right.copy() if guess is None else self.residual(right, guess))
            change *= step
            guess = change if guess is None else np.add(guess, change, out=change)
        assert guess is not None
        return guess

    def residual(self, right: Singles, guess: Singles) -> Singles:
        image: Singles = self.matrix @ guess
        return np.subtract(right, image, out=image)

    def _relax(self, block: Singles) -> Singles:
        block[self._stiff] = self._solve(block[self._stiff].astype(float))
        return block


def _cycle(matrix: sparse.csr_array, smooth: Block, groups: Block) -> Callable[[Singles], Singles]:
    """The cycle for a matrix with a unit diagonal."""
    size = matrix.shape[0]
    if size > _COARSEST:
        # Imported here, so that small problems need not load Numba.
        from whl_dask.solver.general.aggregation import aggregate

        aggregates, roots = aggregate(_within(matrix, groups))
    if size <= _COARSEST or not len(roots):
        solve = factored(matrix + 1e-12 * sparse.eye_array(size))
        return lambda right: solve(right.astype(float)).astype(np.float32)

    smoother = _Smoother(matrix)
    step = 1 / _largest(smoother.matrix.__matmul__, size)
    for _ in range(4):  # the smooth vector learns the boundary conditions
        smooth = smooth - step * (matrix @ smooth)
    norms = np.sqrt(aggregates.T @ smooth**2) + 1e-300
    prolong = scaled(aggregates, smooth, 1 / norms)
    prolong = prolong - 1.5 * step * (matrix @ prolong)
    coarse = sparse.csr_array(prolong.T.tocsr() @ (matrix @ prolong))
    scale = (coarse.diagonal() + 1e-30) ** -0.5
    below = _cycle(scaled(coarse, scale, scale), norms / scale, groups[roots])
    prolong = _single(scaled(prolong, np.ones(size), scale))

    def apply(right: Singles) -> Singles:
        guess = smoother.smooth(right)
        guess += prolong @ below(prolong.T @ smoother.residual(right, guess))
        return smoother.smooth(right, guess)

    return apply


def _within(matrix: sparse.csr_array, labels: NDArray[Any]) -> sparse.csr_array:
    """The entries whose row and column have the same label."""
    result = sparse.csr_array(matrix, copy=True)
    result.data *= np.repeat(labels, np.diff(result.indptr)) == labels[result.indices]
    result.eliminate_zeros()
    return result


def _single(matrix: sparse.csr_array) -> sparse.csr_array:
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data.astype(np.float32), *indices), shape=matrix.shape)


def _largest(apply: Callable[[Singles], Singles], size: int) -> float:
    """A little more than the largest eigenvalue, by the power method."""
    vector = np.random.default_rng(0).standard_normal((size, 1), dtype=np.float32)
    for _ in range(20):
        vector = apply(vector / np.linalg.norm(vector))
    return 1.1 * float(np.linalg.norm(vector))


def solve_definite(matrix: sparse.csr_array, inverse: Inverse, right: Block) -> Block:
    """Solve for one vector by preconditioned conjugate gradients, nearly to rounding."""
    scale = matrix.diagonal() ** -0.5
    operator, guide = (
        LinearOperator(matrix.shape, apply, dtype=float)
        for apply in (
            lambda x: scale * (matrix @ (scale * x)),
            lambda x: inverse((x / scale)[:, None])[:, 0] / scale,
        )
    )
    solution, failed = cg(operator, scale * right, rtol=1e-13, maxiter=500, M=guide)
    if failed:
        raise ConvergenceError("conjugate gradients did not converge")
    return np.asarray(scale * solution)
