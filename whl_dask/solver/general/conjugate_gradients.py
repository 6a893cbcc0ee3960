"""Preconditioned conjugate gradients for several right sides at once, in float64."""

from collections.abc import Callable

import numpy as np

from whl_dask.solver.general.multigrid import Block, Inverse

_ITERATIONS = 500


def conjugate_gradients(
    apply: Callable[[Block], Block], inverse: Inverse, right: Block, reduction: float
) -> tuple[Block, bool]:
    """Solve A x = b for each column b of ``right``. ``inverse`` approximates A⁻¹.

    A column is done when its error in the norm of A, as the preconditioner estimates it, has
    fallen by the factor ``reduction``. The second result tells whether all of them are.
    """
    solution, residual = np.zeros_like(right), right.copy()
    active, search = np.arange(right.shape[1]), inverse(residual)
    energy = dots(residual, search)
    goal = reduction**2 * energy
    for _ in range(_ITERATIONS):
        if not np.isfinite(energy).all():
            break
        if not (going := energy > goal[active]).all():
            active, energy = active[going], energy[going]
            residual, search = (np.compress(going, each, axis=1) for each in (residual, search))
        if not len(active):
            return solution, True
        image = apply(search)
        curvature = dots(search, image)
        if not (curvature > 0).all():
            break
        solution[:, active] += search * (energy / curvature)
        residual -= image * (energy / curvature)
        correction = inverse(residual)
        energy = dots(residual, correction)
        # This form of the update tolerates a preconditioner that is rounded to float32.
        search = correction - search * (dots(correction, image) / curvature)
    return solution, False


def dots(left: Block, right: Block) -> Block:
    """The inner product of each column with its partner."""
    return np.asarray(np.einsum("ij,ij->j", left, right))
