"""Which patches keep their own nodes, and the sparse problem on them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from whl_dask.solver.exact.graph import Graph, Weights, members
from whl_dask.solver.exact.pattern import Pattern, analyse
from whl_dask.solver.exact.weyl import Guess, guess_eigenvalue
from whl_dask.solver.fast.farfield import RANKS, FarField
from whl_dask.solver.kernels.simd import LANES, lean_kernel
from whl_dask.solver.kernels.tiles import Doubles, Indices, Singles, Workspace

Flags = NDArray[np.bool_]

_FAINT = 0.002  # a patch of lower strength, |log weight|, is taken to weigh 1
_BIAS = 1.5e-3  # a far patch's strength times the share of the energy that its rank omits
_STRONG = 0.05  # a patch of greater strength belongs to the core
# A far patch's own modes are among the shared ones while its local eigenvalue, λ · slowness, is
# below the highest shared eigenvalue. A zone is planned for this share of that.
_HEADROOM = 0.53


class Zone(NamedTuple):
    """The patches where the weights are not taken as 1, ascending.

    Attributes
    ----------
    near
        Whether each keeps its nodes as unknowns.
    places
        Patch i has the amounts of shapes from row ``places[i]`` to ``places[i + 1]`` of the zone's.
    slowness
        About the mass over the conductance on each.
    top
        The largest wanted eigenvalue.
    edge
        The greatest strength, |log weight|, of a far patch.
    core
        The near patches, their neighbours, and any others whose weights differ much from 1.
    """

    patches: Indices
    near: Flags
    places: Indices
    slowness: Doubles
    top: Guess
    edge: float
    core: Indices


def choose_zone(
    graph: Graph, field: FarField, count: int, strength: Doubles, slowness: Doubles, level: float
) -> Zone:
    """The zone whose near patches have at least ``level`` times the greatest strength.

    Patches whose own modes may be missing from the far field are near as well.
    """
    shared, weighted = field.eigenvalues, strength > _FAINT
    sizes, index = np.diff(graph.node_starts)[weighted], count + graph.components
    ratio = guess_eigenvalue(slowness[weighted], sizes, graph.size, index).ratio
    top = Guess(ratio * float(shared[count - 1]), ratio)
    near = strength >= min(level, 1) * strength.max()
    near |= slowness > max(_HEADROOM * shared[-1] / top.value, 1.1)
    seeds = np.flatnonzero(near).astype(np.int32)
    touched = np.zeros(graph.patches, dtype=bool)
    touched[graph.contacts[members(graph.contact_starts, seeds)]] = True
    patches = np.flatnonzero(weighted | touched).astype(np.int32)

    # What a rank omits grows steeply with the eigenvalue, so look a little above the local one.
    local = 1.3 * top.value * slowness[patches]
    omitted = [np.interp(local, shared[LANES // 2 :: LANES], own) for own in field.omitted]
    grades = (strength[patches] * np.reshape(omitted, (-1, len(patches))) > _BIAS).sum(axis=0)
    grades[touched[patches]] = len(omitted)
    places = np.append(0, np.take(RANKS, grades).cumsum()).astype(np.int32)
    core = np.flatnonzero(touched | (strength > _STRONG)).astype(np.int32)
    edge = float(strength[~near].max(initial=0))
    return Zone(patches, near[patches], places, slowness[patches], top, edge, core)


class Interface(NamedTuple):
    """The edges between a near node and a far one, grouped by the far patch.

    Attributes
    ----------
    patches, starts
        Group g ends in ``patches[g]``, and owns the edges from ``starts[g]`` to ``starts[g + 1]``.
    inside, outside
        Each edge's near node, in the order of elimination, and its far node in the graph.
    """

    patches: Indices
    starts: Indices
    inside: Indices
    outside: Indices
    conductance: Singles


class NearProblem(NamedTuple):
    """The near nodes in their order of elimination, and what they take from the far field.

    Attributes
    ----------
    weights
        On the edges within the near patches, and on their nodes.
    numbers
        Each node's place in the order of elimination. Only those of near nodes are valid.
    changes
        What the far field's weights differ from 1 by, on all the zone's edges and nodes. That is
        −1 on the interface. Those of the near patches are not used.
    """

    pattern: Pattern
    weights: Weights
    numbers: Indices
    interface: Interface
    changes: Weights


def near_problem(graph: Graph, zone: Zone, weights: Weights, work: Workspace) -> NearProblem:
    """Split ``weights``, given on the zone's patches, between the near nodes and the far field."""
    is_near = np.zeros(graph.patches, dtype=bool)
    is_near[zone.patches] = zone.near
    nodes = members(graph.node_starts, zone.patches[zone.near])
    order = np.argsort(graph.rank[nodes])
    places = np.flatnonzero(np.repeat(zone.near, np.diff(graph.node_starts)[zone.patches]))[order]
    numbers = work.empty("near numbers", graph.size, dtype=np.int32)
    numbers[nodes[order]] = np.arange(len(nodes))

    edges = members(graph.edge_starts, zone.patches)
    near_ends = np.empty(len(edges), dtype=np.int8)
    _count_near_ends(graph.edges, edges, graph.patch, is_near, near_ends)
    within, cut = np.flatnonzero(near_ends == 2), np.flatnonzero(near_ends == 1)
    ends = graph.edges[edges[cut]]
    ends = np.where(is_near[graph.patch[ends[:, :1]]], ends, ends[:, ::-1])
    order = np.argsort(ends[:, 1], kind="stable")
    cut, inside, outside = cut[order], ends[order, 0], ends[order, 1]
    border, firsts = np.unique(graph.patch[outside], return_index=True)
    starts = np.append(firsts, len(cut)).astype(np.int32)
    interface = Interface(border, starts, numbers[inside], outside, weights.conductance[cut])

    changes = Weights(weights.conductance - 1, weights.mass - 1)
    changes.conductance[cut] = -1
    pattern = analyse(numbers.take(graph.edges.take(edges[within], axis=0)), len(nodes))
    own = Weights(weights.conductance[within], weights.mass[places])
    return NearProblem(pattern, own, numbers, interface, changes)


@lean_kernel
def _count_near_ends(
    ends: Indices, edges: Indices, patch: Indices, is_near: Flags, out: NDArray[np.int8]
) -> None:
    """How many ends of each of ``edges`` lie in a near patch."""
    for index in range(len(edges)):
        out[index] = is_near[patch[ends[edges[index], 0]]] + is_near[patch[ends[edges[index], 1]]]
