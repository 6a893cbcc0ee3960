"""The escape time in the plain way: the baseline for speed, and a second implementation."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg

SPACING, WIDTH, THRESHOLD, OFFSET, RADIUS = 1.5, 1.7, 0.1, 0.05, 4


def plain_escape_time(atoms, points):
    """At ``points``, for the manifold of ``atoms``. Both have shape (n, 3), in ångström."""
    origin = np.floor(atoms.min(axis=0) / SPACING) - RADIUS - 1
    scaled = atoms / SPACING - origin
    density = np.zeros(np.ceil(scaled.max(axis=0)).astype(int) + RADIUS + 2)
    steps = np.arange(-RADIUS, RADIUS + 1)
    for centre, (i, j, k) in zip(scaled, np.rint(scaled).astype(int) - RADIUS, strict=True):
        distances = np.array([[i], [j], [k]]) + RADIUS + steps - centre[:, None]
        x, y, z = np.exp(-((distances * (SPACING / WIDTH)) ** 2))
        density[i : i + len(x), j : j + len(y), k : k + len(z)] += x[:, None, None] * y[:, None] * z

    flat, inside = density.ravel(), np.flatnonzero(density >= THRESHOLD)
    number, own = np.full(flat.size, -1), flat[inside]
    number[inside] = np.arange(len(inside))
    diagonal, entries = np.zeros(len(inside)), []
    for stride in np.outer([1, -1], density.strides).ravel() // density.itemsize:
        other = flat[inside + stride]
        cut = other < THRESHOLD
        edges = np.sqrt((own + OFFSET) * (np.maximum(other, THRESHOLD) + OFFSET))
        edges[cut] /= np.maximum((own[cut] - THRESHOLD) / (own[cut] - other[cut]), 1e-5)
        diagonal += edges
        entries.append((-edges[~cut], np.flatnonzero(~cut), number[inside + stride][~cut]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((values, (rows, columns))) + sparse.diags_array(diagonal)

    right = SPACING**2 * (own + OFFSET)
    solution, failed = cg(matrix, right, rtol=1e-7, M=sparse.diags_array(1 / diagonal))
    assert not failed
    grid = np.zeros(density.shape)
    grid.flat[inside] = solution
    return ndimage.map_coordinates(grid, (points / SPACING - origin).T, order=1)
