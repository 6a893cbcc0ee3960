"""Weighted Gram matrices of the far field, from its low-rank patches."""

import numpy as np

from whl_dask.solver.fast.farfield import LowRank
from whl_dask.solver.fast.shapes import expand
from whl_dask.solver.fast.zone import Flags, Zone
from whl_dask.solver.kernels.cpu import BAND
from whl_dask.solver.kernels.registers import add_outer, store_rows, zero_band
from whl_dask.solver.kernels.simd import LANES, lean_kernel, load, prefetch, splat, store
from whl_dask.solver.kernels.tiles import Indices, Singles, Workspace, add_inner


def weighted_gram(
    out: Singles,
    matrix: LowRank,
    starts: Indices,
    ends: Indices,
    probe: Singles,
    zone: Zone,
    weights: Singles,
    work: Workspace,
) -> None:
    """Add the upper tiles of Xᵀ W [X, V] to ``out``, X being ``matrix`` on the zone's patches.

    Parameters
    ----------
    matrix
        With only the zone's rows of amounts, and then 16 rows of zeros.
    starts
        Patch p owns the rows of X from ``starts[p]`` up to ``starts[p + 1]``.
    ends, probe
        V is ``probe``, or its differences along the edges if their ``ends`` are given.
    weights
        W on the zone's rows. On the near patches W is −1, whatever this holds.
    """
    patches, places, left = zone.patches, zone.places, matrix.loadings
    right = work.zeros("gram right", len(out) + 1, *left.shape[1:])
    small = right[len(left) :]  # the products of the shapes with W V, and then with W S
    rows = work.empty("weighted", int((starts[patches + 1] - starts[patches]).max()), LANES)
    _weigh(matrix.shapes, starts, patches, zone.near, places, weights, probe, ends, rows, small)
    small[:, places[-1] :] = 0
    ranks, every = np.diff(places), np.arange(places[-1], dtype=np.int32)
    near = np.flatnonzero(np.repeat(zone.near, ranks))
    small[:-1, near] = -matrix.probed[:, near]
    small[-1, near] = -np.eye(LANES)[near - np.repeat(places[:-1], ranks)[near]]
    small[-1, :-LANES] *= np.arange(LANES) < np.repeat(ranks, ranks)[:, None]
    for tile in range(len(left)):
        expand(places, places, small[-1], every, left[tile], right[tile])
    add_inner(out, left, right[:-1], True)


@lean_kernel
def _weigh(
    shapes: Singles,
    starts: Indices,
    patches: Indices,
    near: Flags,
    places: Indices,
    weights: Singles,
    probe: Singles,
    ends: Indices,
    rows: Singles,
    out: Singles,
) -> None:
    """Sᵀ W V and then Sᵀ W S, for each far patch's shapes S, as far as its rank."""
    seen = 0
    for index in range(len(patches)):
        first = starts[patches[index]]
        count = starts[patches[index] + 1] - first
        for side in range(0 if near[index] else len(out)):
            base = side * probe.shape[1]
            for row in range(count):
                own = np.uint64(first + row)
                if side == len(probe):
                    vector = load(shapes, (first + row) * LANES)
                elif len(ends):
                    vector = load(probe, (base + ends[own, 0]) * LANES)
                    vector = vector - load(probe, (base + ends[own, 1]) * LANES)
                else:
                    vector = load(probe, (base + first + row) * LANES)
                prefetch(shapes, (first + row) * LANES)
                store(rows, row * LANES, splat(weights[np.uint64(seen + row)]) * vector)
            for top in range(0, places[index + 1] - places[index], BAND):
                band = zero_band()
                for row in range(count):
                    vector = load(rows, row * LANES)
                    band = add_outer(band, shapes, (first + row) * LANES + top, vector)
                store_rows(out, (side * out.shape[1] + places[index] + top) * LANES, band)
        seen += count
