"""The edges that join a near zone to the far field."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from whl_dask.solver.simd import (
    LANES,
    add_outer,
    kernel,
    load,
    load_tile,
    row_times_tile,
    splat,
    store,
    store_tile,
    zero_tile,
)
from whl_dask.solver.tiles import Indices, Singles


class Interface(NamedTuple):
    """Interface edges, grouped by the far patch that they end in.

    A *trace* is a block with 16 rows for each of those patches: the amounts of its shapes.

    Attributes
    ----------
    starts
        Group g owns the edges from ``starts[g]`` up to ``starts[g + 1]``.
    nodes, conductance
        Each edge's near node and its weight w.
    shapes
        The far patch's shapes b at each edge's far node, shape (edges, 16).
    """

    starts: Indices
    nodes: Indices
    conductance: Singles
    shapes: Singles


@kernel
def inject(interface: Interface, trace: Singles, near: Singles) -> None:
    """near[i] += w · b · trace, for every edge."""
    starts, nodes, conductance, shapes = interface
    for group in range(len(starts) - 1):
        tile = load_tile(trace, group * LANES * LANES)
        for edge in range(starts[group], starts[group + 1]):
            flow = splat(conductance[edge]) * row_times_tile(shapes, edge * LANES, tile)
            store(near, nodes[edge] * LANES, load(near, nodes[edge] * LANES) + flow)


@kernel
def outflow(interface: Interface, near: Singles, trace: Singles, out: Singles) -> None:
    """out = Σ w · bᵀ (near[i] − b · trace) for each group. An empty trace counts as zero."""
    starts, nodes, conductance, shapes = interface
    for group in range(len(starts) - 1):
        beyond = load_tile(trace, group * LANES * LANES) if len(trace) else zero_tile()
        tile = zero_tile()
        for edge in range(starts[group], starts[group + 1]):
            drop = load(near, nodes[edge] * LANES)
            if len(trace):
                drop = drop - row_times_tile(shapes, edge * LANES, beyond)
            tile = add_outer(tile, shapes, edge * LANES, splat(conductance[edge]) * drop)
        store_tile(out, group * LANES * LANES, tile)


@kernel
def reach(starts: NDArray[np.int64], rows: Indices, nodes: Indices) -> Indices:
    """The panels of a factor that a forward solve from ``nodes`` can touch, ascending."""
    touched = np.zeros(len(starts) - 1, dtype=np.bool_)
    for node in nodes:
        touched[node // LANES] = True
    panels, count = np.empty(len(touched), dtype=np.int32), 0
    for panel in range(len(touched)):
        if touched[panel]:
            panels[count] = panel
            count += 1
            for entry in range(starts[panel] + LANES, starts[panel + 1]):
                touched[rows[entry] // LANES] = True
    return panels[:count]
