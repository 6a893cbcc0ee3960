"""The order of elimination for a graph, and where its Cholesky factor is not zero."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from whl_dask.solver.exact.dissection import dissect
from whl_dask.solver.kernels.simd import LANES, lean_kernel
from whl_dask.solver.kernels.tiles import Indices, tiles_for

_ENTRIES = 10  # rows of the panels for each node, which is enough for all but solid shapes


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
    return _postorder(_walk(ranks[edges], size, 0).parent[:size])[ranks]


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
    walk = _walk(edges, size, _ENTRIES * size)
    if walk.found > len(walk.entries):
        walk = _walk(edges, size, walk.found)
    starts = np.append(0, walk.filled.cumsum(dtype=np.int64))
    rows, (panel, place, row) = np.empty(starts[-1], np.int32), walk.entries[: walk.found].T
    rows[starts[panel] + place] = row
    rows[starts[:-1, None] + np.arange(LANES)] = np.arange(len(walk.parent)).reshape(-1, LANES)
    column = np.minimum(edges[:, 0], edges[:, 1])
    return Pattern(starts, rows, (starts[column // LANES] + walk.places) * LANES + column % LANES)


class _Walk(NamedTuple):
    """What a walk up the elimination tree from every edge finds.

    Attributes
    ----------
    parent
        The first row below the diagonal in each column of the factor, or the padded size.
    filled, places
        The number of rows in each panel, and the place of each edge's row in its panel.
    found, entries
        The number of rows below the panels' own, and the panel, place and row of as many as fit.
    """

    parent: Indices
    filled: Indices
    places: Indices
    found: int
    entries: Indices


def _walk(edges: Indices, size: int, room: int) -> _Walk:
    size = tiles_for(size) * LANES
    lower, upper = np.minimum(edges[:, 0], edges[:, 1]), np.maximum(edges[:, 0], edges[:, 1])
    parent, filled = np.full(size, size, np.int32), np.full(size // LANES, LANES, np.int32)
    places, entries = np.empty(len(edges), np.int32), np.empty((room, 3), np.int32)
    scratch = np.full((4, size), -1, np.int32)
    scratch[0] = np.arange(size)
    count = _climb(lower, upper, parent, filled, places, entries.reshape(-1), *scratch)
    return _Walk(parent, filled, places, count, entries)


@lean_kernel
def _climb(
    lower: Indices,
    upper: Indices,
    parent: Indices,
    filled: Indices,
    places: Indices,
    entries: Indices,
    tops: Indices,
    visited: Indices,
    latest: Indices,
    heads: Indices,
) -> int:
    """Row i is in the columns on the tree's paths from i's lower neighbours up to i.

    ``tops`` leads from a column towards its last ancestor within its own panel.
    """
    size, count = len(parent), 0
    for edge in range(len(upper)):  # until it is set, an edge's place links it to its row's next
        places[edge] = heads[upper[edge]]
        heads[upper[edge]] = edge
    for row in range(size):
        edge = heads[row]
        while edge >= 0:
            node = lower[edge]
            while True:
                top, panel = tops[node], node >> 4
                while parent[top] >> 4 == panel:
                    top = parent[top]
                tops[node] = top
                if top == row or visited[top] == row:
                    break
                visited[top] = row
                if parent[top] == size:
                    parent[top] = row
                if latest[panel] != row and panel != row >> 4:
                    if 3 * count < len(entries):
                        entries[3 * count] = panel
                        entries[3 * count + 1] = filled[panel]
                        entries[3 * count + 2] = row
                    latest[panel] = row
                    filled[panel] += 1
                    count += 1
                node = parent[top]
            panel, following = lower[edge] >> 4, places[edge]
            places[edge] = row & 15 if panel == row >> 4 else filled[panel] - 1
            edge = following
    return count


def _postorder(parent: Indices) -> Indices:
    """New numbers that make every subtree of the elimination tree consecutive."""
    size = len(parent)
    # Numbered from the top down, a search visits each node's last child first.
    ends = size - np.minimum(parent, size), size - np.arange(size, dtype=np.int32)
    tree = sparse.csr_array((np.ones(size), ends), shape=(size + 1, size + 1))
    place = np.empty(size, dtype=np.int32)
    place[size - depth_first_order(tree, 0, return_predecessors=False)[:0:-1]] = np.arange(size)
    return place
