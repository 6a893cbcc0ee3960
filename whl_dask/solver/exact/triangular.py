"""Sparse triangular solves for 16 vectors at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from whl_dask.solver.kernels.cpu import BAND
from whl_dask.solver.kernels.registers import (
    add_outer,
    add_row_times,
    load_band,
    store_rows,
    zero_band,
)
from whl_dask.solver.kernels.simd import LANES, lean_kernel, load, prefetch
from whl_dask.solver.kernels.tiles import Indices, Singles

Starts = NDArray[np.int64]

_AHEAD = 1024  # numbers of the factor that a solve fetches before it needs them


class Factor(NamedTuple):
    """A lower triangular L in strips of `BAND` columns.

    A strip [L₁; L₂] with square L₁ is held as [L₁⁻¹; −L₂ L₁⁻¹], so that a solve only multiplies.

    Attributes
    ----------
    starts
        Strip s owns the entries from ``starts[s]`` up to ``starts[s + 1]``.
    rows, values
        Each entry's row, ascending within a strip, and its `BAND` numbers.
    strips
        The strips that a solve visits, ascending.
    """

    starts: Starts
    rows: Indices
    values: Singles
    strips: Indices

    @property
    def size(self) -> int:
        """The number of rows that a block must have."""
        return (len(self.starts) - 1) * BAND


@lean_kernel
def forward(
    starts: Starts, rows: Indices, values: Singles, strips: Indices, block: Singles
) -> None:
    """block ← L⁻¹ block, for the fields of a `Factor`."""
    for strip in strips:
        band = load_band(block, strip * BAND * LANES)
        store_rows(block, strip * BAND * LANES, zero_band())
        for entry in range(starts[strip], starts[strip + 1]):
            prefetch(values, entry * BAND + _AHEAD)
            add_row_times(block, rows[np.uint64(entry)] * LANES, values, entry * BAND, band)


@lean_kernel
def backward(
    starts: Starts, rows: Indices, values: Singles, strips: Indices, block: Singles
) -> None:
    """block ← L⁻ᵀ block, for the fields of a `Factor`."""
    for index in range(len(strips) - 1, -1, -1):
        strip, band = strips[index], zero_band()
        for entry in range(starts[strip + 1] - 1, starts[strip] - 1, -1):
            prefetch(values, entry * BAND - _AHEAD)
            vector = load(block, rows[np.uint64(entry)] * LANES)
            band = add_outer(band, values, entry * BAND, vector)
        store_rows(block, strip * BAND * LANES, band)


def reach(factor: Factor, nodes: Indices) -> Indices:
    """The strips that a forward solve from ``nodes`` can touch, ascending."""
    touched = np.zeros(len(factor.starts) - 1, dtype=np.bool_)
    touched[nodes // BAND] = True
    _spread(factor.starts, factor.rows, touched)
    return np.flatnonzero(touched).astype(np.int32)


@lean_kernel
def _spread(starts: Starts, rows: Indices, touched: NDArray[np.bool_]) -> None:
    for strip in range(len(touched)):
        if touched[strip]:
            for entry in range(starts[strip] + BAND, starts[strip + 1]):
                touched[np.uint64(rows[np.uint64(entry)]) // np.uint64(BAND)] = True
