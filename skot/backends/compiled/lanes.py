"""Four float64 values as one, for loops too short for LLVM to vectorise by itself."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from skot.backends.compiled.intrinsics import intrinsic

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="skot_lanes")


@extending.register_model(_Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, operands[0])
    if context.enable_boundscheck:
        for index in (operands[1], builder.add(operands[1], operands[1].type(LANES - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [operands[1]]), _VECTOR.as_pointer())


@intrinsic(lambda values, start: values[start : start + LANES].copy())
def load(typing_context: Any, values: Any, start: Any) -> Any:
    """Read from a flat, contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.load(_address(context, builder, signature, operands), align=8)

    return _Lanes()(values, types.intp), generate


@intrinsic(lambda values, start, lanes: np.copyto(values[start : start + LANES], lanes))
def store(typing_context: Any, values: Any, start: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        builder.store(operands[2], _address(context, builder, signature, operands), align=8)
        return context.get_dummy_value()

    return types.none(values, types.intp, lanes), generate


@intrinsic(lambda value: np.full(LANES, value))
def broadcast(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), operands[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))

    return _Lanes()(types.float64), generate


@intrinsic(lambda x, y, z: x * y + z)
def multiply_add(typing_context: Any, x: Any, y: Any, z: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        product = builder.fmul(operands[0], operands[1], flags=("contract",))
        return builder.fadd(product, operands[2], flags=("contract", "nsz"))

    return x(x, x, x), generate


@intrinsic(np.sum)
def lane_sum(typing_context: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        a, b, c, d = (builder.extract_element(operands[0], _INDEX(lane)) for lane in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(lanes), generate
