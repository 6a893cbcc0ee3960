"""The order of elimination for a graph, and where its Cholesky factor is not zero."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from whl_dask.solver.exact.dissection import dissect
from whl_dask.solver.kernels.simd import LANES, kernel
from whl_dask.solver.kernels.tiles import Indices, tiles_for


class Pattern(NamedTuple):
    """The factor as panels of 16 consecutive columns, each with the rows that any of them has.

    Attributes
    ----------
    starts
        Panel p owns ``rows[starts[p] : starts[p + 1]]``.
    rows
        Ascending within a panel, so its own 16 come first.
    slots
        Where each edge's entry lies in the flattened (len(rows), 16) array of values.
    """

    starts: NDArray[np.int64]
    rows: Indices
    slots: NDArray[np.int64]

    @property
    def size(self) -> int:
        """The number of unknowns, padded to whole panels."""
        return (len(self.starts) - 1) * LANES


def elimination_ranks(edges: Indices, size: int) -> Indices:
    """Each node's place in a nested dissection, arranged so that neighbours share rows."""
    ends = edges.ravel(), edges[:, ::-1].ravel()
    matrix = sparse.csr_array((np.ones(edges.size, dtype=np.int8), ends), shape=(size, size))
    ranks = _nested_dissection(matrix)
    renumbered = ranks[edges]
    parent = _elimination_tree(renumbered, _by_upper_end(renumbered, size), size)
    return _postorder(parent)[ranks]


def _nested_dissection(matrix: sparse.csr_array) -> Indices:
    """By METIS where it is installed, since its factors are smaller."""
    try:
        import pymetis
    except ImportError:
        return dissect(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32))
    kind = pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(matrix.indptr.astype(kind), matrix.indices.astype(kind))
    return np.asarray(pymetis.nested_dissection(graph)[1], dtype=np.int32)


def analyse(edges: Indices, size: int) -> Pattern:
    """The pattern for eliminating nodes 0, 1, 2, … of a graph with no repeated edge."""
    size = tiles_for(size) * LANES
    order = _by_upper_end(edges, size)
    return Pattern(*_panel_rows(edges, order, _elimination_tree(edges, order, size)))


@kernel
def _by_upper_end(edges: Indices, size: int) -> Indices:
    """The edges' numbers, sorted by their larger end."""
    places = np.zeros(size + 1, dtype=np.int32)
    for edge in range(len(edges)):
        places[max(edges[edge, 0], edges[edge, 1]) + 1] += 1
    for node in range(size):
        places[node + 1] += places[node]
    order = np.empty(len(edges), dtype=np.int32)
    for edge in range(len(edges)):
        upper = max(edges[edge, 0], edges[edge, 1])
        order[places[upper]] = edge
        places[upper] += 1
    return order


@kernel
def _elimination_tree(edges: Indices, order: Indices, size: int) -> Indices:
    """The first row below the diagonal in each column of the factor, or ``size``."""
    parent = np.full(size, size, dtype=np.int32)
    shortcut = np.full(size, size, dtype=np.int32)
    for edge in order:
        node, row = min(edges[edge, 0], edges[edge, 1]), max(edges[edge, 0], edges[edge, 1])
        while node < row:
            above = shortcut[node]
            shortcut[node] = row
            if above == size:
                parent[node] = row
            node = above
    return parent


@kernel
def _postorder(parent: Indices) -> Indices:
    """New numbers that make every subtree of the elimination tree consecutive."""
    size = len(parent)
    span = np.ones(size + 1, dtype=np.int32)
    for node in range(size):
        span[parent[node]] += span[node]
    place = np.empty(size, dtype=np.int32)
    free = np.full(size + 1, size - 1, dtype=np.int32)  # the last unused place below each node
    for node in range(size - 1, -1, -1):
        place[node] = free[parent[node]]
        free[parent[node]] -= span[node]
        free[node] = place[node] - 1
    return place


@kernel
def _panel_rows(
    edges: Indices, order: Indices, parent: Indices
) -> tuple[NDArray[np.int64], Indices, NDArray[np.int64]]:
    """Row i is in the columns on the tree's paths from i's lower neighbours up to i."""
    size = len(parent)
    top = np.arange(size, dtype=np.int32)  # a column's last ancestor within its own panel
    for node in range(size - 1, -1, -1):
        if parent[node] // LANES == node // LANES:
            top[node] = top[parent[node]]

    starts = np.zeros(size // LANES + 1, dtype=np.int64)
    rows = np.empty(0, dtype=np.int32)
    slots = np.empty(len(edges), dtype=np.int64)
    for sweep in range(2):  # count, then fill
        filled = np.full(size // LANES, LANES, dtype=np.int64)
        latest = np.full(size // LANES, -1, dtype=np.int32)
        visited = np.full(size, -1, dtype=np.int32)
        for edge in order:
            column, row = min(edges[edge, 0], edges[edge, 1]), max(edges[edge, 0], edges[edge, 1])
            node = column
            while node // LANES < row // LANES and visited[top[node]] != row:
                visited[top[node]] = row
                panel = node // LANES
                if latest[panel] != row:
                    latest[panel] = row
                    if sweep:
                        rows[starts[panel] + filled[panel]] = row
                    filled[panel] += 1
                node = parent[top[node]]
            panel = column // LANES
            within = row % LANES if row // LANES == panel else filled[panel] - 1
            slots[edge] = (starts[panel] + within) * LANES + column % LANES
        if not sweep:
            for panel in range(size // LANES):
                starts[panel + 1] = starts[panel] + filled[panel]
            rows = np.empty(starts[-1], dtype=np.int32)
    for node in range(size):
        rows[starts[node // LANES] + node % LANES] = node
    return starts, rows, slots
