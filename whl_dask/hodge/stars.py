"""Weighted stars, held as logarithms so that only their ratios need to fit in a float."""

import numpy as np
from scipy import sparse

from whl_dask.errors import ParameterError
from whl_dask.hodge import checks
from whl_dask.hodge.cells import Cells
from whl_dask.hodge.support import Floats

_MAX_WEIGHT = 300  # exp(2 f) is still a float
_MAX_JUMP = 50  # beyond this, neighbouring entries differ by more than float64 resolves


class Stars:
    """S_(k,f) = S_k exp(−f) for each degree. ``kind`` is ``hodge``, or ``big`` for S_k = I."""

    def __init__(self, cells: Cells, weight: checks.Function | None, kind: str) -> None:
        self._cells, self._kind = cells, checks.choice("star", kind, "hodge", "big")
        self._values: Floats | None = None
        self._means: dict[int, Floats] = {}
        if weight is not None:
            self._values = checks.evaluate("weight", weight, cells.support.points + cells.origin)
            if not np.ptp(self._values / 2) <= _MAX_WEIGHT:
                raise self._overflow(f"its range must be under {2 * _MAX_WEIGHT}")

    def weight(self, degree: int) -> Floats:
        """f_k: the mean of f over each cell's inside vertices and boundary crossings."""
        cells = self._cells
        if self._values is None or not 0 <= degree <= cells.dimension:
            return np.zeros(len(cells.keys(degree)))
        if degree not in self._means:
            self._means[degree] = cells.support.averaging(cells.own(degree)) @ self._values
        return self._means[degree]

    def log(self, degree: int) -> Floats:
        """The logarithm of the diagonal of S_(k,f)."""
        if self._kind == "big" or not 0 <= degree <= self._cells.dimension:
            return -self.weight(degree)
        return self._cells.log_star(degree) - self.weight(degree)

    def mass(self, wanted: str) -> str:
        """The mass that is used: a Hodge Laplacian always has its weighted star."""
        checks.choice("mass", wanted, "identity", "weighted")
        return wanted if self._kind == "big" else "weighted"

    @property
    def is_fractional(self) -> bool:
        """Whether the stars measure the parts of cells that are inside."""
        return self._kind == "hodge"

    def check_size(self) -> None:
        """Refuse a weight whose exponential is needed, and does not fit."""
        if self._values is not None and np.abs(self._values).max() > _MAX_WEIGHT:
            raise self._overflow(f"it must lie within ±{_MAX_WEIGHT}, so subtract a constant")

    def check_jumps(self, degree: int, times: int) -> None:
        """Refuse a weight whose ``times``-fold changes too fast across the (k+1)-cells."""
        if self._values is not None:
            rows, columns = self._cells.differential(degree).nonzero()
            jumps = 2 * np.abs(self.weight(degree + 1)[rows] - self.weight(degree)[columns])
            if times * jumps.max(initial=0) > _MAX_JUMP:
                raise self._overflow(f"it changes by {jumps.max():.3g} within one cell")

    def _overflow(self, reason: str) -> ParameterError:
        assert self._values is not None
        size = np.abs(self._values).max()
        return ParameterError(f"the weight overflows: |f| reaches {size:g}, and {reason}")


def conjugated(matrix: sparse.csr_array, rows: Floats, columns: Floats) -> sparse.csr_array:
    """diag(exp rows) · matrix · diag(exp columns), without forming either diagonal."""
    result = sparse.csr_array(matrix, copy=True)
    result.data *= np.exp(np.repeat(rows, np.diff(result.indptr)) + columns[result.indices])
    return result
