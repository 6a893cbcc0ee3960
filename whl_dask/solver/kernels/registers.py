"""Small matrices with rows of 16 floats, as values inside Numba kernels.

A *tile* has 16 rows. A *band* has `BAND` rows, as many as the processor's registers hold, so a
hot loop runs once for each band of a tile. With AVX-512 the two are the same.
"""

from typing import Any

from llvmlite import ir
from numba import types

from whl_dask.solver.kernels.cpu import BAND
from whl_dask.solver.kernels.simd import (
    LANES,
    VECTOR,
    Register,
    emit_address,
    emit_fma,
    emit_shuffle,
    emit_splat,
    primitive,
    vector_type,
)

_TILE, _BAND = ir.ArrayType(VECTOR, LANES), ir.ArrayType(VECTOR, BAND)

# A CPU loads fewer numbers per cycle than it multiplies, so products with 16 rows load two
# neighbouring numbers at once and use each load twice. For that, rows 2p and 2p + 1 are woven: the
# first vector has their even and odd lanes in turn, the second the lanes that the first lacks.
_SWAP = [lane ^ 1 for lane in range(LANES)]
_WEAVE = [[(lane ^ half) + LANES * (lane % 2) for lane in range(LANES)] for half in (0, 1)]
_UNWEAVE = [
    [(_WEAVE[0] + _WEAVE[1]).index(half * LANES + lane) for lane in range(LANES)] for half in (0, 1)
]


def _is_woven(matrix: Any) -> bool:
    return bool(matrix.type.count == LANES)


def _factor(builder: Any, data: Any, offset: Any, row: int, woven: bool) -> Any:
    """The number, or the pair of numbers, that multiplies a row, repeated across a vector."""
    pointer = builder.gep(builder.gep(data, [offset]), [offset.type(row & ~1 if woven else row)])
    if not woven:
        return emit_splat(builder, builder.load(pointer))
    pair_type = ir.VectorType(VECTOR.element, 2)
    pair = builder.load(builder.bitcast(pointer, pair_type.as_pointer()), align=4)
    return emit_shuffle(builder, pair, pair, [0, 1] * (LANES // 2))


def _row(builder: Any, matrix: Any, row: int) -> Any:
    if not _is_woven(matrix):
        return builder.extract_value(matrix, row)
    first, second = (builder.extract_value(matrix, index) for index in (row & ~1, row | 1))
    return emit_shuffle(builder, first, second, _UNWEAVE[row % 2])


def _load(builder: Any, data: Any, offset: Any, matrix: Any) -> Any:
    count = matrix.type.count
    rows = [builder.load(emit_address(builder, data, offset, row), align=4) for row in range(count)]
    for row, vector in enumerate(rows):
        if _is_woven(matrix):
            vector = emit_shuffle(builder, rows[row & ~1], rows[row | 1], _WEAVE[row % 2])
        matrix = builder.insert_value(matrix, vector, row)
    return matrix


@primitive(Register(_BAND))
def zero_band(builder: Any) -> Any:
    """A band of zeros."""
    return _BAND(None)


@primitive(Register(_BAND))
def load_band(builder: Any, data: Any, offset: Any) -> Any:
    """The `BAND` consecutive vectors that start at ``offset``."""
    return _load(builder, data, offset, _BAND(None))


@primitive(Register(_TILE))
def load_tile(builder: Any, data: Any, offset: Any) -> Any:
    """The 16 consecutive vectors that start at ``offset``."""
    return _load(builder, data, offset, _TILE(None))


@primitive(types.void)
def clear_tile(builder: Any, data: Any, offset: Any) -> None:
    """Set 16 consecutive vectors to zero."""
    for row in range(LANES):
        builder.store(VECTOR(None), emit_address(builder, data, offset, row), align=4)


@primitive(types.void)
def store_rows(builder: Any, data: Any, offset: Any, matrix: Any) -> None:
    """Write a tile or a band as consecutive vectors."""
    for row in range(matrix.type.count):
        builder.store(_row(builder, matrix, row), emit_address(builder, data, offset, row), align=4)


@primitive(types.void)
def add_rows(builder: Any, data: Any, offset: Any, matrix: Any) -> None:
    """Add a tile or a band to consecutive vectors."""
    for row in range(matrix.type.count):
        address = emit_address(builder, data, offset, row)
        vector = _row(builder, matrix, row)
        builder.store(builder.fadd(builder.load(address, align=4), vector), address, align=4)


@primitive(types.intp)
def copy_strip(builder: Any, out: Any, place: Any, data: Any, offset: Any) -> Any:
    """Copy `BAND` numbers. Returns 0 if all are zero, and otherwise 1."""
    kind, bits = ir.VectorType(VECTOR.element, BAND), ir.IntType(BAND)
    numbers = builder.load(builder.bitcast(builder.gep(data, [offset]), kind.as_pointer()), align=4)
    builder.store(numbers, builder.bitcast(builder.gep(out, [place]), kind.as_pointer()), align=4)
    flags = builder.bitcast(builder.fcmp_unordered("!=", numbers, kind(0.0)), bits)
    return builder.zext(builder.icmp_unsigned("!=", flags, bits(0)), offset.type)


def _combine(builder: Any, data: Any, offset: Any, matrix: Any, start: Any = None) -> Any:
    woven = _is_woven(matrix)
    sums = [start] + [None] * (3 if woven else 0)  # chains, to hide a multiply-add's latency
    for row in range(matrix.type.count):
        factors = _factor(builder, data, offset, row, woven), builder.extract_value(matrix, row)
        before = sums[row % len(sums)]
        after = builder.fmul(*factors) if before is None else emit_fma(builder, *factors, before)
        sums[row % len(sums)] = after
    if not woven:
        return sums[0]
    straight, crossed = builder.fadd(sums[0], sums[2]), builder.fadd(sums[1], sums[3])
    return builder.fadd(straight, emit_shuffle(builder, crossed, crossed, _SWAP))


@primitive(vector_type)
def row_times(builder: Any, data: Any, offset: Any, matrix: Any) -> Any:
    """Σₖ ``array.flat[offset + k] * matrix[k]``, for a tile or a band."""
    return _combine(builder, data, offset, matrix)


@primitive(types.void)
def add_row_times(builder: Any, out: Any, place: Any, data: Any, offset: Any, matrix: Any) -> None:
    """``out.flat[place : place + 16] += row_times(array, offset, matrix)``."""
    address = emit_address(builder, out, place)
    summed = _combine(builder, data, offset, matrix, builder.load(address, align=4))
    builder.store(summed, address, align=4)


@primitive(Register(_BAND))
def add_outer(builder: Any, band: Any, data: Any, offset: Any, vector: Any) -> Any:
    """The band whose row k is ``band[k] + array.flat[offset + k] * vector``."""
    woven = _is_woven(band)
    versions = vector, emit_shuffle(builder, vector, vector, _SWAP) if woven else vector
    for row in range(BAND):
        factor = _factor(builder, data, offset, row, woven)
        after = emit_fma(builder, factor, versions[row % 2], builder.extract_value(band, row))
        band = builder.insert_value(band, after, row)
    return band
