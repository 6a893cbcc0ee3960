"""Dense float32 matrices in column tiles, and their products.

A matrix with 16·t columns is an array of shape (t, rows, 16), so each row of a tile is one
vector. A tall block of 16 vectors is the case t = 1.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from whl_dask.solver.kernels.cpu import BAND
from whl_dask.solver.kernels.registers import (
    add_outer,
    add_row_times,
    add_rows,
    load_band,
    load_tile,
    row_times,
    zero_band,
)
from whl_dask.solver.kernels.simd import LANES, lean_kernel, load, prefetch, splat, store

Singles = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.int32]

_CHUNK = 96  # rows at a time: they stay in cache, and float32 sums stay short
_SUM = 64 * _CHUNK  # rows whose products are summed in float32


def tiles_for(count: int) -> int:
    """The number of tiles that hold ``count`` columns."""
    return -(-count // LANES)


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """An uninitialised array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class Workspace:
    """Named scratch arrays that are kept from one problem to the next. For one thread.

    Touching fresh memory costs as much as computing with it.
    """

    def __init__(self) -> None:
        self._buffers: dict[str, NDArray[np.uint8]] = {}

    def empty(self, name: str, *shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
        """An aligned array, valid until the same name is asked for again."""
        size, buffer = math.prod(shape) * np.dtype(dtype).itemsize, self._buffers.get(name)
        if buffer is None or len(buffer) < size:
            buffer = self._buffers[name] = aligned((size + size // 4,), np.uint8)
        return np.ndarray(shape, dtype, buffer)

    def zeros(self, name: str, *shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
        """As `empty`, filled with zeros."""
        array = self.empty(name, *shape, dtype=dtype)
        array.fill(0)
        return array


def to_tiles(matrix: NDArray[Any], out: Singles | None = None) -> Singles:
    """A matrix with 16·t columns as tiles."""
    if out is None:
        out = aligned((matrix.shape[1] // LANES, len(matrix), LANES))
    out[:] = matrix.reshape(len(matrix), -1, LANES).swapaxes(0, 1)
    return out


def from_tiles(tiles: NDArray[Any]) -> NDArray[Any]:
    """The ordinary matrix that ``tiles`` holds."""
    return tiles.swapaxes(0, 1).reshape(tiles.shape[1], len(tiles) * LANES)


def add_inner(out: Singles, left: Singles, right: Singles, symmetric: bool) -> None:
    """out += leftᵀ · right. If ``symmetric``, only the tiles on and above the diagonal."""
    _add_inner(out, left, right, symmetric, 0, left.shape[1])


@lean_kernel
def _add_inner(
    out: Singles, left: Singles, right: Singles, symmetric: bool, first: int, last: int
) -> None:
    rows = left.shape[1]
    for start in range(first, last, _CHUNK):
        stop = last if last < start + _CHUNK else start + _CHUNK
        for i in range(len(left)):
            ahead = (i + 1) * rows if i + 1 < len(left) else _CHUNK
            for j in range(i if symmetric else 0, len(right)):
                for top in range(0, LANES, BAND):
                    band = zero_band()
                    for row in range(start, stop):
                        prefetch(left, (ahead + row) * LANES)
                        vector = load(right, (j * rows + row) * LANES)
                        band = add_outer(band, left, (i * rows + row) * LANES + top, vector)
                    add_rows(out, (j * out.shape[1] + i * LANES + top) * LANES, band)


@lean_kernel
def add_product(out: Singles, left: Singles, right: Singles) -> None:
    """out += left · right."""
    rows = left.shape[1]
    for start in range(0, rows, _CHUNK):
        for i in range(len(left)):
            ahead = (i + 1) * rows if i + 1 < len(left) else _CHUNK
            for j in range(len(right)):
                for top in range(0, LANES, BAND):
                    band = load_band(right, (j * right.shape[1] + i * LANES + top) * LANES)
                    for row in range(start, min(start + _CHUNK, rows)):
                        prefetch(left, (ahead + row) * LANES)
                        place = (j * out.shape[1] + row) * LANES
                        add_row_times(out, place, left, (i * rows + row) * LANES + top, band)


def add_triangular_product(out: Singles, left: Singles, upper: Singles) -> None:
    """out += left · upper, skipping most of the zeros in an upper triangular matrix."""
    for tile in range(0, len(upper), 4):
        add_product(out[tile : tile + 4], left[: tile + 4], upper[tile : tile + 4])


@lean_kernel
def transform(block: Singles, first: int, last: int, small: Singles, top: int) -> None:
    """Multiply rows ``first`` to ``last`` of a block by the 16 rows of ``small`` from ``top``."""
    tile = load_tile(small, top * LANES)
    for row in range(first, last):
        store(block, row * LANES, row_times(block, row * LANES, tile))


@lean_kernel
def gather_rows(out: Singles, block: Singles, rows: Indices, factors: Singles) -> None:
    """out[i] = factors[i] · block[rows[i]], for as many i as there are factors."""
    for i in range(len(factors)):
        store(out, i * LANES, splat(factors[i]) * load(block, rows[i] * LANES))


@lean_kernel
def scatter_rows(out: Singles, block: Singles, rows: Indices, factors: Singles) -> None:
    """out[rows[i]] += factors[i] · block[i], for as many i as there are factors."""
    for i in range(len(factors)):
        place = rows[i] * LANES
        store(out, place, load(out, place) + splat(factors[i]) * load(block, i * LANES))


def diagonal(tiles: int) -> tuple[NDArray[np.intp], ...]:
    """The index of the diagonal of a square matrix in tiles."""
    index = np.arange(tiles * LANES)
    return index // LANES, index, index % LANES


def inner(left: Singles, right: Singles) -> Singles:
    """leftᵀ · right as tiles."""
    if left.shape[1] > _SUM:
        return precise_inner(left, right).astype(np.float32)
    out = np.zeros((len(right), len(left) * LANES, LANES), np.float32)
    _add_inner(out, left, right, False, 0, left.shape[1])
    return out


def precise_inner(left: Singles, right: Singles, symmetric: bool = False) -> Doubles:
    """leftᵀ · right as tiles, with long sums in float64."""
    rows, out = left.shape[1], np.zeros((len(right), len(left) * LANES, LANES))
    for first in range(0, rows, _SUM):
        part = np.zeros(out.shape, np.float32)
        _add_inner(part, left, right, symmetric, first, min(first + _SUM, rows))
        out += part
    return out
