"""The near nodes' mass as B Bᵀ, where B has far fewer columns than there are nodes.

A *smooth* patch gets a column for each of its first few shapes. Only a *rough* patch, on which the
wanted eigenvectors oscillate, gets one for each node. The mass that is dropped is of second order
in what the shapes leave out.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from whl_dask.solver.exact.graph import Graph, members
from whl_dask.solver.fast.shapes import NO_ROWS, Shapes, expand, orthonormalise, project
from whl_dask.solver.fast.zone import NearProblem
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import (
    Doubles,
    Indices,
    Singles,
    Workspace,
    aligned,
    gather_rows,
    scatter_rows,
)

#: A patch keeps this many shapes up to the local eigenvalue in the key, and is rough beyond.
_RANKS = {0.03: 4, 0.12: 8, 0.5: 16}
_NODES = 110  # in a patch for which those keys hold: a finer grid has lower eigenvalues
_PERIOD = 4093  # rows after which the random signs repeat


class NearMass(NamedTuple):
    """B, whose columns are the smooth patches' shapes and then the rough patches' nodes.

    Attributes
    ----------
    loads
        Every patch's shapes, made orthonormal in the mass, times the mass.
    smooth
        The smooth patches of ``loads``, which come first.
    rough
        The others' shapes, with B's columns for rows: B times these is their part of ``loads``.
    nodes, roots
        The rough nodes, and the square roots of their masses.
    """

    loads: Shapes
    smooth: Shapes
    rough: Shapes
    nodes: Indices
    roots: Singles

    @property
    def shapes(self) -> int:
        """The number of columns that are shapes."""
        return int(self.smooth.places[-1])

    @property
    def columns(self) -> int:
        """The number of columns."""
        return self.shapes + len(self.nodes)

    def spread(self, block: Singles, out: Singles) -> None:
        """out += B · block."""
        expand(*self.smooth, block, out)
        scatter_rows(out, block[self.shapes :], self.nodes, self.roots)

    def collect(self, block: Singles, out: Singles) -> None:
        """out = Bᵀ · block."""
        project(*self.smooth, NO_ROWS, block, out)
        gather_rows(out[self.shapes :], block, self.nodes, self.roots)

    def dropped(self, mass: Singles, out: Singles, work: Workspace) -> None:
        """Add a random tile Y to ``out``. ‖Yᵀ u‖² estimates the mass that B drops of u."""
        rows = np.arange(len(mass), dtype=np.int32)
        block, kept = work.empty("white", len(mass), LANES), work.empty("kept", self.columns, LANES)
        gather_rows(block, random_signs(), rows % _PERIOD, (LANES * mass) ** -0.5)
        self.collect(block, kept)
        scatter_rows(out, block, rows, -mass)
        self.spread(kept, out)


@cache
def random_signs() -> Singles:
    """A fixed tile of ±1, with more rows than twice a far field's modes."""
    return np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (_PERIOD, LANES))


def near_mass(
    graph: Graph, shapes: Singles, patches: Indices, local: Doubles, near: NearProblem
) -> NearMass:
    """B for ``patches``, on which the largest wanted eigenvalue times the slowness is ``local``."""
    local = local * (graph.size / graph.patches / _NODES) ** (2 / 3)
    order = np.argsort(local, kind="stable")
    patches, grades = patches[order], np.searchsorted(list(_RANKS), local[order])
    ranks, cut = np.array([*_RANKS.values(), LANES])[grades], int((grades < len(_RANKS)).sum())
    ranks[cut - 1] = LANES  # as `Shapes` needs of its last patch
    sizes = graph.node_starts[patches + 1] - graph.node_starts[patches]
    starts, places = (np.append(0, counts.cumsum()).astype(np.int32) for counts in (sizes, ranks))
    nodes, first = members(graph.node_starts, patches), starts[cut]
    rows, every = near.numbers[nodes], np.arange(len(nodes), dtype=np.int32)
    roots, values = np.sqrt(near.weights.mass[rows]), aligned((len(nodes), LANES))
    gather_rows(values, shapes, nodes, roots)
    for rank in _RANKS.values():
        values[: starts[(ranks <= rank).sum()], rank:] = 0
    orthonormalise(starts, values, 1e-20)
    columns = every[: len(nodes) - first] + places[cut]
    rough = Shapes(starts[cut:] - first, places[cut:], values[first:].copy(), columns)
    gather_rows(values, values, every, roots)
    smooth = Shapes(starts[: cut + 1], places[: cut + 1], values, rows)
    return NearMass(
        Shapes(starts, places, values, rows), smooth, rough, rows[first:], roots[first:]
    )
