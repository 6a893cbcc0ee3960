"""Weighted Gram matrices of the far field, from its low-rank patches."""

import numpy as np

from whl_dask.solver.fast.farfield import RANKS, LowRank
from whl_dask.solver.fast.zone import Flags, Zone
from whl_dask.solver.kernels.cpu import BAND
from whl_dask.solver.kernels.registers import (
    add_outer,
    load_tile,
    row_times,
    store_rows,
    zero_band,
)
from whl_dask.solver.kernels.simd import LANES, lean_kernel, load, prefetch, splat, store
from whl_dask.solver.kernels.tiles import Indices, Singles, Workspace, add_inner

_BATCH = 384  # rows that are gathered for one product


def weighted_gram(
    out: Singles,
    matrix: LowRank,
    starts: Indices,
    ends: Indices,
    probe: Singles,
    zone: Zone,
    weights: Singles,
    last: Singles,
    work: Workspace,
) -> None:
    """Add the upper tiles of Xᵀ W [X, V] to ``out``, X being ``matrix`` on the zone's patches.

    Parameters
    ----------
    starts
        Patch p owns the rows from ``starts[p]`` up to ``starts[p + 1]``.
    ends, probe
        V is ``probe``, or its differences along the edges if their ``ends`` are given.
    weights
        W on the zone's rows. On the near patches W is −1, whatever this holds.
    last
        Stands in for the last tile of the zone's loadings, shape (patches, 16, 16).
    """
    patches, near, ranks, loadings = zone.patches, zone.near, zone.ranks, matrix.loadings
    tiles, small = len(loadings), work.empty("small", len(patches), 1 + len(probe), LANES, LANES)
    rows = work.empty("weighted", int((starts[patches + 1] - starts[patches]).max()), LANES)
    _weigh(matrix.shapes, starts, patches, near, ranks, weights, probe, ends, rows, small)
    probed = matrix.probed.reshape(len(probe), -1, LANES, LANES).swapaxes(0, 1)
    small[near, 0], small[near, 1:] = -np.eye(LANES), -probed[patches[near]]
    for rank in RANKS[:-1]:
        small[ranks == rank, 0, :, rank:] = 0
    filled, first = np.cumsum(ranks), 0
    while first < len(patches):
        before = filled[first] - ranks[first]
        stop = int(filled.searchsorted(before + _BATCH, "right"))
        left = work.empty("gram left", tiles, filled[stop - 1] - before, LANES)
        right = work.empty("gram right", tiles + len(probe), *left.shape[1:])
        some = slice(first, stop)
        _gather(loadings, patches[some], ranks[some], last[some], small[some], left, right)
        add_inner(out, left, right, True)
        first = stop


@lean_kernel
def _weigh(
    shapes: Singles,
    starts: Indices,
    patches: Indices,
    near: Flags,
    ranks: Indices,
    weights: Singles,
    probe: Singles,
    ends: Indices,
    rows: Singles,
    small: Singles,
) -> None:
    """small[p] = Sᵀ W S and Sᵀ W V, for each far patch's shapes S, as far as its rank."""
    seen, sides = 0, small.shape[1]
    for index in range(len(patches)):
        first = starts[patches[index]]
        count = starts[patches[index] + 1] - first
        for side in range(0 if near[index] else sides):
            base = (side - 1) * probe.shape[1]
            for row in range(count):
                own = np.uint64(first + row)
                if not side:
                    prefetch(shapes, (first + row + 32) * LANES)
                    vector = load(shapes, (first + row) * LANES)
                elif len(ends):
                    vector = load(probe, (base + ends[own, 0]) * LANES)
                    vector = vector - load(probe, (base + ends[own, 1]) * LANES)
                else:
                    vector = load(probe, (base + first + row) * LANES)
                store(rows, row * LANES, splat(weights[np.uint64(seen + row)]) * vector)
            for top in range(0, ranks[index], BAND):
                band = zero_band()
                for row in range(count):
                    vector = load(rows, row * LANES)
                    band = add_outer(band, shapes, (first + row) * LANES + top, vector)
                store_rows(small, ((index * sides + side) * LANES + top) * LANES, band)
        seen += count


@lean_kernel
def _gather(
    loadings: Singles,
    patches: Indices,
    ranks: Indices,
    last: Singles,
    small: Singles,
    left: Singles,
    right: Singles,
) -> None:
    """Stack the patches' loadings in ``left``, and their products with ``small`` in ``right``."""
    tiles, rows = len(left), left.shape[1]
    for column in range(len(right)):
        target = column * rows * LANES
        for index in range(len(patches)):
            own = index * small.shape[1] * LANES * LANES
            if column >= tiles:
                own += (1 + column - tiles) * LANES * LANES
                for k in range(ranks[index]):
                    store(right, target + k * LANES, load(small, own + k * LANES))
            else:
                source, place = last, index * LANES * LANES
                if column < tiles - 1:
                    source = loadings
                    place = (column * loadings.shape[1] + patches[index] * LANES) * LANES
                tile = load_tile(source, place)
                for k in range(ranks[index]):
                    prefetch(source, place + (loadings.shape[1] + k) * LANES)
                    store(left, target + k * LANES, load(source, place + k * LANES))
                    store(right, target + k * LANES, row_times(small, own + k * LANES, tile))
            target += ranks[index] * LANES
