"""Eigenvalues of the band matrix of block Lanczos, and their residuals."""

import math

import numpy as np

from whl_dask.solver.kernels.simd import (
    LANES,
    lean_kernel,
    load,
    splat,
    store,
    subroutine,
    total,
    where_less,
)
from whl_dask.solver.kernels.tiles import Doubles, Singles, aligned, from_tiles, inner, tiles_for

_TINY = 1e-30  # keeps 0 / 0 out of a Sturm sequence
_STRIDE = 4 * LANES - 1  # entry (i, j) of the band and its bulges is at i · _STRIDE + j + 16


def band_ritz(
    projection: Doubles, size: int, count: int, other: Singles
) -> tuple[Doubles, Doubles]:
    """The ``count`` largest eigenvalues θ of T = projection[:size, :size], and [B; otherᵀ] S.

    T has 16 diagonals on each side, of which the lower ones are read. B is the 16 rows below T,
    ``other`` is in tiles, and the columns of S are the unit eigenvectors.
    """
    scale = np.abs(np.diagonal(projection)[:size]).max()
    band = aligned(((size + 3 * LANES) * (_STRIDE + 1),))
    tails = aligned((1 + len(other), size + LANES, LANES))
    band.fill(0)
    tails.fill(0)
    tails[0, size - LANES : size] = projection[size : size + LANES, size - LANES : size].T / scale
    tails[1:, :size] = other / scale
    _tridiagonalise(projection, size, 1 / scale, band, tails.reshape(-1), aligned((LANES,)))
    diagonal, beside = band[LANES :: _STRIDE + 1][:size].copy(), np.zeros(size, np.float32)
    beside[1:] = band[LANES + 1 :: _STRIDE + 1][: size - 1]

    wanted = np.arange(tiles_for(count) * LANES, dtype=np.float32)
    bound = float(np.abs(diagonal).max() + 2 * np.abs(beside).max())
    state = aligned((3, len(wanted)))
    _bisect(diagonal, beside, wanted, bound, state)
    vectors = aligned((tiles_for(count), size, LANES))
    # Copies of an eigenvalue are neighbours, so different lanes are enough to tell them apart.
    vectors[:] = np.random.default_rng(0).random((size, LANES), dtype=np.float32) - 0.5
    _inverse_iteration(diagonal, beside, state[0], vectors, aligned((size, LANES)))
    vectors /= np.sqrt(np.einsum("tkl,tkl->tl", vectors, vectors))[:, None]
    images = scale * from_tiles(inner(np.ascontiguousarray(tails[:, :size]), vectors))[:, :count]
    return scale * state[0, :count].astype(float), images


@lean_kernel
def _tridiagonalise(
    projection: Doubles, size: int, scale: float, band: Singles, tails: Singles, mirror: Singles
) -> None:
    """Qᵀ T Q by Householder reflections that chase each bulge down the band; tails ← Qᵀ tails."""
    # As literals, these would compile each subroutine again.
    width, stride = len(mirror), 4 * len(mirror) - 1
    for j in range(size):
        for i in range(j, size if size <= j + LANES else j + LANES + 1):
            entry = projection[i, j] * scale
            band[i * _STRIDE + j + LANES] = band[j * _STRIDE + i + LANES] = entry

    for sweep in range(size - 2):
        row = sweep
        for start in range(sweep + 1, size - 1, LANES):
            # The reflection I − v vᵀ, with v in `mirror`, clears this row from start + 1 on.
            place = row * _STRIDE + start + LANES
            vector = load(band, place)
            norm, head = math.sqrt(total(vector * vector)), band[place]
            norm = math.copysign(norm, head) if norm > 1e-15 else 0.0
            factor = 1 / math.sqrt(norm * (norm + head)) if norm else 0.0
            store(mirror, 0, vector * splat(factor))
            mirror[0] = (head + norm) * factor
            vector = load(mirror, 0)
            store(band, place, splat(0.0))
            band[place] = -norm
            for other in range(row + 1, start):
                place = other * _STRIDE + start + LANES
                entries = load(band, place)
                store(band, place, entries - splat(total(entries * vector)) * vector)
            _reflect_diagonal(band, start * _STRIDE + start + LANES, stride, mirror)
            _reflect_rows(band, start * _STRIDE + start + 2 * LANES, stride, mirror)
            for place in range(start * LANES, len(tails), (size + LANES) * LANES):
                _reflect_rows(tails, place, width, mirror)
            row = start


@subroutine
def _reflect_rows(array: Singles, place: int, stride: int, mirror: Singles) -> None:
    """X ← (I − v vᵀ) X for 16 rows that lie ``stride`` apart."""
    image = splat(0.0)
    for k in range(LANES):
        image = image + splat(mirror[k]) * load(array, place + k * stride)
    for k in range(LANES):
        store(array, place + k * stride, load(array, place + k * stride) - splat(mirror[k]) * image)


@subroutine
def _reflect_diagonal(band: Singles, place: int, stride: int, mirror: Singles) -> None:
    """X ← (I − v vᵀ) X (I − v vᵀ) for a 16 × 16 block on the diagonal."""
    # The previous sweep's block lay one place higher, and left this one's last row stale.
    for k in range(LANES - 1):
        band[place + (LANES - 1) * _STRIDE + k] = band[place + k * _STRIDE + LANES - 1]
    _reflect_rows(band, place, stride, mirror)
    vector = load(mirror, 0)
    for k in range(LANES):
        entries = load(band, place + k * _STRIDE)
        store(band, place + k * _STRIDE, entries - splat(total(entries * vector)) * vector)


@lean_kernel
def _bisect(
    diagonal: Singles, beside: Singles, wanted: Singles, bound: float, state: Singles
) -> None:
    """Put a tridiagonal matrix's eigenvalues in ``state[0]``, by their place from the top.

    The number of eigenvalues above x is the number of positive pivots of T − x. ``beside[i]``
    joins rows i − 1 and i, and no eigenvalue is larger than ``bound`` in size.
    """
    count, zero, one = len(wanted), splat(0.0), splat(1.0)
    guesses, pivots, above = 0, count, 2 * count
    for lane in range(0, count, LANES):
        store(state, guesses + lane, zero)
    for halving in range(1, 29):
        for lane in range(0, count, LANES):
            store(state, pivots + lane, one)
            store(state, above + lane, zero)
        for row in range(len(diagonal)):
            entry, square = splat(diagonal[row]), splat(beside[row] * beside[row] + _TINY)
            for lane in range(0, count, LANES):
                pivot = entry - load(state, guesses + lane) - square / load(state, pivots + lane)
                store(state, pivots + lane, pivot)
                found = load(state, above + lane) + where_less(pivot, zero, zero, one)
                store(state, above + lane, found)
        step = bound * 0.5**halving
        for lane in range(0, count, LANES):
            move = where_less(load(wanted, lane), load(state, above + lane), one, zero - one)
            store(state, guesses + lane, load(state, guesses + lane) + splat(step) * move)


@lean_kernel
def _inverse_iteration(
    diagonal: Singles, beside: Singles, values: Singles, vectors: Singles, ratios: Singles
) -> None:
    """x ← (T − θ)⁻¹ x for each column x of ``vectors`` and its eigenvalue θ."""
    size, small = len(diagonal), splat(1e-8)
    for tile in range(len(vectors)):
        value, first = load(values, tile * LANES), tile * size * LANES
        ratio = solved = splat(0.0)
        for row in range(size):
            pivot = splat(diagonal[row]) - value - splat(beside[row]) * ratio
            pivot = where_less(pivot * pivot, small * small, small, pivot)
            solved = (load(vectors, first + row * LANES) - splat(beside[row]) * solved) / pivot
            ratio = splat(beside[row + 1] if row + 1 < size else 0.0) / pivot
            store(vectors, first + row * LANES, solved)
            store(ratios, row * LANES, ratio)
        for row in range(size - 2, -1, -1):
            solved = load(vectors, first + row * LANES) - load(ratios, row * LANES) * solved
            store(vectors, first + row * LANES, solved)
