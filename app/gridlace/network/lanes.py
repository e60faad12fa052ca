"""Eight numbers that kernels can treat as one, so that eight power flows cost little more than one.

Numba will not put such short loops into vector registers, so this gives it a type that lives there.
Lanes are real or complex. They take `+`, `-` and `*` with each other and with plain numbers, and
`/` by a real. They rest in arrays of the shape (rows, LANES), or (rows, 2, LANES) if complex.
"""

import operator
from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from gridlace.network.kernels import Floats, nested_kernel

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)

# The real part, then the imaginary part if there is one.
_Parts = list[ir.Value]


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, parts: int) -> None:
        self.parts = parts
        super().__init__(f"Lanes{parts}")


extending.register_model(_Lanes)(
    lambda manager, kind: extending.models.PrimitiveModel(
        manager, kind, ir.ArrayType(_VECTOR, kind.parts)
    )
)


def _count(*kinds: Any) -> int:
    return max(getattr(kind, "parts", 1 + isinstance(kind, types.Complex)) for kind in kinds)


def _unpacked(context: Any, builder: Any, kind: Any, value: Any) -> _Parts:
    """A plain number goes into every lane."""
    if isinstance(kind, _Lanes):
        return [builder.extract_value(value, part) for part in range(kind.parts)]
    value, parts = context.cast(builder, value, kind, types.complex128), []
    for part in range(_count(kind)):
        first = builder.insert_element(
            _VECTOR(ir.Undefined), builder.extract_value(value, part), ir.IntType(32)(0)
        )
        zeros = ir.VectorType(ir.IntType(32), LANES)(None)
        parts.append(builder.shuffle_vector(first, first, zeros))
    return parts


def _packed(builder: Any, parts: _Parts) -> Any:
    value = ir.ArrayType(_VECTOR, len(parts))(ir.Undefined)
    for index, part in enumerate(parts):
        value = builder.insert_value(value, part, index)
    return value


def _lowered(emit: Callable[..., _Parts], context: Any, builder: Any, call: Any, args: Any) -> Any:
    operands = map(partial(_unpacked, context, builder), call.args, args)
    return _packed(builder, emit(builder, *operands))


def _sum(builder: Any, first: _Parts, second: _Parts) -> _Parts:
    return [builder.fadd(*pair, flags=_FUSED) for pair in _pairs(first, second)]


def _difference(builder: Any, first: _Parts, second: _Parts) -> _Parts:
    return [builder.fsub(*pair, flags=_FUSED) for pair in _pairs(first, second)]


def _pairs(first: _Parts, second: _Parts) -> Any:
    return zip_longest(first, second, fillvalue=_VECTOR(None))


def _product(builder: Any, first: _Parts, second: _Parts) -> _Parts:
    terms = [builder.fmul(one, other, flags=_FUSED) for one in first for other in second]
    if len(terms) < 4:
        return terms
    return _difference(builder, terms[:1], terms[3:]) + _sum(builder, terms[1:2], terms[2:3])


def _quotient(builder: Any, first: _Parts, second: _Parts) -> _Parts:
    (divisor,) = second
    return [builder.fdiv(part, divisor) for part in first]


def _result(first: Any, second: Any) -> _Lanes | None:
    has_lanes = isinstance(first, _Lanes) or isinstance(second, _Lanes)
    return _Lanes(_count(first, second)) if has_lanes else None


for _name, _emit in {
    "add": _sum,
    "sub": _difference,
    "mul": _product,
    "truediv": _quotient,
}.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        extending.type_callable(_operator)(lambda _: _result)
        for _kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            extending.lower_builtin(_operator, *_kinds)(partial(_lowered, _emit))


def _intrinsic(definition: Callable[..., Any]) -> Any:
    return extending.intrinsic(definition)


@_intrinsic
def spread(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return _Lanes(_count(number))(number), partial(_lowered, lambda _, parts: parts)


@_intrinsic
def real(_: Any, lanes: Any) -> Any:
    return _Lanes(1)(lanes), partial(_lowered, lambda _, parts: parts[:1])


@_intrinsic
def conjugate(_: Any, lanes: Any) -> Any:
    return lanes(lanes), partial(_lowered, lambda builder, z: [z[0], builder.fneg(z[1])])


@_intrinsic
def if_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, of reals. NaN is not positive."""

    def emit(builder: Any, *parts: _Parts) -> _Parts:
        is_positive = builder.fcmp_ordered(">", parts[0][0], _VECTOR(None))
        return [builder.select(is_positive, parts[1][0], parts[2][0])]

    return _Lanes(1)(test, then, otherwise), partial(_lowered, emit)


def _addresses(context: Any, builder: Any, call: Any, args: Any) -> list[Any]:
    kind, parts = call.args[0], call.args[0].ndim - 1
    if kind != types.Array(types.float64, kind.ndim, "C"):
        raise TypeError(f"lanes cannot rest in {kind}")
    data = context.make_array(kind)(context, builder, args[0]).data
    first = builder.mul(args[1], args[1].type(parts))
    vectors = builder.bitcast(data, _VECTOR.as_pointer())
    return [builder.gep(vectors, [builder.add(first, first.type(part))]) for part in range(parts)]


@_intrinsic
def get(_: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, args: Any) -> Any:
        addresses = _addresses(context, builder, call, args)
        return _packed(builder, [builder.load(each, align=8, typ=_VECTOR) for each in addresses])

    return _Lanes(array.ndim - 1)(array, types.intp), emit


@_intrinsic
def put(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, call: Any, args: Any) -> Any:
        parts = _unpacked(context, builder, lanes, args[2])
        for part, address in zip(parts, _addresses(context, builder, call, args), strict=True):
            builder.store(part, address, align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes), emit


@nested_kernel
def zero_lanes(count: int) -> Floats:
    """Flat, and aligned so that no row straddles two cache lines."""
    raw = np.zeros((count + 1) * LANES)
    skipped = -np.int64(raw.ctypes.data // 8) % LANES
    return raw[skipped : skipped + count * LANES]
