"""A numba type for one SIMD register of floats, so that kernels treat several columns at once.

LLVM turns the operations into whatever vector instructions the processor has. Each lane is
independent, so a NaN in one never reaches another. Plain numbers take the lanes' precision.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_BITS = 512 if "+avx512f" in _FEATURES else 256
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.width = dtype, _BITS // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype})")

    @property
    def vector(self) -> Any:
        number = ir.DoubleType() if self.dtype.bitwidth == 64 else ir.FloatType()
        return ir.VectorType(number, self.width)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, front_type.vector)


def width_of(dtype: DTypeLike) -> int:
    return _BITS // 8 // np.dtype(dtype).itemsize


def aligned(dtype: DTypeLike, *shape: int) -> np.ndarray:
    """Zeros (*shape, lane) in which no register straddles two cache lines."""
    size = int(np.prod(shape)) * width_of(dtype)
    buffer = np.zeros(size + 16, dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + size].reshape(*shape, width_of(dtype))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(lanes.vector(ir.Undefined), number, _INDEX(0))
    zeros = ir.VectorType(_INDEX, lanes.width)([0] * lanes.width)
    return builder.shuffle_vector(first, first, zeros)


def _on_vectors(kinds: tuple[Any, ...], build: Callable[..., Any], result: Any = None) -> Any:
    """An intrinsic's signature and code, where plain numbers stand for all lanes."""
    lanes = next(kind for kind in kinds if isinstance(kind, _Lanes))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_as_vector(context, builder, *pair, lanes) for pair in pairs))

    return (result or lanes)(*kinds), generate


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *vectors: Any) -> Any:
        own = vectors[0].type
        full_name = f"llvm.{name}.v{own.count}f{_BITS // own.count}"
        kind = ir.FunctionType(own, [own] * len(vectors))
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, full_name), vectors
        )

    return build


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _Lanes(array.dtype).vector.as_pointer()), [row])


@intrinsic
def width(_: Any, array: Any) -> Any:
    """The lanes of an array's dtype, as a constant."""
    count = _Lanes(array.dtype).width
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous array (row, lane)."""
    return _Lanes(array.dtype)(array, row), lambda *call: call[1].load(_address(*call), align=4)


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _as_vector(context, builder, values[2], signature.args[2], _Lanes(array.dtype))
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return types.none(array, row, value), generate


@intrinsic
def filled(_: Any, like: Any, number: Any) -> Any:
    """A number in all the lanes of an array's or a register's dtype."""
    lanes = _Lanes(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[1], signature.args[1], lanes)

    return lanes(like, number), generate


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c"""
    return _on_vectors((a, b, c), _llvm("fmuladd"))


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _on_vectors((a,), _llvm("sqrt"))


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return _on_vectors((a,), _llvm("fabs"))


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b. A NaN is not less."""

    def build(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _on_vectors((a, b, then, otherwise), build)


@intrinsic
def any_less(_: Any, a: Any, b: Any) -> Any:
    def build(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _on_vectors((a, b), build, types.boolean)


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        def build(builder: Any, a: Any, b: Any) -> Any:
            return getattr(builder, instruction)(a, b, flags=("contract",))

        return _on_vectors((a, b), build)

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        is_ours = isinstance(a, _Lanes) or isinstance(b, _Lanes)
        return (lambda a, b: operation(a, b)) if is_ours else None

    for one in operators:
        overload(one)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
