"""Vectors of 16 floats as values inside Numba kernels.

They are LLVM's generic vectors, so one source serves every CPU: a vector is one register with
AVX-512, two with AVX2 and four with NEON. Memory is addressed by the flat element offset into a
C-contiguous array, which spares the reference counting of views. Nothing is bounds-checked.
"""

import operator
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from whl_dask.solver.kernels.caching import KernelCache
from whl_dask.solver.kernels.compiler import LeanCompiler

LANES = 16

_Function = TypeVar("_Function", bound=Callable[..., Any])
_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
VECTOR = ir.VectorType(_FLOAT, LANES)
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_LEAN = {"_nrt": False, "no_rewrites": True, "pipeline_class": LeanCompiler}


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile a function that releases the GIL, and cache it on disk if there is somewhere to."""
    compiled = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return cast(_Function, compiled)


def lean_kernel(function: _Function) -> _Function:
    """A kernel that makes no arrays. Without reference counts it compiles much sooner."""
    return kernel(function, **_LEAN)


def subroutine(function: _Function) -> _Function:
    """A lean kernel that only other kernels can call."""
    return cast(_Function, register_jitable(**_OPTIONS, **_LEAN)(function))


class Register(types.Type):  # type: ignore[misc]
    """The Numba type of a value that LLVM keeps in registers."""

    def __init__(self, layout: Any) -> None:
        super().__init__(f"register{layout}")
        self.rows = layout.count if isinstance(layout, ir.ArrayType) else 0


register_model(Register)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, ir.ArrayType(VECTOR, kind.rows) if kind.rows else VECTOR
    )
)
vector_type = Register(VECTOR)


def primitive(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(builder, *values)`` into an operation for kernels. Arrays arrive as pointers."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = []
            unpacked = cgutils.unpack_tuple(builder, packed[0])
            for kind, value in zip(signature.args[0], unpacked, strict=True):
                if isinstance(kind, types.Array):
                    value = context.make_array(kind)(context, builder, value).data
                elif isinstance(kind, types.Number):
                    target = types.float32 if isinstance(kind, types.Float) else types.intp
                    value = context.cast(builder, value, kind, target)
                values.append(value)
            outcome = emit(builder, *values)
            return context.get_dummy_value() if outcome is None else outcome

        def typing(_: Any, *arguments: Any) -> Any:
            if any(getattr(kind, "layout", "C") != "C" for kind in arguments):
                return None
            return result(types.StarArgTuple.from_types(arguments)), generate

        typing.__name__, typing.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typing)

    return define


def emit_address(builder: Any, data: Any, offset: Any, row: int = 0) -> Any:
    pointer = builder.gep(data, [builder.add(offset, offset.type(row * LANES))])
    return builder.bitcast(pointer, ir.VectorType(data.type.pointee, LANES).as_pointer())


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, values, **options)


def emit_splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(VECTOR(None), value, _INT(0))
    return emit_shuffle(builder, first, first, [0] * LANES)


def emit_fma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return _call(builder, "llvm.fmuladd.v16f32", VECTOR, left, right, addend)


def emit_shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(lanes))(lanes))


splat = primitive(vector_type)(emit_splat)


@primitive(vector_type)
def load(builder: Any, data: Any, offset: Any) -> Any:
    """``array.flat[offset : offset + 16]``."""
    return builder.load(emit_address(builder, data, offset), align=4)


@primitive(types.void)
def store(builder: Any, data: Any, offset: Any, vector: Any) -> None:
    """``array.flat[offset : offset + 16] = vector``."""
    builder.store(vector, emit_address(builder, data, offset), align=4)


@primitive(types.void)
def prefetch(builder: Any, data: Any, offset: Any) -> None:
    """Start fetching ``array.flat[offset]`` into the cache. Harmless past the array's end."""
    pointer = builder.bitcast(builder.gep(data, [offset]), cgutils.voidptr_t)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _INT(0), _INT(3), _INT(1))


@primitive(types.float32)
def total(builder: Any, vector: Any) -> Any:
    """The sum of a vector's lanes."""
    name = "llvm.vector.reduce.fadd.v16f32"
    return _call(builder, name, _FLOAT, _FLOAT(-0.0), vector, fastmath=["reassoc"])


@primitive(vector_type)
def where_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``np.where(left < right, then, otherwise)``."""
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


@primitive(vector_type)
def exp2(builder: Any, power: Any) -> Any:
    """2 ** power, lane by lane, to float32 accuracy. Powers below −100 count as −100."""
    floor = VECTOR(-100.0)
    power = builder.select(builder.fcmp_ordered(">", power, floor), power, floor)
    integers = ir.VectorType(_INT, LANES)
    biased = builder.fptosi(builder.fadd(power, VECTOR(127.5)), integers)
    rest = builder.fsub(power, builder.sitofp(builder.sub(biased, integers(127)), VECTOR))
    series = VECTOR(1.0)
    for order in range(6, 0, -1):  # Taylor's series of exp(rest · ln 2), with |rest| ≤ ½
        term = builder.fmul(rest, VECTOR(0.6931471805599453 / order))
        series = emit_fma(builder, series, term, VECTOR(1.0))
    return builder.fmul(series, builder.bitcast(builder.shl(biased, integers(23)), VECTOR))


def _overload_arithmetic(operation: Any, instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        return vector_type if left == right == vector_type else None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])

    type_callable(operation)(lambda _context: result)
    lower_builtin(operation, Register, Register)(generate)


_overload_arithmetic(operator.add, "fadd")
_overload_arithmetic(operator.sub, "fsub")
_overload_arithmetic(operator.mul, "fmul")
_overload_arithmetic(operator.truediv, "fdiv")


@primitive(types.int32)
def _exchange_control(builder: Any, keep: Any, add: Any) -> Any:
    """Set x86's floating-point control word to ``old & keep | add``, and return the old one."""
    slot = cgutils.alloca_once(builder, _INT)
    pointer = builder.bitcast(slot, cgutils.voidptr_t)
    _call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), pointer)
    old = builder.load(slot)
    kept = builder.and_(old, builder.trunc(keep, _INT))
    builder.store(builder.or_(kept, builder.trunc(add, _INT)), slot)
    _call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), pointer)
    return old


@lean_kernel
def _set_control(keep: int, add: int) -> int:
    return _exchange_control(keep, add)  # type: ignore[no-any-return]


@contextmanager
def denormals_flushed() -> Iterator[None]:
    """Treat denormal numbers as zero in this thread: on x86 they can cost 100 cycles each."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        yield
        return
    before = _set_control(-1, 0x8040)
    try:
        yield
    finally:
        _set_control(0, before)
