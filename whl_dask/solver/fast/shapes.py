"""Vectors as combinations of a few shapes on each patch."""

from typing import NamedTuple

import numpy as np

from whl_dask.solver.kernels.cpu import BAND
from whl_dask.solver.kernels.registers import (
    add_outer,
    add_row_times,
    load_band,
    store_rows,
    zero_band,
)
from whl_dask.solver.kernels.simd import LANES, lean_kernel, load, splat, store, where_less
from whl_dask.solver.kernels.tiles import Indices, Singles, add_inner, add_product

_ITERATIONS = 2
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)
NO_ROWS = np.empty(0, dtype=np.int32)


class Shapes(NamedTuple):
    """A block-diagonal matrix S, with up to 16 columns in each block.

    Attributes
    ----------
    starts
        Patch p owns the entries of ``values`` and ``rows`` from ``starts[p]`` to ``starts[p + 1]``.
    places
        Its shapes' amounts are the rows from ``places[p]`` to ``places[p + 1]`` of a block. A
        block of amounts must have 16 rows from the last patch's place on, because a product
        may touch 16 rows for each patch in turn.
    values
        Shape (entries, 16). Spare columns are zero.
    rows
        The row of S that each entry stands in.
    """

    starts: Indices
    places: Indices
    values: Singles
    rows: Indices

    @classmethod
    def leading(cls, starts: Indices, rank: int, values: Singles, rows: Indices) -> "Shapes":
        """The first ``rank`` shapes of every patch, with places for whole bands of them."""
        return cls(starts, max(rank, BAND) * np.arange(len(starts), dtype=np.int32), values, rows)


@lean_kernel
def expand(
    starts: Indices, places: Indices, values: Singles, rows: Indices, amounts: Singles, out: Singles
) -> None:
    """out += S · amounts."""
    for patch in range(len(starts) - 1):
        for top in range(0, places[patch + 1] - places[patch], BAND):
            band = load_band(amounts, (places[patch] + top) * LANES)
            for entry in range(starts[patch], starts[patch + 1]):
                add_row_times(
                    out, rows[np.uint64(entry)] * LANES, values, entry * LANES + top, band
                )


@lean_kernel
def project(
    starts: Indices,
    places: Indices,
    values: Singles,
    rows: Indices,
    minus: Indices,
    block: Singles,
    out: Singles,
) -> None:
    """out = Sᵀ · block. Rows ``minus``, unless that is empty, are first taken from ``rows``."""
    for patch in range(len(starts) - 1):
        for top in range(0, places[patch + 1] - places[patch], BAND):
            band = zero_band()
            for entry in range(starts[patch], starts[patch + 1]):
                vector = load(block, rows[np.uint64(entry)] * LANES)
                if len(minus):
                    vector = vector - load(block, minus[np.uint64(entry)] * LANES)
                band = add_outer(band, values, entry * LANES + top, vector)
            store_rows(out, (places[patch] + top) * LANES, band)


def expand_leading(shapes: Shapes, amounts: Singles, out: Singles) -> None:
    """out = S · amounts, for shapes that are `Shapes.leading`."""
    padded = np.zeros((len(shapes.starts) - 1, shapes.places[1], LANES), np.float32)
    padded[:, : len(amounts) // len(padded)] = amounts.reshape(len(padded), -1, LANES)
    out.fill(0)
    expand(*shapes, padded.reshape(-1, LANES), out)


def project_leading(shapes: Shapes, block: Singles, out: Singles, minus: Indices = NO_ROWS) -> None:
    """As `project`, for shapes that are `Shapes.leading`."""
    padded = np.empty((len(shapes.starts) - 1, shapes.places[1], LANES), np.float32)
    project(*shapes, minus, block, padded.reshape(-1, LANES))
    out.reshape(len(padded), -1, LANES)[:] = padded[:, : len(out) // len(padded)]


def principal_shapes(samples: Singles, constant: bool, out: Singles) -> None:
    """Fill ``out`` with about the leading left singular vectors of the tiles ``samples``.

    If ``constant``, the first shape is held constant.
    """
    amounts, whole = np.empty((1, len(samples) * LANES, LANES), "f4"), np.array([0, len(out)], "i4")
    out[:] = samples[0]
    for iteration in range(_ITERATIONS + 1):
        if iteration:
            amounts.fill(0)
            add_inner(amounts, samples, out[None], False)
            out.fill(0)
            add_product(out[None], samples, amounts)
        if constant:
            out[:, 0] = 1
        orthonormalise(whole, out, 1e-35)
        if iteration in (0, _ITERATIONS):
            orthonormalise(whole, out, 1e-2)


def orthonormalise(starts: Indices, values: Singles, floor: float) -> None:
    """Gram–Schmidt on each patch's columns. One whose square falls to ``floor`` becomes zero."""
    _gram_schmidt(starts, values, floor, _LANE_NUMBERS.copy())


@lean_kernel
def _gram_schmidt(starts: Indices, values: Singles, floor: float, lanes: Singles) -> None:
    index, zero = load(lanes, 0), splat(0.0)
    for patch in range(len(starts) - 1):
        first, last = starts[patch], starts[patch + 1]
        for j in range(LANES):
            overlaps = zero
            for row in range(first, last):
                overlaps = overlaps + splat(values[np.uint64(row), j]) * load(values, row * LANES)
            store(lanes, 0, overlaps)
            scale = 1 / np.sqrt(lanes[j]) if lanes[j] > floor and j < last - first else 0.0
            later = where_less(splat(j + 0.5), index, overlaps * splat(scale * scale), zero)
            own = where_less(splat(j + 0.5), index, splat(1.0), splat(scale))
            own = where_less(index, splat(j - 0.5), splat(1.0), own)
            for row in range(first, last):
                vector = load(values, row * LANES) * own - splat(values[np.uint64(row), j]) * later
                store(values, row * LANES, vector)
