"""Group the nodes of a graph for multigrid, by the greedy rule of Vaněk, Mandel and Brezina."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from whl_dask.solver.kernels.simd import kernel

Indices = NDArray[np.int32]


def aggregate(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Indices]:
    """Aggregates for a matrix with a symmetric pattern. A node with no neighbour is in none.

    Returns
    -------
    membership : shape (nodes, aggregates)
        1 where a node belongs to an aggregate.
    roots
        The node at the centre of each aggregate.
    """
    owner, roots = _owners(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32))
    taken = owner >= 0
    starts = np.concatenate([[0], np.cumsum(taken)]).astype(np.int32)
    entries = np.ones(starts[-1]), owner[taken], starts
    return sparse.csr_array(entries, shape=(len(owner), len(roots))), roots


@kernel
def _owners(starts: Indices, neighbours: Indices) -> tuple[Indices, Indices]:
    """Each node's aggregate or -1, and each aggregate's root."""
    size = len(starts) - 1
    core, roots, count = np.full(size, -1, np.int32), np.empty(size, np.int32), 0
    # A node whose whole neighbourhood is free becomes the root of that neighbourhood.
    for node in range(size):
        is_free, is_alone = core[node] < 0, True
        for entry in range(starts[node], starts[node + 1] if is_free else 0):
            is_alone = is_alone and neighbours[entry] == node
            is_free = is_free and core[neighbours[entry]] < 0
        if is_free and not is_alone:
            for entry in range(starts[node], starts[node + 1]):
                core[neighbours[entry]] = count
            core[node], roots[count] = count, node
            count += 1
    # Any other node was passed over for a neighbour that is taken, and joins the first such.
    owner = core.copy()
    for node in range(size):
        for entry in range(starts[node], starts[node + 1]):
            if owner[node] >= 0:
                break
            owner[node] = core[neighbours[entry]]
    return owner, roots[:count]
