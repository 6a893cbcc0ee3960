"""A graph whose nodes come in small patches, and weights on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from whl_dask.solver.exact.pattern import elimination_ranks
from whl_dask.solver.kernels.tiles import Doubles, Indices, Singles

Order = NDArray[np.intp]


class Weights(NamedTuple):
    """The problem K u = λ M u, with uᵀ K u = Σ conductance · (uᵢ − uⱼ)² and M = diag(mass)."""

    conductance: Singles
    mass: Singles


@dataclass(frozen=True)
class Graph:
    """Nodes and edges, both numbered patch by patch. A patch lies in one component.

    Attributes
    ----------
    edges
        Shape (edges, 2). An edge belongs to the patch of its first node.
    node_starts, edge_starts
        Patch p owns the nodes from ``node_starts[p]`` up to ``node_starts[p + 1]``; edges alike.
    patch, component, rank
        Each node's patch, connected component, and place in the order of elimination.
    contact_starts, contacts
        The patches that an edge joins to each patch, itself included.
    """

    edges: Indices
    node_starts: Indices
    edge_starts: Indices
    patch: Indices
    component: Indices
    rank: Indices
    contact_starts: Indices
    contacts: Indices

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.patch)

    @property
    def patches(self) -> int:
        """The number of patches."""
        return len(self.node_starts) - 1

    @property
    def components(self) -> int:
        """The number of connected components."""
        return int(self.component[-1]) + 1

    @cached_property
    def patch_component(self) -> Indices:
        """The component of each patch."""
        return self.component[self.node_starts[:-1]]

    @cached_property
    def constants(self) -> Doubles:
        """The norm on each patch of the unit vector that is constant on its component."""
        sizes, component = np.diff(self.node_starts), self.patch_component
        return np.sqrt(sizes / np.bincount(component, sizes)[component])


def arrange(edges: Indices, component: Indices, label: Order) -> tuple[Graph, Order, Order]:
    """Group the nodes that share a label and a component into patches.

    Returns the graph, and the original numbers of its nodes and of its edges.
    """
    _, group = np.unique(
        component.astype(np.int64) * (label.max() + 1) + label, return_inverse=True
    )
    node_order = np.argsort(group, kind="stable")
    patch = group[node_order].astype(np.int32)
    edges = np.sort(np.argsort(node_order).astype(np.int32)[edges], axis=1)
    edge_order = np.argsort(edges[:, 0], kind="stable")
    edges = edges[edge_order]
    node_starts = np.searchsorted(patch, np.arange(patch[-1] + 2)).astype(np.int32)
    edge_starts = np.searchsorted(edges[:, 0], node_starts).astype(np.int32)
    rank = elimination_ranks(edges, len(patch))
    links = sparse.csr_array((np.ones(len(edges)), patch[edges].T), shape=(patch[-1] + 1,) * 2)
    links = links + links.T + sparse.eye_array(patch[-1] + 1)
    contacts = links.indptr.astype(np.int32), links.indices.astype(np.int32)
    graph = Graph(edges, node_starts, edge_starts, patch, component[node_order], rank, *contacts)
    return graph, node_order, edge_order


def members(starts: Indices, patches: Indices) -> Indices:
    """The nodes, edges or contacts of some patches, one patch after another."""
    first = starts[patches]
    sizes = starts[patches + 1] - first
    out = np.repeat(first - sizes.cumsum(dtype=np.int32) + sizes, sizes)
    out += np.arange(len(out), dtype=np.int32)
    return out
