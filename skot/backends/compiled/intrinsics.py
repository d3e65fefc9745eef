"""Scalar functions that LLVM can vectorise, where Numba's own would keep a loop scalar."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from skot.backends.compiled.parts import Part


def intrinsic(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Declare an intrinsic, and the plain function that stands for it where a kernel runs as Python."""
    return partial(Part, plain)


# For each float width: mantissa bits, exponent bias, and the Taylor degree that reaches rounding error.
_FORMATS = {32: (23, 127, 6), 64: (52, 1023, 12)}


def _call(builder: Any, name: str, *operands: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = operands[0].type
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{kind.intrinsic_name}")
    return builder.call(function, operands, fastmath=flags)


def _extremum(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return _call(builder, name, *operands, flags=("nnan", "nsz"))

    return generate


@intrinsic(max)
def larger(typing_context: Any, x: Any, y: Any) -> Any:
    """The larger of two floats that are not NaN."""
    return x(x, x), _extremum("maxnum")


@intrinsic(min)
def smaller(typing_context: Any, x: Any, y: Any) -> Any:
    """The smaller of two floats that are not NaN."""
    return x(x, x), _extremum("minnum")


@intrinsic(operator.sub)
def minus(typing_context: Any, x: Any, y: Any) -> Any:
    """x - y, shielded from reordering, so that a row's largest gain cancels to exactly 0."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.fsub(*operands, flags=("nsz",))

    return x(x, x), generate


@intrinsic(np.divide)
def over(typing_context: Any, x: Any, y: Any) -> Any:
    """x / y, shielded from reordering, which would sink the division into a loop that multiplies by it."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.fdiv(*operands, flags=("nsz",))

    return x(x, x), generate


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Evaluate by Estrin's scheme, whose short chains keep the multipliers busy."""
    terms = [x.type(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [terms[k : k + 2] for k in range(0, len(terms), 2)]
        terms = [_call(builder, "fmuladd", high[0], x, low) if high else low for low, *high in pairs]
        x = builder.fmul(x, x, flags=("nsz",))
    return terms[0]


@intrinsic(lambda x, floor: np.exp2(x) if x > floor else np.float32(0))
def exp2(typing_context: Any, x: Any, floor: Any) -> Any:
    """2**x for floor < x <= 0, and 0 from the floor down, which keeps slow denormals out."""
    mantissa_bits, bias, degree = _FORMATS[x.bitwidth]
    integer = ir.IntType(x.bitwidth)

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        power, lowest = operands
        real = power.type
        whole = _call(builder, "rint", power)
        fraction = builder.fsub(power, whole, flags=("nsz",))
        taylor = [math.log(2) ** k / math.factorial(k) for k in range(degree + 1)]
        series = _polynomial(builder, taylor, fraction)
        # Adding 2**mantissa_bits leaves the biased exponent in the low bits; a shift moves it into place.
        biased = builder.fadd(whole, real(2.0**mantissa_bits + bias), flags=("nsz",))
        scale = builder.bitcast(builder.shl(builder.bitcast(biased, integer), integer(mantissa_bits)), real)
        return builder.select(builder.fcmp_ordered(">", power, lowest), builder.fmul(series, scale), real(0))

    return x(x, x), generate
