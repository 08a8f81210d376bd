"""Elementary functions in vector instructions, without branches or tables.

They treat zeros, negatives, subnormals, infinities and NaN as the C library does. All are within a few
units in the last place, except `power`, whose relative error is about |y log x| of them.
"""

import math
import sys
from collections.abc import Callable

import numpy as np

from ssfilter.compiler.llvm_code import CodeWriter

# log 2, split so that a whole multiple of the first part is exact.
_LOG_2_HIGH = float.fromhex("0x1.62e42feep-1")
_LOG_2_LOW = 1.9082149292705877e-10
# The bit patterns of 1, √½ and 2^52.
_ONE_BITS, _ROOT_HALF_BITS, _TWO_52_BITS = 0x3FF0 << 48, 0x3FE6A09E667F3BCD, 0x4330 << 48


def exp_series(degree: int) -> list[float]:
    """The coefficients, lowest power first, of a polynomial for e^r where |r| ≤ log(2) / 2.

    It is Taylor's series, cut down to this degree by Chebyshev economisation.
    """
    half_width = 0.5 * math.log(2)
    tail = np.polynomial.Polynomial([1 / math.factorial(i) for i in range(2, 20)])
    cut = tail.convert(domain=[-half_width, half_width], kind=np.polynomial.Chebyshev).cutdeg(degree - 2)
    return [1.0, 1.0, *map(float, cut.convert(kind=np.polynomial.Polynomial).coef)]


_EXP = exp_series(11)


def exp(code: CodeWriter, x: str) -> str:
    """e^x = 2^k e^r, for a whole k and |r| ≤ log(2) / 2.

    2^k is applied as two factors, so that the result overflows and underflows where it should.
    """
    x = code.select(code.compare("olt", x, -746.0), -746.0, x)
    x = code.select(code.compare("ogt", x, 710.0), 710.0, x)
    rounder = 1.5 * 2.0**52 + 2 * 1023  # adding it leaves k plus two exponent biases in the low bits
    rounded = code.add(code.mul(x, 1 / math.log(2)), rounder)
    k = code.sub(rounded, rounder)
    r = code.sub(code.sub(x, code.mul(k, _LOG_2_HIGH)), code.mul(k, _LOG_2_LOW))
    result = code.add(code.mul(code.polynomial(r, _EXP[1:]), r), 1.0)
    half = code.bitwise("lshr", code.bits(rounded), 1)
    for exponent in (half, code.bitwise("sub", code.bits(rounded), half)):
        result = code.mul(result, code.from_bits(code.bitwise("shl", exponent, 52)))
    return result


def log(code: CodeWriter, x: str) -> str:
    """log x = k log 2 + log(1 + f), for √½ ≤ 1 + f < √2. The last term is 2 atanh(f / (2 + f))."""
    subnormal = code.compare("olt", x, sys.float_info.min)
    bits = code.bits(code.mul(x, code.select(subnormal, 2.0**54, 1.0)))
    shifted = code.bitwise("add", bits, _ONE_BITS - _ROOT_HALF_BITS)
    exponent = code.from_bits(code.bitwise("or", code.bitwise("lshr", shifted, 52), _TWO_52_BITS))
    k = code.sub(exponent, code.select(subnormal, 2.0**52 + 1023 + 54, 2.0**52 + 1023))
    f = code.sub(
        code.from_bits(code.bitwise("add", code.bitwise("and", shifted, 2**52 - 1), _ROOT_HALF_BITS)), 1.0
    )
    s = code.div(f, code.add(f, 2.0))
    square = code.mul(s, s)
    tail = code.mul(square, code.polynomial(square, [2 / (2 * i + 1) for i in range(1, 11)]))
    # 2s = f - s f, which keeps the leading term exact.
    small = code.add(code.mul(s, code.sub(tail, f)), code.mul(k, _LOG_2_LOW))
    result = code.add(code.mul(k, _LOG_2_HIGH), code.add(f, small))
    result = code.select(code.compare("olt", x, math.inf), result, x)
    return code.select(
        code.compare("ogt", x, 0.0), result, code.select(code.compare("oeq", x, 0.0), -math.inf, math.nan)
    )


def expm1(code: CodeWriter, x: str) -> str:
    """e^x - 1, by Taylor's series near 0, where the subtraction would lose digits."""
    near_zero = code.compare("olt", code.call("fabs", x), 0.7)
    tail = code.polynomial(x, [1 / math.factorial(i) for i in range(2, 18)])
    return code.select(near_zero, code.add(code.mul(code.mul(x, x), tail), x), code.sub(exp(code, x), 1.0))


def log1p(code: CodeWriter, x: str) -> str:
    """log(1 + x), with a first-order correction for the rounding of 1 + x."""
    rounded = code.add(x, 1.0)
    rounding_error = code.div(code.sub(x, code.sub(rounded, 1.0)), rounded)
    return code.add(
        log(code, rounded), code.select(code.compare("ord", rounding_error, 0.0), rounding_error, 0.0)
    )


def tanh(code: CodeWriter, x: str) -> str:
    """tanh |x| = -d / (d + 2), where d = e^(-2|x|) - 1."""
    decay = expm1(code, code.mul(code.call("fabs", x), -2.0))
    return code.call("copysign", code.div(decay, code.add(decay, 2.0)), x)


def power(code: CodeWriter, x: str, y: str) -> str:
    """x^y = e^(y log |x|), with the sign and the special cases of C's pow."""
    size = code.call("fabs", x)
    is_one = code.logic("or", code.compare("oeq", y, 0.0), code.compare("oeq", size, 1.0))
    result = code.select(is_one, 1.0, exp(code, code.mul(y, log(code, size))))
    half = code.mul(y, 0.5)
    whole = code.compare("oeq", code.call("floor", y), y)
    odd = code.logic("and", whole, code.compare("one", code.call("floor", half), half))
    result = code.select(odd, code.call("copysign", result, x), result)
    negative = code.logic("and", code.compare("olt", x, 0.0), code.compare("ogt", x, -math.inf))
    return code.select(code.logic("and", negative, code.negate(whole)), math.nan, result)


FUNCTIONS: dict[str, Callable[..., str]] = {
    "exp": exp,
    "log": log,
    "expm1": expm1,
    "log1p": log1p,
    "tanh": tanh,
    "pow": power,
}
