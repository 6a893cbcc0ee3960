"""The low spectrum of a weighted Laplacian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from whl_dask.hodge.cells import Cells
from whl_dask.hodge.stars import Stars, conjugated
from whl_dask.hodge.support import Floats
from whl_dask.solver.general.lobpcg import is_dense, lowest_pairs
from whl_dask.solver.general.multigrid import Inverse, factored, multigrid

VALUE_TOLERANCE = 1e-9
_FORM_TOLERANCE = 1e-18  # a form's error is the square root of its eigenvalue's


@dataclass(frozen=True)
class Spectrum:
    """L v = λ M v as Bᵀ B x = λ x, with x = M^½ v. ``twist`` holds a Witten deformation's f."""

    cells: Cells
    stars: Stars
    differential: Callable[[int], sparse.csr_array]
    twist: Stars | None = None

    def halves(self, degree: int, mass: str) -> tuple[sparse.csr_array, sparse.csr_array]:
        """S^½ D_k M^-½ and S^-½ Dᵀ_(k−1) S M^-½: the differential and the codifferential of x."""
        below, own, above = (self.stars.log(degree + step) for step in (-1, 0, 1))
        for lower in (degree - 1, degree):
            (self.twist or self.stars).check_jumps(lower, 2 if self.twist else 1)
        root = self.log_mass(degree, mass) / 2
        return (
            conjugated(self.differential(degree), above / 2, -root),
            conjugated(self.differential(degree - 1).T, -below / 2, own - root),
        )

    def factor(self, degree: int, mass: str) -> sparse.csr_array:
        """B: the two halves, one above the other."""
        return sparse.vstack(self.halves(degree, mass), format="csr")

    def eigenvalues(self, degree: int, modes: int, mass: str) -> Floats:
        if modes <= self.cells.kernel(degree):
            return np.zeros(modes)
        return padded(self._pairs(degree, modes, mass, VALUE_TOLERANCE)[0], modes)

    def eigenforms(self, degree: int, modes: int, mass: str) -> tuple[Floats, Floats]:
        self.stars.check_size()
        if not modes:
            return np.empty(0), np.empty((len(self.cells.keys(degree)), 0))
        values, vectors = self._pairs(degree, modes, mass, _FORM_TOLERANCE)
        vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), range(len(values))])
        forms = np.exp(-self.log_mass(degree, mass) / 2)[:, None] * vectors
        return padded(values, modes), padded(forms, modes)

    def singular_values(self, degree: int, modes: int) -> Floats:
        # The first and the last differential each have a Laplacian to themselves.
        if degree in (0, self.cells.dimension - 1):
            degree += degree > 0
            zeros = self.cells.kernel(degree)
            return np.sqrt(self.eigenvalues(degree, zeros + modes, "weighted")[zeros:])

        up, _ = self.halves(degree, "weighted")
        zeros, count = self.cells.kernel(degree), 2 * modes + 2
        while True:
            values, vectors = self._pairs(degree, zeros + count, "weighted", VALUE_TOLERANCE**1.5)
            is_all = len(values) == len(vectors)
            # The last eigenspace may be cut short, and then mixes exact and coexact forms.
            kept = (values > 0) & (is_all | (values < 0.999 * values[-1]))
            images = up @ vectors[:, kept]
            coexact = round(float(((images**2).sum(axis=0) / values[kept]).sum()))
            if coexact >= modes or is_all:
                singular = linalg.svdvals(images)[:coexact] if coexact else np.empty(0)
                return padded(singular[::-1][:modes], modes)
            count *= 2

    def shift(self, diagonal: Floats) -> float:
        """A number well under the first non-zero eigenvalue of a compact shape of this extent."""
        extent = np.linalg.norm(self.cells.support.lattice.shape) / 2
        return float(0.1 * diagonal.min() / min(extent, len(diagonal)) ** 2)

    def log_mass(self, degree: int, mass: str) -> Floats:
        if mass == "weighted":
            return self.stars.log(degree)
        self.stars.check_size()
        return np.zeros(len(self.cells.keys(degree)))

    def _pairs(self, degree: int, modes: int, mass: str, tolerance: float) -> tuple[Floats, Floats]:
        factor = self.factor(degree, mass)
        matrix, size = sparse.csr_array(factor.T @ factor), factor.shape[1]
        del factor
        shift = self.shift(matrix.diagonal())
        shifted = sparse.csr_array(matrix + shift * sparse.eye_array(size))
        if is_dense(size, modes):
            inverse = factored(shifted)
        else:
            inverse = inverse_for(self.cells, shifted, lambda: self.smooth(degree, mass))
        del shifted
        values, vectors = lowest_pairs(
            matrix.__matmul__, inverse, size, min(modes, size), shift, tolerance
        )
        values[: self.cells.kernel(degree)] = 0
        return np.maximum(values, 0), vectors

    def smooth(self, degree: int, mass: str) -> tuple[Floats, Floats]:
        """The constant form of each orientation, as x, and each cell's orientation."""
        cells = self.cells
        weight = 2 * self.twist.weight(degree) if self.twist else self.stars.weight(degree)
        log = (degree / cells.dimension - 0.5) * weight
        if self.stars.is_fractional:
            log = log + np.log(cells.fractions(degree)) / 2
        if mass == "identity":
            log = log - self.stars.log(degree) / 2
        return log, cells.axes(degree) @ 2.0 ** np.arange(cells.dimension)


def inverse_for(
    cells: Cells, matrix: sparse.csr_array, smooth: Callable[[], tuple[Floats, Floats]]
) -> Inverse:
    """Multigrid for solid shapes in 3D, whose factors fill in, and a factorisation for others."""
    inside, size = len(cells.support.cells(0)), matrix.shape[0]
    is_thin = len(cells.support.sampled) > 2.5 * inside
    if cells.dimension == 2 or size < (300_000 if is_thin else 3_000):
        return factored(matrix)
    return multigrid(matrix, *smooth())


def padded(values: Floats, modes: int) -> Floats:
    """``values`` with its last axis filled up to ``modes`` with NaN."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, modes - values.shape[-1])]
    return np.pad(values, widths, constant_values=np.nan)
