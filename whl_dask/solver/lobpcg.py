"""The lowest eigenpairs of a symmetric positive semidefinite operator, by LOBPCG in float64.

This is Knyazev's method with an orthonormal search basis. SciPy's stops on the plain residual,
which a few very stiff rows dominate; here the residual is measured through the preconditioner.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from whl_dask.errors import ConvergenceError
from whl_dask.solver.multigrid import Block, Inverse

_ITERATIONS = 300


def lowest_pairs(
    apply: Callable[[Block], Block],
    inverse: Inverse,
    size: int,
    count: int,
    shift: float,
    tolerance: float,
) -> tuple[Block, Block]:
    """The lowest ``count`` eigenvalues, ascending, and orthonormal eigenvectors as columns.

    ``inverse`` approximates (A + shift)⁻¹. A pair with residual r has converged when
    rᵀ inverse(r) ≤ tolerance · (λ + shift): the left side estimates the error in λ.
    """
    width = count + max(3, count // 5)
    if size <= max(5 * width, 300):
        values, vectors = linalg.eigh(apply(np.eye(size)))
        return values[:count], vectors[:, :count]

    vectors, images = np.empty((2, size, 0))
    values, steps = np.empty(0), np.empty((size, 0))
    search = inverse(np.random.default_rng(0).standard_normal((size, width)))
    search += 1e-6 * np.abs(search).mean() * np.random.default_rng(1).standard_normal(search.shape)
    active = np.ones(width, dtype=bool)
    for _ in range(_ITERATIONS):
        search = _orthonormal(search, vectors)
        search_images = apply(search)
        coupling = vectors.T @ search_images
        projected = np.block(
            [[vectors.T @ images, coupling], [coupling.T, search.T @ search_images]]
        )
        del search_images, images
        values, rotation = linalg.eigh(projected, subset_by_index=(0, width - 1))
        steps = search @ rotation[vectors.shape[1] :]
        vectors = vectors @ rotation[: vectors.shape[1]] + steps
        images = apply(vectors)

        residuals = images - vectors * values
        search = np.compress(active, residuals, axis=1)
        corrections = inverse(search)
        errors = np.einsum("ij,ij->j", search, corrections) / (np.abs(values[active]) + shift)
        was_active, active = active, active.copy()
        active[was_active] = ~(errors <= tolerance)
        if not active[:count].any():
            # Pairs that were set aside have moved since, so all are tested once more.
            errors = np.einsum("ij,ij->j", residuals, inverse(residuals))
            active = ~(errors <= tolerance * (np.abs(values) + shift))
            if not active[:count].any():
                return values[:count], vectors[:, :count]
        del residuals
        search = np.hstack([corrections, np.compress(was_active, steps, axis=1)])
    raise ConvergenceError(f"the lowest {count} eigenvalues did not converge")


def _orthonormal(block: Block, others: Block) -> Block:
    """An orthonormal basis of what ``block`` adds to the orthonormal columns of ``others``."""
    for _ in range(4):
        overlaps = others.T @ block
        block -= others @ overlaps
        gram = block.T @ block
        if not np.isfinite(gram).all():
            raise ConvergenceError("the eigenvalue iteration overflowed")
        scale = np.maximum(np.diagonal(gram) + (overlaps**2).sum(axis=0), 1e-300) ** -0.5
        squares, rotation = linalg.eigh(scale[:, None] * gram * scale)
        kept = squares > 1e-14 * squares[-1]
        block = block @ (scale[:, None] * rotation[:, kept] / np.sqrt(squares[kept]))
        if squares[kept][0] > 1e-4:  # little has cancelled, so rounding has not grown
            break
    return block
