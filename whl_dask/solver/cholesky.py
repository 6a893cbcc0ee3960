"""Sparse Cholesky factors of grounded graph Laplacians, in float32, for 16 vectors at a time.

The matrix is A = K + diag(ground), with K a weighted graph Laplacian. Its diagonal is never
formed: a pivot is its node's conductance to ground plus those to the nodes not yet eliminated
(the device of Grassmann, Taksar and Heyman). Nothing cancels, so every entry of the factor has
a small relative error however close to singular A is. That is why float32 is enough.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from whl_dask.solver.pattern import Pattern
from whl_dask.solver.simd import (
    LANES,
    add_outer,
    kernel,
    load,
    load_tile,
    prefetch,
    row_times_tile,
    splat,
    store,
    store_tile,
    zero_tile,
)
from whl_dask.solver.tiles import Indices, Singles, Workspace

_AHEAD = 64  # rows of the factor that a solve fetches before it needs them


class Factor(NamedTuple):
    """L, with A = L Lᵀ. A panel [L₁; L₂] is held as [L₁⁻¹; −L₂ L₁⁻¹], which only multiplies.

    ``panels`` lists the panels that a solve visits, ascending.
    """

    starts: NDArray[np.int64]
    rows: Indices
    values: Singles
    panels: Indices


def factorise(pattern: Pattern, conductance: Singles, ground: Singles, work: Workspace) -> Factor:
    """Factor K + diag(ground). Padding nodes are grounded by 1. The values live in ``work``."""
    values = work.zeros("factor", len(pattern.rows), LANES)
    grounds = work.empty("ground", pattern.size)
    grounds[: len(ground)], grounds[len(ground) :] = ground, 1
    scratch = work.empty("factor scratch", LANES + 1, LANES)
    inverses = work.empty("factor inverses", pattern.size, LANES)
    _eliminate(*pattern, conductance, grounds, values, inverses, scratch)
    panels = np.arange(pattern.size // LANES, dtype=np.int32)
    return Factor(pattern.starts, pattern.rows, values, panels)


@kernel
def forward(factor: Factor, block: Singles) -> None:
    """block ← L⁻¹ block."""
    starts, rows, values, panels = factor
    for panel in panels:
        tile, first = load_tile(block, panel * LANES * LANES), starts[panel]
        for k in range(LANES):
            prefetch(values, (first + k + _AHEAD) * LANES)
            vector = row_times_tile(values, (first + k) * LANES, tile)
            store(block, (panel * LANES + k) * LANES, vector)
        for entry in range(first + LANES, starts[panel + 1]):
            prefetch(values, (entry + _AHEAD) * LANES)
            place = rows[np.uint64(entry)] * LANES
            store(block, place, load(block, place) + row_times_tile(values, entry * LANES, tile))


@kernel
def backward(factor: Factor, block: Singles) -> None:
    """block ← L⁻ᵀ block."""
    starts, rows, values, panels = factor
    for index in range(len(panels) - 1, -1, -1):
        panel, tile = panels[index], zero_tile()
        for entry in range(starts[panel + 1] - 1, starts[panel] - 1, -1):
            prefetch(values, (entry - _AHEAD) * LANES)
            vector = load(block, rows[np.uint64(entry)] * LANES)
            tile = add_outer(tile, values, entry * LANES, vector)
        store_tile(block, panel * LANES * LANES, tile)


@kernel
def _eliminate(
    starts: NDArray[np.int64],
    rows: Indices,
    slots: NDArray[np.int64],
    conductance: Singles,
    ground: Singles,
    values: Singles,
    inverses: Singles,
    scratch: Singles,
) -> None:
    """Left-looking elimination. ``values`` holds −A, then −L₂, then the form of `Factor`."""
    flat, count = values.reshape(-1), len(starts) - 1
    for edge in range(len(slots)):
        flat[np.uint64(slots[edge])] = conductance[edge]
    place = np.full(count * LANES, -1, dtype=np.int64)  # of each row within the current panel
    cursor = starts[:-1] + LANES  # each finished panel's first row that is still to be used
    waiting = np.full(count, -1, dtype=np.int32)  # linked lists of the panels that update a panel
    following = np.empty(count, dtype=np.int32)

    for panel in range(count):
        first, last = starts[panel], starts[panel + 1]
        for entry in range(first, last):
            place[rows[entry]] = entry
        leak = load(ground, panel * LANES)
        source = waiting[panel]
        while source >= 0:
            begin, end = cursor[source], starts[source + 1]
            store_tile(scratch, 0, zero_tile())
            used = begin
            while used < end and rows[used] < (panel + 1) * LANES:
                lane = rows[used] % LANES
                for k in range(LANES):
                    scratch[k, np.uint64(lane)] = values[np.uint64(used), k]
                used += 1
            tile = load_tile(scratch, 0)
            leak = leak + row_times_tile(ground, source * LANES, tile)
            for entry in range(begin, end):
                target = place[np.uint64(rows[np.uint64(entry)])]
                if target >= first:  # any other row's update is zero
                    update = row_times_tile(values, entry * LANES, tile)
                    store(values, target * LANES, load(values, target * LANES) + update)
            cursor[source], later = used, following[source]
            if used < end:
                following[source] = waiting[rows[used] // LANES]
                waiting[rows[used] // LANES] = source
            source = later

        outflow = leak
        for entry in range(first + LANES, last):
            outflow = outflow + load(values, entry * LANES)
        store(scratch, LANES * LANES, outflow)
        _invert_diagonal(values, first, scratch, inverses, panel * LANES)
        tile = load_tile(scratch, 0)
        store(ground, panel * LANES, leak)
        store(ground, panel * LANES, row_times_tile(ground, panel * LANES, tile))
        for entry in range(first + LANES, last):
            store(values, entry * LANES, row_times_tile(values, entry * LANES, tile))
        if first + LANES < last:
            following[panel] = waiting[rows[first + LANES] // LANES]
            waiting[rows[first + LANES] // LANES] = panel

    for panel in range(count):
        tile = load_tile(inverses, panel * LANES * LANES)
        store_tile(values, starts[panel] * LANES, tile)
        for entry in range(starts[panel] + LANES, starts[panel + 1]):
            store(values, entry * LANES, row_times_tile(values, entry * LANES, tile))


@kernel
def _invert_diagonal(
    values: Singles, first: int, scratch: Singles, inverses: Singles, row: int
) -> None:
    """Put L₁⁻¹ in ``inverses[row:]`` and its transpose in ``scratch``.

    ``values[first:]`` holds the conductances within the panel, below the diagonal, and
    ``scratch[16]`` each node's conductance to everything beyond the panel.
    """
    store_tile(inverses, row * LANES, zero_tile())
    for i in range(LANES):
        for j in range(LANES):
            scratch[j, i] = values[first + i, j]
    for j in range(LANES):
        pivot = scratch[LANES, j]
        for i in range(j + 1, LANES):
            pivot += scratch[j, i]
        share, column = np.float32(1) / pivot, load(scratch, j * LANES)
        inverses[row + j, j] = 1
        solved = load(inverses, (row + j) * LANES)
        store(inverses, (row + j) * LANES, solved * splat(np.sqrt(share)))
        beyond = load(scratch, LANES * LANES) + column * splat(scratch[LANES, j] * share)
        store(scratch, LANES * LANES, beyond)
        for i in range(j + 1, LANES):
            ratio = splat(scratch[j, i] * share)
            store(scratch, i * LANES, load(scratch, i * LANES) + ratio * column)
            store(inverses, (row + i) * LANES, load(inverses, (row + i) * LANES) + ratio * solved)
    for i in range(LANES):
        for j in range(LANES):
            scratch[j, i] = inverses[row + i, j]
