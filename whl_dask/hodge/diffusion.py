"""Linear systems and the heat equation of one weighted Laplacian Δ = S⁻¹ L.

Both are solved for x = S^½ u. In these variables Δ is symmetric, and the weighted norm is the
Euclidean one.
"""

import warnings
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from whl_dask.errors import ConvergenceError, ParameterError
from whl_dask.hodge.spectrum import Spectrum, inverse_for
from whl_dask.hodge.support import Floats
from whl_dask.hodge.topology import bodies_of
from whl_dask.solver.general.conjugate_gradients import conjugate_gradients, dots
from whl_dask.solver.general.exponential import Vector, exponential, time_groups

_RESTARTS = 12
_FOREVER = 1e30  # times a cell's own rate; by then all that float64 can tell has decayed
_ROUNDING = 16 * np.finfo(float).eps  # of a sum, relative to the sizes of its terms
_FINEST = 1e-12  # the smallest tolerance that a step of the diffusion asks of its linear system


class Diffusion:
    """Δ in one degree. Forms are the columns of an array."""

    def __init__(self, spectrum: Spectrum, degree: int) -> None:
        spectrum.stars.check_size()
        self.spectrum, self.degree = spectrum, degree
        factor = spectrum.factor(degree, "weighted")
        self.matrix = sparse.csr_array(factor.T @ factor)
        self.root = np.exp(spectrum.stars.log(degree) / 2)[:, None]

    @cached_property
    def harmonic(self) -> Floats:
        """An orthonormal basis of the kernel, as x."""
        cells, count = self.spectrum.cells, self.spectrum.cells.kernel(self.degree)
        if cells.own(self.degree) < cells.dimension:
            return self.root * self.spectrum.eigenforms(self.degree, count, "weighted")[1]
        # There is one for each component, and it is known exactly, however steep the weight.
        log = self.spectrum.smooth(self.degree, "weighted")[0][:, None]
        log = np.where(bodies_of(cells.support)[:, None] == np.arange(count), log, -np.inf)
        basis = np.exp(log - log.max(axis=0))
        return np.asarray(basis / np.linalg.norm(basis, axis=0))

    def solve(self, forms: Floats, shift: float, tolerance: float) -> Floats:
        """(Δ + shift)⁻¹ forms."""
        right, sizes = self._normalised(forms)
        system = _System(self, shift)
        part = np.linalg.norm(system.kernel.T @ right, axis=0).max()
        if not shift and part > tolerance:
            warnings.warn(
                f"the form has a harmonic part, of {part:.3g} times its norm, which no solution "
                "can give: that part is left out",
                stacklevel=3,
            )
        with np.errstate(over="ignore", invalid="ignore"):
            solution = system.solve(right, tolerance) / self.root * sizes
        if not np.isfinite(solution).all():
            raise ParameterError("the solution overflows: scale the form down, or raise the shift")
        return solution

    def escape_times(self, tolerance: float) -> Floats:
        """The u with Δu = 1. Unlike `solve`, it makes no allowance for a large rounding error."""
        times = self.solve(np.ones_like(self.root), 0.0, tolerance)[:, 0]
        if np.finfo(float).eps * (self.matrix.diagonal() * times).max() > tolerance:
            raise _unreached(tolerance)
        return times

    def diffuse(self, forms: Floats, times: Floats, tolerance: float) -> Floats:
        """exp(−t Δ) forms, of shape (cells, forms, times)."""
        starts, sizes = self._normalised(forms)
        results = np.repeat(forms[:, :, None], len(times), axis=2)
        times = np.minimum(times, _FOREVER / self.matrix.diagonal().min())
        for group, step in time_groups(times):
            resolvent = partial(_System(self, 1 / step).resolve, max(tolerance / 1000, _FINEST))
            for column in np.flatnonzero(sizes):
                result = exponential(resolvent, starts[:, column], times[group] / step, tolerance)
                results[:, column, group] = result / self.root * sizes[column]
        return results

    def _normalised(self, forms: Floats) -> tuple[Floats, Floats]:
        """Each form as an x of norm 1 or 0, and the factor that restores it."""
        peaks = np.abs(forms).max(axis=0)
        columns = self.root * (forms / np.where(peaks > 0, peaks, 1))
        norms = np.linalg.norm(columns, axis=0)
        return columns / np.where(norms > 0, norms, 1), peaks * norms


class _System:
    """Δ + shift with its preconditioner.

    If the shift is zero or tiny, the matrix is singular or nearly so on the harmonic forms. They
    are then taken out of the iteration, and solved for by division.
    """

    def __init__(self, diffusion: Diffusion, shift: float) -> None:
        spectrum, matrix = diffusion.spectrum, diffusion.matrix
        identity, least = sparse.eye_array(matrix.shape[0]), spectrum.shift(matrix.diagonal())
        self.shift, self.matrix = shift, sparse.csr_array(matrix + shift * identity)
        self.kernel = diffusion.harmonic if shift < least else np.empty((matrix.shape[0], 0))
        self._magnitudes = abs(self.matrix)
        # Only the kernel of degree 0 is exact and small where the weight is. Projecting out any
        # other would spread the rounding errors of the heavy cells over the light ones.
        is_local = not (self.kernel.size and diffusion.degree)
        weight = spectrum.stars.weight(diffusion.degree)[:, None]
        self._scales = np.exp(-weight / 2) if is_local else None
        self._inverse = inverse_for(
            spectrum.cells,
            sparse.csr_array(matrix + least * identity) if self.kernel.size else self.matrix,
            lambda: spectrum.smooth(diffusion.degree, "weighted"),
        )

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """Iterate until the true residual r passes every test, and not only the updated one.

        r must be at most ``tolerance`` of the right side in the weighted norm, and also in its
        largest entry without the weight. Both leave out the error of computing r, which is large in
        the rows of slivers. The error in the energy norm, which the preconditioner estimates from
        the whole of r, must be at most ``tolerance`` of the solution's too.
        """
        limits: Floats | float = np.inf
        if self._scales is not None:
            limits = tolerance * self._scales * np.abs(right / self._scales).max(axis=0)
        wanted, solution = self._project(right), np.zeros_like(right)
        residual, reduction = wanted, tolerance / 10
        for _ in range(_RESTARTS):
            change, is_done = conjugate_gradients(
                self.matrix.__matmul__, self._precondition, residual, reduction
            )
            solution += change
            residual = wanted - self.matrix @ solution
            noise = _ROUNDING * (self._magnitudes @ np.abs(solution) + np.abs(wanted))
            clear = np.where(np.abs(residual) > noise, residual, 0)
            errors = dots(residual, self._precondition(residual))
            is_close = (errors <= tolerance**2 * dots(wanted, solution)).all()
            is_small = dots(*2 * [self._project(clear)]) <= tolerance**2 * dots(right, right)
            if is_close and is_small.all() and (np.abs(clear) <= limits).all():
                if self.shift and self.kernel.size:
                    solution += self.kernel @ (self.kernel.T @ right) / self.shift
                return solution
            if not is_done:
                break
            residual, reduction = clear if is_close else residual, 1e-3
        raise _unreached(tolerance)

    def resolve(self, tolerance: float, vector: Vector, _bearable: float) -> Vector:
        """shift (Δ + shift)⁻¹ vector. Every step is as accurate, so that heat is conserved."""
        return self.solve(self.shift * np.asarray(vector, float)[:, None], tolerance)[:, 0]

    def _precondition(self, block: Floats) -> Floats:
        return self._project(self._inverse(self._project(block)))

    def _project(self, block: Floats) -> Floats:
        return block - self.kernel @ (self.kernel.T @ block) if self.kernel.size else block


def _unreached(tolerance: float) -> ConvergenceError:
    return ConvergenceError(
        f"the linear system did not reach the tolerance {tolerance:g}: the weight may be too "
        "steep, or the tolerance too small, for float64"
    )
