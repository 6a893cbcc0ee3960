"""Sparse Cholesky factors of grounded graph Laplacians, in float32, for 16 vectors at a time.

The matrix is A = K + diag(ground), with K a weighted graph Laplacian. Its diagonal is never
formed: a pivot is its node's conductance to ground plus those to the nodes not yet eliminated
(the device of Grassmann, Taksar and Heyman). Nothing cancels, so every entry of the factor has
a small relative error however close to singular A is. That is why float32 is enough.
"""

import numpy as np
from numpy.typing import NDArray

from whl_dask.solver.exact.pattern import Pattern
from whl_dask.solver.exact.triangular import Factor
from whl_dask.solver.kernels.cpu import BAND
from whl_dask.solver.kernels.registers import (
    add_row_times,
    clear_tile,
    copy_strip,
    load_tile,
    row_times,
)
from whl_dask.solver.kernels.simd import LANES, lean_kernel, load, splat, store, subroutine
from whl_dask.solver.kernels.tiles import Indices, Singles, Workspace, transform


def factorise(pattern: Pattern, conductance: Singles, ground: Singles, work: Workspace) -> Factor:
    """Factor K + diag(ground). Padding nodes are grounded by 1. The result lives in ``work``."""
    values = work.zeros("panels", len(pattern.rows), LANES)
    grounds = work.empty("ground", pattern.size)
    grounds[: len(ground)], grounds[len(ground) :] = ground, 1
    scratch = work.empty("factor scratch", LANES + 1, LANES)
    inverses = work.empty("factor inverses", pattern.size, LANES)
    values.reshape(-1)[pattern.slots] = conductance
    place, lists = np.full(pattern.size, -1), np.full((2, pattern.size // LANES), -1)
    cursor = pattern.starts[:-1] + LANES
    _eliminate(
        *pattern[:2], grounds.reshape(-1, LANES), values, inverses, scratch, place, cursor, *lists
    )
    factor = Factor(
        work.empty("factor starts", pattern.size // BAND + 1, dtype=np.int64),
        work.empty("factor rows", values.size // BAND + 1, dtype=np.int32),
        work.empty("factor values", values.size // BAND + 1, BAND),
        np.arange(pattern.size // BAND, dtype=np.int32),
    )
    _pack(pattern.starts, pattern.rows, values, inverses, *factor[:3])
    return factor


@lean_kernel
def _eliminate(
    starts: NDArray[np.int64],
    rows: Indices,
    ground: Singles,
    values: Singles,
    inverses: Singles,
    scratch: Singles,
    place: NDArray[np.int64],
    cursor: NDArray[np.int64],
    waiting: NDArray[np.int64],
    following: NDArray[np.int64],
) -> None:
    """Left-looking elimination. ``values`` goes from −A to −L, both below the diagonal.

    ``place`` is that of each row within the current panel, and ``cursor`` each finished panel's
    first row that is still to be used. The last two link the panels that update a panel.
    """
    zero = starts[0]  # a literal would make Numba compile `transform` a second time
    for panel in range(len(starts) - 1):
        first, last = starts[panel], starts[panel + 1]
        for entry in range(first, last):
            place[rows[entry]] = entry
        leak = load(ground, panel * LANES)
        source = waiting[panel]
        while source >= 0:
            begin, end = cursor[source], starts[source + 1]
            clear_tile(scratch, 0)
            used = begin
            while used < end and rows[used] < (panel + 1) * LANES:
                lane = rows[used] % LANES
                for k in range(LANES):
                    scratch[k, np.uint64(lane)] = values[np.uint64(used), k]
                used += 1
            tile = load_tile(scratch, 0)
            leak = leak + row_times(ground, source * LANES, tile)
            for entry in range(begin, end):
                target = place[np.uint64(rows[np.uint64(entry)])]
                if target >= first:  # any other row's update is zero
                    add_row_times(values, target * LANES, values, entry * LANES, tile)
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
        store(ground, panel * LANES, leak)
        transform(ground, panel, panel + 1, scratch, zero)
        transform(values, first + LANES, last, scratch, zero)
        if first + LANES < last:
            following[panel] = waiting[rows[first + LANES] // LANES]
            waiting[rows[first + LANES] // LANES] = panel


@lean_kernel
def _pack(
    starts: NDArray[np.int64],
    rows: Indices,
    values: Singles,
    inverses: Singles,
    strip_starts: NDArray[np.int64],
    strip_rows: Indices,
    strip_values: Singles,
) -> None:
    """Cut the panels into the strips of a `Factor`, and leave out the rows of zeros."""
    filled = strip_starts[0] = 0
    for panel in range(len(starts) - 1):
        first, last, own = starts[panel], starts[panel + 1], panel * LANES
        for i in range(LANES):
            for j in range(i - i % BAND):
                inverses[own + i, j] = 0
        transform(values, first, last, inverses, own)
        for top in range(0, LANES, BAND):
            for i in range(top, top + BAND):
                for j in range(top, top + BAND):
                    values[first + i, j] = inverses[own + i, j]
            for entry in range(first + top, last):
                strip_rows[np.uint64(filled)] = rows[np.uint64(entry)]
                filled += copy_strip(strip_values, filled * BAND, values, entry * LANES + top)
            strip_starts[(own + top) // BAND + 1] = filled


@subroutine
def _invert_diagonal(
    values: Singles, first: int, scratch: Singles, inverses: Singles, row: int
) -> None:
    """Put the inverse of a panel's top L₁ in ``inverses[row:]``, and its transpose in ``scratch``.

    ``scratch[16]`` holds each node's conductance to everything beyond the panel. Below the
    diagonal, ``values[first:]`` goes from the conductances within the panel to −L₁.
    """
    clear_tile(inverses, row * LANES)
    for i in range(LANES):
        for j in range(LANES):
            scratch[j, i] = values[first + i, j]
    for j in range(LANES):
        pivot = scratch[LANES, j]
        for i in range(j + 1, LANES):
            pivot += scratch[j, i]
        share, column = np.float32(1) / pivot, load(scratch, j * LANES)
        root, inverses[row + j, j] = np.sqrt(share), 1
        solved = load(inverses, (row + j) * LANES)
        store(inverses, (row + j) * LANES, solved * splat(root))
        beyond = load(scratch, LANES * LANES) + column * splat(scratch[LANES, j] * share)
        store(scratch, LANES * LANES, beyond)
        for i in range(j + 1, LANES):
            values[first + i, j] = scratch[j, i] * root
            ratio = splat(scratch[j, i] * share)
            store(scratch, i * LANES, load(scratch, i * LANES) + ratio * column)
            store(inverses, (row + i) * LANES, load(inverses, (row + i) * LANES) + ratio * solved)
    for i in range(LANES):
        for j in range(LANES):
            scratch[j, i] = inverses[row + i, j]
