"""Branch-free `exp` and `log`, which LLVM vectorises where it cannot vectorise libm's."""

import math

import numpy as np

from xevmiss.kernels.compilation import inlined

# log 2 in two parts; the first has enough trailing zeros that its multiples are exact.
LN2_HIGH = 0.6931471803691238
LN2_LOW = 1.9082149292705877e-10
# Adding this rounds a number to an integer, and leaves that integer in the low bits.
ROUNDER = 1.5 * 2.0**52
ROUNDER_BITS = int(np.float64(ROUNDER).view(np.int64))
ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10, 0, -1))


@inlined
def polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Highest power first. Odd and even terms are summed apart, to halve the chain of waiting."""
    odd, even = coefficients[:2]
    for coefficient in coefficients[2:]:
        odd, even = even, odd * (x * x) + coefficient
    return odd * x + even


@inlined
def exp(x: float) -> float:
    """e^x, with x held between -708 and 709 so that the result is a normal number."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    rounded = x * (1 / math.log(2)) + ROUNDER
    k = rounded - ROUNDER
    rest = (x - k * LN2_HIGH) - k * LN2_LOW
    two_to_k = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return (1.0 + (rest + rest * rest * polynomial(rest, EXP_SERIES))) * two_to_k


@inlined
def log(x: float) -> float:
    """The logarithm of a positive normal number."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - ROOT_HALF_BITS) >> 52
    k = np.int64(exponent + ROUNDER_BITS).view(np.float64) - ROUNDER
    f = np.int64(bits - (exponent << 52)).view(np.float64) - 1.0
    s = f / (2.0 + f)  # log(1 + f) = 2 atanh(s), and 2s = f - sf
    return k * LN2_HIGH + (f - s * (f - s * s * polynomial(s * s, ATANH_SERIES)) + k * LN2_LOW)


@inlined
def log1p(u: float) -> float:
    """log(1 + u), with the digits that the addition rounds away put back."""
    v = 1.0 + u
    return log(v) + (u - (v - 1.0)) * (1.0 / v)
