"""The normal support of a level set: its cells, differentials and cell averages."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from whl_dask.errors import ParameterError
from whl_dask.hodge.lattice import Keys, Lattice, distinct, find

Floats = NDArray[np.float64]


class NormalSupport:
    """The grid cells with at least one vertex inside a shape.

    Parameters
    ----------
    vertices
        Grid coordinates, shape (n, m), of every inside vertex and of its neighbours along the
        axes. Others may be among them. Vertex ``v`` lies at ``v * spacing``.
    level
        The level set φ at those vertices, negative inside.
    spacing
        Side of a grid cell (l).
    nudge
        Values nearer to zero than ``nudge * spacing`` are pushed out to that size. Zero counts
        as inside.
    """

    def __init__(self, vertices: Keys, level: Floats, spacing: float, nudge: float = 1e-5) -> None:
        inside = level <= 0
        if not inside.any():
            raise ParameterError("the shape is empty: no grid vertex lies inside it")
        self.spacing = spacing
        self.dimension: int = vertices.shape[1]
        self.lattice = Lattice.around(vertices)
        keys = self.lattice.vertex_keys(vertices)
        order = np.argsort(keys)
        self.sampled = keys[order]
        self._level = (np.where(inside, -1, 1) * np.maximum(np.abs(level), nudge * spacing))[order]
        self._cells = {0: self.sampled[inside[order]]}

    def level(self, vertices: Keys) -> Floats:
        """φ at the vertices with these keys."""
        places, found = find(self.sampled, vertices)
        if not found.all():
            raise ParameterError("the shape touches the edge of the sampled region")
        return self._level[places]

    def cells(self, degree: int) -> Keys:
        """Sorted keys of the supported cells of one degree."""
        if degree not in self._cells:
            moves = self.lattice.steps(degree) @ self.lattice.strides
            self._cells[degree] = distinct(moves[:, None] + self._cells[0])
        return self._cells[degree]

    def centres(self, degree: int) -> Floats:
        """Centres of the supported cells of one degree, shape (cells, m)."""
        return np.asarray(
            self.lattice.doubled(self.cells(degree)) * (self.spacing / 2), dtype=float
        )

    def differential(self, degree: int) -> sparse.csr_array:
        """D_k: the signed incidence of supported (k+1)-cells (rows) and k-cells (columns)."""
        upper, lower = self.cells(degree + 1), self.cells(degree)
        extends = self.lattice.doubled(lower) % 2
        # A face's sign alternates with the number of the cell's axes before the one it cuts.
        parity = 1 - 2 * (np.cumsum(extends, axis=1) % 2)
        column, axis = np.nonzero(extends == 0)
        sign, step = parity[column, axis].astype(float), self.lattice.strides[axis]
        # Whatever a supported cell bounds shares its inside vertex, so it is supported too.
        rows = np.searchsorted(upper, np.r_[lower[column] - step, lower[column] + step])
        return sparse.csr_array(
            (np.r_[sign, -sign], (rows, np.r_[column, column])), shape=(len(upper), len(lower))
        )

    @cached_property
    def _crossings(self) -> tuple[Keys, Floats]:
        """The edges that the boundary cuts, and where, by linear interpolation of φ."""
        edges = self.cells(1)
        direction = self.lattice.doubled(edges) % 2
        step = direction @ self.lattice.strides
        start, end = self.level(edges - step), self.level(edges + step)
        cut = (start > 0) != (end > 0)
        offset = (start[cut] / (start[cut] - end[cut]) - 0.5) * self.spacing
        return edges[cut], self.centres(1)[cut] + offset[:, None] * direction[cut]

    @cached_property
    def points(self) -> Floats:
        """Where a weight is evaluated: the inside vertices, then the boundary crossings."""
        return np.concatenate([self.centres(0), self._crossings[1]])

    def averaging(self, degree: int) -> sparse.csr_array:
        """The matrix that takes values at `points` to each cell's mean over its own points."""
        cells, rows, columns, first = self.cells(degree), [], [], 0
        for source_degree, keys in enumerate([self.cells(0), self._crossings[0]][: degree + 1]):
            extends = self.lattice.doubled(keys) % 2
            for move in self.lattice.steps(degree - source_degree):
                across = np.flatnonzero(extends @ np.abs(move) == 0)
                rows.append(np.searchsorted(cells, keys[across] + move @ self.lattice.strides))
                columns.append(first + across)
            first += len(keys)
        row, column = np.concatenate(rows), np.concatenate(columns)
        share = 1 / np.bincount(row)[row]
        return sparse.csr_array((share, (row, column)), shape=(len(cells), len(self.points)))
