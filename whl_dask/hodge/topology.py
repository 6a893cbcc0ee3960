"""Betti numbers of a normal support, by counting.

The support is dual to the union of closed cubes centred on the inside vertices. So inside vertices
are joined along any diagonal, and outside ones only along an edge.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from whl_dask.hodge.lattice import Keys, find
from whl_dask.hodge.support import NormalSupport


class Outside(NamedTuple):
    """The sampled vertices outside a shape, in connected regions.

    Attributes
    ----------
    vertices, regions
        Their sorted keys, and the region of each.
    cavities
        The regions that the shape encloses: β_(m−1) of them.
    """

    vertices: Keys
    regions: Keys
    cavities: Keys


def betti_numbers(support: NormalSupport) -> tuple[int, ...]:
    """(β₀, …, β_m). Components and cavities are counted, and Euler's formula gives the loops."""
    top, pieces = support.dimension, int(bodies_of(support).max()) + 1
    euler = sum((-1) ** degree * len(support.cells(top - degree)) for degree in range(top + 1))
    if top == 2:
        return pieces, pieces - euler, 0
    cavities = len(outside_of(support).cavities)
    return pieces, pieces + cavities - euler, cavities, 0


def outside_of(support: NormalSupport) -> Outside:
    """The support must be sampled at every corner of its cubes, and no further."""
    vertices, strides = support.sampled[support.level(support.sampled) > 0], support.lattice.strides
    links = []
    for stride in strides:
        places, found = find(vertices, vertices + 2 * stride)
        links.append([np.flatnonzero(found), places[found]])
    regions = components(np.concatenate(links, axis=1), len(vertices))

    # Regions and the bodies that they touch form a forest. Each tree's root is the region with
    # its lowest vertex, and the other regions are enclosed.
    bodies, count, links = bodies_of(support), regions.max() + 1, []
    for move in support.lattice.steps(support.dimension) @ strides:
        places, found = find(support.cells(support.dimension), vertices + move)
        links.append([regions[found], count + bodies[places[found]]])
    trees = components(np.concatenate(links, axis=1), count + bodies.max() + 1)
    roots = regions[np.unique(trees[regions], return_index=True)[1]]
    return Outside(vertices, regions, np.delete(np.arange(count), roots))


def bodies_of(support: NormalSupport) -> Keys:
    """The connected component of each m-cell."""
    incidence = support.differential(support.dimension - 1).tocsc()
    return components(incidence.indices.reshape(-1, 2).T, incidence.shape[0])


def components(links: Keys, size: int) -> Keys:
    """Each node's component, numbered from 0, in the graph with ``links`` of shape (2, n)."""
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)
