"""A vector of 16 single-precision values for Numba, which LLVM maps to whatever SIMD the processor has.

Numba's own vectoriser gives up on loops this short, and on arrays that might overlap.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.bitcast(_pointer(context, builder, kind, array, index), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The values from `index` on in a contiguous float32 array. Like all access here, it is unchecked."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_vector_at(context, builder, array, *arguments), align=4)

    return _lanes(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _vector_at(context, builder, array, *arguments[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), build


@intrinsic
def transpose(
    _: Any, source: Any, start: Any, rows: Any, target: Any, target_start: Any, target_rows: Any
) -> Any:
    """Copy a square tile, transposed. Its rows begin at `start` plus each of `rows`; the target's alike."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        def tile(kind: Any, table_kind: Any, array: Any, first: Any, table: Any) -> list[Any]:
            entries = [_pointer(context, builder, table_kind, table, first.type(row)) for row in range(LANES)]
            return [
                _vector_at(context, builder, kind, array, builder.add(first, builder.load(at)))
                for at in entries
            ]

        vectors = [builder.load(at, align=4) for at in tile(source, rows, *arguments[:3])]
        half = LANES // 2
        masks = [
            _INDICES([base + lane // 2 + lane % 2 * LANES for lane in range(LANES)]) for base in (0, half)
        ]
        # Interleaving the two halves of the rows, log2(LANES) times over, transposes them.
        for _ in range(half.bit_length()):
            pairs = zip(vectors[:half], vectors[half:], strict=True)
            vectors = [builder.shuffle_vector(*pair, mask) for pair in pairs for mask in masks]
        for vector, at in zip(vectors, tile(target, target_rows, *arguments[3:]), strict=True):
            builder.store(vector, at, align=4)
        return context.get_dummy_value()

    return types.none(source, types.intp, rows, target, types.intp, target_rows), build


@intrinsic
def splat(_: Any, array: Any, index: Any) -> Any:
    """The value at `index`, in every lane."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        value = builder.load(_pointer(context, builder, array, *arguments))
        first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _INDICES(None))

    return _lanes(array, types.intp), build


@intrinsic
def zeros(_: Any) -> Any:
    return _lanes(), lambda *_: _VECTOR(None)


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # "contract" lets a product and a sum fuse into one instruction.
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _lanes(_lanes, _lanes), build

    overload(operation)(
        lambda left, right: (lambda left, right: apply(left, right)) if left == right == _lanes else None
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
